"""Measures the curvature along the active face, so that no success rests on a quasi-Newton matrix.

Each probe is a point of the set, or the midpoint of two. All the work is in the steps' units. A valley that
runs across the axes is found by measuring again along the last measurement's own axes, each as far as its
curvature needs in order to be felt.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, norm, row_norms
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Curvature, Derivatives, Valley
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.probes import Function, far_away
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.operators import SymmetricOperator
from iarqp_con.tolerances import TINY

WHOLE = 60  # up to this many variables, the face gets a basis of its own
FEWEST_VALUES, FEWEST_GRADIENTS, MOST_PRODUCTS = 100, 12, 50  # the budget, if half the run's calls are fewer
CLEAR, FELT = 1e4, 10.0  # a second difference is aimed at this many times its error, and counts from this
SHORTEST, LONGEST = 1e-6, 3e-2  # a first probe, relative to the lengths and to the spans
WIDER, FARTHEST = 100.0, 1e10  # its growth while it shows nothing, and its limit relative to the longest
PASSES = 5  # each brings a weak curvature, which strong ones have drowned, into view by a factor of CLEAR²
NEW = 1e-3  # a direction adds to a basis if this share of it is left across the basis
Tangent = Callable[[Array], Array]


class Measurement(NamedTuple):
    moves: Array
    matrix: Array
    """moves · H · movesᵀ."""
    errors: Array
    """Of each of its entries."""
    slopes: dict[int, tuple[float, float]]
    """From values, along each move that had to go far: the slope and its error."""


@dataclass
class Survey:
    """``values`` is None where gradients are supplied. Failures are NaN, and ``EvaluationError``."""

    geometry: Geometry
    z: Array
    scale: Scale
    tangent: Tangent
    values: Function | None
    gradient: Callable[[Array], Array]
    noise: float
    """In the values; or in the gradient, in the steps' units."""
    precision: float
    """Of gradients that are coarser than doubles. Such a function rounds the point as coarsely."""
    is_trusted: bool = False
    """Whether the Hessian at hand is Gauss–Newton's, which stands wherever no probe contradicts it."""

    def measure(self, working: Derivatives, calls: float) -> Derivatives:
        """With measured curvature on as much of the face as a run of so many calls can afford."""
        n = len(working.gradient)
        is_whole, products = n <= WHOLE or calls == inf, max(FEWEST_GRADIENTS, calls // 4)
        face = self._face() if is_whole else np.empty((n, 0))
        if self.values is not None:
            is_whole &= len(face) * (len(face) + 3) <= max(2 * FEWEST_VALUES, calls)
            products = max(4, calls // (4 * n))
        found = replace(working, kind=Curvature.MEASURED)
        with suppress(np.linalg.LinAlgError):  # of curvatures that overflow; the user's own would escape
            return self._in_passes(found, face, is_whole, int(min(MOST_PRODUCTS, products)))
        return replace(working, kind=Curvature.MEASURED)

    def _in_passes(self, found: Derivatives, face: Array, is_whole: bool, products: int) -> Derivatives:
        units, gradient, n = self.scale.units, found.gradient, len(found.gradient)
        for again in range(PASSES):
            if not is_whole:
                seen = self._from_gradients(gradient, [], products, False)
            elif self.values is None:
                seen = self._from_gradients(gradient, [*self._axes(face, found)[0]], len(face), again > 0)
            else:
                seen = self._from_values(*self._axes(face, found))
            if not (len(seen.moves) and np.isfinite(seen.matrix).all()):
                return found
            if self.is_trusted and found.root is not None:
                images = seen.moves[:, :n] * units @ found.root.T
                is_kept = np.abs(seen.matrix - (known := images @ images.T)) <= FELT * seen.errors
                if is_kept.all():
                    return found
                seen = Measurement(
                    seen.moves, np.where(is_kept, known, seen.matrix), seen.errors * ~is_kept, {}
                )
            sizes = np.sqrt(np.maximum(np.abs(seen.matrix.diagonal()), seen.errors.diagonal()) + TINY)
            values, axes = np.linalg.eigh(seen.matrix / sizes / sizes[:, None])
            axes /= sizes[:, None]
            errors = np.add.reduce(np.abs(axes) * (seen.errors @ np.abs(axes)))
            margin = 2 if self.values is not None and self._may_go_far else 3 * FELT  # of what drowns it
            is_drowned = (np.abs(values) < errors) & (margin * errors < 1)
            values = np.where(values < -errors, values, np.abs(values))
            hessian, root = _merged(found.hessian, units, seen.moves[:, :n], values, axes)
            if isinstance(hessian, np.ndarray) and not np.isfinite(hessian).all():
                return found
            found.hessian, found.root = hessian, root
            if not (is_whole and is_drowned.any()):
                break
        found.downhill = None
        if values[0] < 0:
            found.downhill = self._in_users_units(axes[:, 0] @ seen.moves)
            found.downhill /= norm(found.downhill[:n] / self.scale.lengths)
        if not seen.slopes:
            return found
        far, (slopes, errors) = [*seen.slopes], np.transpose([*seen.slopes.values()])
        duals = np.linalg.pinv(seen.moves[:, :n] / (lengths := row_norms(seen.moves[:, :n])[:, None])).T
        return found.along(
            Valley(seen.moves[far, :n] * units, (duals / lengths)[far] / units, slopes, errors)
        )

    def _face(self) -> Array:
        """A basis, whose parts in the user's variables are orthonormal."""
        span = np.array([*map(self.tangent, np.eye(len(self.z)))])
        left, values, _ = np.linalg.svd(span[:, : len(self.scale.units)], full_matrices=False)
        return (left[:, values > NEW] / values[values > NEW]).T @ span

    def _axes(self, face: Array, known: Derivatives) -> tuple[Array, Array]:
        """Those of the Hessian known so far, along which a weak curvature is not lost beside a strong one."""
        moves = face[:, : len(self.scale.units)] * self.scale.units
        if known.root is None:
            curvatures, axes = np.linalg.eigh(moves @ known.hessian @ moves.T)
            return axes.T @ face, np.abs(curvatures)
        _, values, axes = np.linalg.svd(known.root @ moves.T)
        return axes[::-1] @ face, values[::-1] ** 2

    def _in_users_units(self, move: Array) -> Array:
        n = len(self.scale.units)
        return np.concatenate([move[:n] * self.scale.units, move[n:]])

    def _probe(self, direction: Array, share: float) -> tuple[Array, Array] | None:
        """A point of the set about this share of the lengths away, on either side; and the move to it."""
        units, n, found = self.scale.units, len(self.scale.units), []
        move = self._in_users_units(direction)
        move *= share / norm(move[:n] / self.scale.lengths)
        length = norm(move[:n] / units)
        clear = CLEAR * norm(self.z[:n] * direction[:n] / units) / length
        growth = max(1.0, EPS * clear, min(self.precision * clear, LONGEST / share))
        for sign in (growth, -growth):
            if (point := self.geometry.settle(self.z + sign * move)) is not None:
                found.append((norm((point - self.z - sign * move)[:n] / units), sign, point))
                if found[-1][0] <= NEW * growth * length:
                    break
        if not found:
            return None
        point = min(found, key=lambda item: item[:2])[2]
        move = point - self.z
        move[:n] /= units
        return point, move

    def _from_gradients(
        self, gradient: Array, given: list[Array], count: int, in_valley: bool
    ) -> Measurement:
        """Along the directions given, or else by Lanczos's method from the gradient and from a random one."""
        scale, units, size, n = self.scale, self.scale.units, len(self.z), len(gradient)
        share = min(
            LONGEST,
            max(SHORTEST, 10 * (self.noise * norm(scale.lengths / units) / scale.size / n**0.5) ** 0.5),
        )
        noises = EPS * units * (scale.size / scale.lengths * (1 + np.abs(self.z[:n] / scale.lengths).max()))
        waiting, draw = given.copy(), np.random.default_rng(0).standard_normal if not given else np.zeros
        waiting = waiting or [np.pad(gradient * units, (0, size - n)), draw(size)]
        basis, moves, changes, whole = np.empty((0, n)), list[Array](), list[Array](), list[Array]()
        for _ in range(count):
            direction, best, width = waiting.pop(0) if waiting else draw(size), None, share
            for _ in range(0 if given else 2):
                length, direction = norm(direction), self.tangent(direction)
                direction = direction - sum((old * (old @ direction) for old in whole), np.zeros(size))
                direction *= norm(direction[:n]) > EPS**0.5 * length
            while direction[:n].any() and (probe := self._probe(direction, width)) is not None:
                if (wider := _extended(basis, probe[1])) is None or _is_cut_short(best, probe[1]):
                    break
                try:
                    there = self.gradient(probe[0]) if best is None else far_away(self.gradient, probe[0])
                except EvaluationError:
                    break
                if there is None or (best and _is_not_local(best[2], (there - gradient) * units, noises)):
                    break
                best, width = (probe[1], wider, (there - gradient) * units), CLEAR * width
                blur, slope = noises @ np.abs(probe[1][:n]), abs(gradient * units @ probe[1][:n])
                # The curvature matters only under a slope that shows, and is not yet known to lead far.
                is_felt = abs(best[2] @ probe[1][:n]) > FELT * (blur + share**3 * scale.size)
                is_felt |= not (in_valley or blur < slope) or slope > scale.size / CLEAR
                if is_felt or self.is_trusted or not (given and best[2].any()) or width > FARTHEST * LONGEST:
                    break
            if best is not None:
                basis, moves, changes = best[1], [*moves, best[0]], [*changes, best[2]]
                whole.append(direction / norm(direction))
                waiting += [] if given else [np.pad(best[2], (0, size - n))]
        found = np.array(moves).reshape(-1, size)
        matrix = found[:, :n] @ np.array(changes).reshape(-1, n).T
        rounding = np.abs(found[:, :n]) @ noises + 4 * self.noise * row_norms(found)
        errors = np.abs(matrix - matrix.T) + np.diag(rounding + share**3 * scale.size)
        return Measurement(found, 0.5 * (matrix + matrix.T), errors, {})

    def _from_values(self, directions: Array, curvatures: Array) -> Measurement:
        """Second differences f(a + b) − f(a) − f(b) + f(0), where 2a and 2b lead to points of the set."""
        assert self.values is not None
        units, noise, [centre] = self.scale.units, self.noise, self.values(self.z[None])
        basis, lines, slopes = np.empty((0, len(units))), list[tuple[Array, Array, float, float]](), {}
        for direction, curvature in zip(directions, curvatures.tolist(), strict=True):
            move, best = direction[: len(units)] * units, None
            extent = norm(move / self.scale.lengths)
            longest = LONGEST * extent / norm(move / self.scale.spans)
            share = max(SHORTEST, 2 * extent * (CLEAR * noise / curvature) ** 0.5) if curvature else longest
            share = min(share, longest)
            while (probe := self._probe(direction, share)) is not None:
                if (wider := _extended(basis, probe[1])) is None or _is_cut_short(best, probe[1]):
                    break
                far, half = self._between([probe[0], 0.5 * (probe[0] + self.z)], share > longest)
                if (second := far - 2 * half + centre) != second:
                    break
                is_long = 4 * share > longest
                is_felt = abs(second) >= FELT * noise or abs(far - centre) > self.scale.size / WIDER
                if is_felt or share <= longest:  # or else a saddle's straight line would lead far astray
                    best = probe[1], wider, probe[0], half, second, share
                if is_felt or share > FARTHEST * longest / WIDER or (is_long and not self._may_go_far):
                    break
                share = WIDER * share if is_long else min(longest, WIDER * share)
            if best is not None:
                move, basis, end, half, second, share = best
                if share > longest or abs(second) < FELT * noise:
                    slopes[len(lines)] = half - centre - second / 2, 4 * noise + abs(second) / FELT
                lines.append((move / 2, end, half, second))
        matrix, pairs = np.diag([line[3] for line in lines]), [*combinations(range(len(lines)), 2)]
        middles = self._between([0.5 * (lines[i][1] + lines[j][1]) for i, j in pairs], bool(slopes))
        for (i, j), value in zip(pairs, middles, strict=True):
            matrix[i, j] = matrix[j, i] = (
                value - lines[i][2] - lines[j][2] + centre if value == value else 0.0
            )
        errors = np.full(matrix.shape, 4 * noise / max(len(lines), 1) ** 0.5)
        return Measurement(np.array([line[0] for line in lines]), matrix, errors, slopes)

    @property
    def _may_go_far(self) -> bool:
        """Whether the noise is rounding, or so small that a curvature can hide in it only along a valley."""
        scale = self.scale
        rounding = max(CLEAR * EPS * scale.size, scale.roughest(self.z[: len(scale.units)], scale.size))
        return not self.is_trusted and self.noise < max(LONGEST**2 * scale.terms / CLEAR, rounding)

    def _between(self, points: list[Array], is_far: bool) -> list[float]:
        assert self.values is not None
        settled = [*map(self.geometry.settle, points)]
        inside = np.array([point for point in settled if point is not None])
        found = far_away(self.values, inside) if is_far else self.values(inside)
        values = iter([] if found is None else found.tolist())
        return [nan if point is None else next(values, nan) for point in settled]


def _is_cut_short(last: tuple[Any, ...] | None, move: Array) -> bool:
    """Whether the set has left a wider probe little longer than the last."""
    return last is not None and norm(move) < 2 * norm(last[0])


def _is_not_local(narrow: Array, wide: Array, noises: Array) -> bool:
    """Whether a wider probe has changed the gradient by far more than its width accounts for."""
    return norm(wide) > FELT * CLEAR * (norm(narrow) + norm(noises))


def _extended(basis: Array, move: Array) -> Array | None:
    move = move[: basis.shape[1]]
    left = move - (basis @ move) @ basis
    return np.concatenate([basis, left[None] / size]) if (size := norm(left)) > NEW * norm(move) else None


def _merged(
    known: Matrix, units: Array, moves: Array, values: Array, axes: Array
) -> tuple[Matrix, Array | None]:
    """The Hessian with axesᵀ · moves · H · movesᵀ · axes = diag(values), and its root if it is convex.

    Across the moves it stays as it was, but for negative curvature, which nothing has measured.
    """
    basis, triangle = np.linalg.qr(moves.T)
    factor = basis @ np.linalg.solve(triangle.T, np.linalg.inv(axes).T)
    if not isinstance(known, np.ndarray):

        def product(vector: Array) -> Array:
            y = vector / units
            image = units * (known @ (units * (y - basis @ (y @ basis))))
            return (factor @ (values * (y @ factor)) + image - basis @ (image @ basis)) / units

        return SymmetricOperator(len(units), product), None
    if len(moves) < len(units):
        across = np.eye(len(units)) - basis @ basis.T
        rest, turn = np.linalg.eigh(across @ (known * units * units[:, None]) @ across)
        rest = np.minimum(np.abs(rest), CLEAR * (np.abs(values) * (factor**2).sum(axis=0)).max() or np.inf)
        factor, values = np.hstack([factor, across @ turn]), np.append(values, rest)
    factor = factor / units[:, None]
    root = np.linalg.qr((factor * np.sqrt(values)).T, "r") if values[0] >= 0 else None
    return (factor * values) @ factor.T, root  # type: ignore[return-value]
