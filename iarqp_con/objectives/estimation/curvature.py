"""Measures the curvature along the active face, so that no success rests on a guessed Hessian.

Each probe is a point of the set, or the midpoint of two. All the work is in the steps' units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, norm
from iarqp_con.convex_set import Geometry
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.operators import SymmetricOperator

WHOLE = 60  # up to this many variables, the face gets a basis of its own
FEWEST_VALUES, FEWEST_GRADIENTS, MOST_PRODUCTS = 100, 12, 50  # the budget, if half the run's calls are fewer
CLEAR = 1e4  # a second difference is aimed at this many times the noise
SHORTEST, LONGEST = 1e-6, 3e-2  # a probe, relative to the lengths and to the spans
WIDER = 30.0  # its growth, if it shows nothing
PASSES = 3  # a weak curvature that strong ones have drowned is measured again, along the axes just found
NEW = 1e-3  # a direction adds to a basis if this share of it is left across the basis
Tangent = Callable[[Array], Array]


@dataclass(frozen=True)
class Survey:
    """``values`` is None where gradients are supplied. Failures are NaN, and ``EvaluationError``."""

    geometry: Geometry
    z: Array
    scale: Scale
    tangent: Tangent
    values: Callable[[Sequence[Array]], list[float]] | None
    gradient: Callable[[Array], Array]
    noise: float
    """In the values; or in the gradient, in the steps' units."""
    precision: float
    """Of gradients that are coarser than doubles. Such a function rounds the point as coarsely."""

    def measure(
        self, guess: Matrix, gradient: Array, calls: int, passes: int = PASSES
    ) -> tuple[Matrix, Array | None]:
        """The guess, with measured curvature on as much of the face as a run of so many calls can afford.

        With it comes a move along which it curves downward, if there is one.
        """
        units, n = self.scale.units, len(gradient)
        directions, bends = self._face_axes(guess) if n <= WHOLE else (None, np.empty(n))
        count = len(bends)
        if self.values is None:
            is_whole, products = count <= max(FEWEST_GRADIENTS, calls // 2), max(FEWEST_GRADIENTS, calls // 4)
        else:
            is_whole, products = (
                count * (count + 3) <= max(2 * FEWEST_VALUES, calls),
                max(4, calls // (4 * n)),
            )
        if directions is None or not is_whole:
            moves, found, error = self._from_gradients(gradient, [], min(products, MOST_PRODUCTS))
        elif self.values is None:
            moves, found, error = self._from_gradients(gradient, list(directions), count)
        else:
            moves, found, error = self._from_values(directions, bends)
        if not len(moves):
            return guess, None
        values, axes = np.linalg.eigh(found)
        is_drowned = (np.abs(values) < error) & (np.abs(found.diagonal()) @ axes**2 > WIDER * error)
        values, downhill = np.where(values < -error, values, np.abs(values)), axes[:, 0] @ moves
        downhill[:n] *= units
        downhill /= norm(downhill[:n] / self.scale.lengths)
        measured = _merged(guess, units, moves[:, :n], values, axes)
        if (
            passes > 1
            and self.values is not None
            and directions is not None
            and is_whole
            and is_drowned.any()
        ):
            return self.measure(measured, gradient, calls, passes - 1)
        return measured, downhill if values[0] < 0 else None

    def _face_axes(self, guess: Array) -> tuple[Array, Array]:
        """The guess's own axes on the face. Along them a weak curvature is not lost beside a strong one."""
        units, n = self.scale.units, len(guess)
        span = np.array([self.tangent(unit) for unit in np.eye(len(self.z))])
        left, values, _ = np.linalg.svd(span[:, :n], full_matrices=False)
        basis = (left[:, values > NEW] / values[values > NEW]).T @ span
        bends, axes = np.linalg.eigh(basis[:, :n] @ (guess * units * units[:, None]) @ basis[:, :n].T)
        return axes.T @ basis, np.abs(bends)

    def _probe(self, direction: Array, share: float) -> Array | None:
        """A point of the set about this share of the lengths away, along the direction or against it."""
        units, n, found = self.scale.units, len(self.scale.units), []
        move = np.concatenate([direction[:n] * units, direction[n:]])
        move *= share / norm(move[:n] / self.scale.lengths)
        clear = CLEAR * norm(self.z[:n] * direction[:n] / units) / norm(move[:n] / units)
        move *= max(1.0, EPS * clear, min(self.precision * clear, LONGEST / share))
        for sign in (1, -1):
            if (point := self.geometry.settle(self.z + sign * move)) is not None:
                found.append((norm((point - self.z - sign * move)[:n] / units), sign, point))
                if found[-1][0] <= NEW * norm(move[:n] / units):
                    break
        return min(found, key=lambda item: item[:2])[2] if found else None

    def _move(self, point: Array) -> Array:
        move = point - self.z
        move[: len(self.scale.units)] /= self.scale.units
        return move

    def _from_gradients(self, gradient: Array, given: list[Array], count: int) -> tuple[Array, Array, float]:
        """Along the directions given, or else by Lanczos's method from the gradient and from a random one."""
        units, size, rng = self.scale.units, len(self.z), np.random.default_rng(0)
        slope = self.scale.size / norm(self.scale.lengths / units) * len(units) ** 0.5
        share = min(LONGEST, max(SHORTEST, 10 * (self.noise / slope) ** 0.5))
        waiting = given or [np.pad(gradient * units, (0, size - len(units))), rng.standard_normal(size)]
        basis, moves, changes = np.empty((0, len(units))), list[Array](), []
        whole: list[Array] = []
        for _ in range(count):
            direction = waiting.pop(0) if waiting else rng.standard_normal(size)
            for _ in range(0 if given else 2):
                length, direction = norm(direction), self.tangent(direction)
                direction = direction - sum((old * (old @ direction) for old in whole), np.zeros(size))
                if not norm(direction[: len(units)]) > EPS**0.5 * length:
                    direction = 0 * direction
            if not direction[: len(units)].any() or (point := self._probe(direction, share)) is None:
                continue
            if (wider := _extended(basis, move := self._move(point))) is None:
                continue
            try:
                changes.append((self.gradient(point) - gradient) * units)
            except EvaluationError:
                continue
            basis, moves, whole = wider, [*moves, move], [*whole, direction / norm(direction)]
            waiting += [] if given else [np.pad(changes[-1], (0, size - len(units)))]
        if not moves:
            return np.empty(0), np.empty(0), 0.0
        found = np.array(moves)[:, : len(units)] @ np.array(changes).T
        error = float(np.abs(found - found.T).max()) + 4 * self.noise * max(map(norm, moves))
        return np.array(moves), 0.5 * (found + found.T), error + share**3 * self.scale.size

    def _from_values(self, directions: Array, bends: Array) -> tuple[Array, Array, float]:
        """Second differences f(a + b) − f(a) − f(b) + f(0), where 2a and 2b lead to points of the set."""
        assert self.values is not None
        units, basis = self.scale.units, np.empty((0, len(self.scale.units)))
        [centre], ends, halves, diagonal = self.values([self.z]), list[Array](), list[float](), list[float]()
        for direction, bend in zip(directions, bends, strict=True):
            move = direction[: len(units)] * units
            extent = norm(move / self.scale.lengths)
            longest = LONGEST * extent / norm(move / self.scale.spans)
            share = min(
                longest, max(SHORTEST, 2 * extent * (CLEAR * self.noise / bend) ** 0.5 if bend else longest)
            )
            while (end := self._probe(direction, share)) is not None:
                if (wider := _extended(basis, self._move(end))) is None:
                    break
                far, half = self._between([(end, end), (end, self.z)])
                second = far - 2 * half + centre
                if abs(second) < CLEAR / WIDER**2 * self.noise and share < longest:
                    share = min(longest, WIDER * share)
                    continue
                if second == second:
                    basis, ends, halves, diagonal = wider, [*ends, end], [*halves, half], [*diagonal, second]
                break
        found, pairs = np.diag(diagonal), list(combinations(range(len(ends)), 2))
        for (i, j), value in zip(pairs, self._between([(ends[i], ends[j]) for i, j in pairs]), strict=True):
            found[i, j] = found[j, i] = np.nan_to_num(value - halves[i] - halves[j] + centre)
        return np.array([self._move(end) / 2 for end in ends]), found, 4 * self.noise * len(ends) ** 0.5

    def _between(self, pairs: list[tuple[Array, Array]]) -> list[float]:
        assert self.values is not None
        points = [self.geometry.settle(0.5 * (one + other)) for one, other in pairs]
        values = iter(self.values([point for point in points if point is not None]))
        return [np.nan if point is None else next(values) for point in points]


def _extended(basis: Array, move: Array) -> Array | None:
    move = move[: basis.shape[1]]
    left = move - (basis @ move) @ basis
    return np.vstack([basis, left / norm(left)]) if norm(left) > NEW * norm(move) else None


def _merged(guess: Matrix, units: Array, moves: Array, values: Array, axes: Array) -> Matrix:
    """With this spectrum of moves · H · movesᵀ. Across them a downward bend is a guess, and goes."""
    basis, triangle = np.linalg.qr(moves.T)
    factor = basis @ np.linalg.solve(triangle.T, axes)
    if isinstance(guess, np.ndarray):
        across = np.eye(len(units)) - basis @ basis.T
        rest, turn = np.linalg.eigh(across @ (guess * units * units[:, None]) @ across)
        rest = np.minimum(np.abs(rest), CLEAR * (np.abs(values) * (factor**2).sum(axis=0)).max() or np.inf)
        turn = across @ turn
        return ((factor * values) @ factor.T + (turn * rest) @ turn.T) / units / units[:, None]

    def product(vector: Array) -> Array:
        y = vector / units
        image = units * (guess @ (units * (y - basis @ (y @ basis))))
        return (factor @ (values * (y @ factor)) + image - basis @ (image @ basis)) / units

    return SymmetricOperator(len(units), product)
