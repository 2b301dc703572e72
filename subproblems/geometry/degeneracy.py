"""Which constraints hold a solution strongly and which weakly, and the KKT system of the former.

One step of Newton's method sharpens the slacks and the multipliers first. Each then counts as zero if it is
within its error, or is negligible beside its own terms.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from iarqp_con.arrays import EPS, Array, Matrix, is_explicit, largest, scale_columns, scale_rows
from iarqp_con.operators import add
from iarqp_con.subproblems.geometry.kkt import KKT, ActiveSet
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.tolerances import TINY_ROOT

NEGLIGIBLE = 1e-7  # a slack or a multiplier, relative to its terms
REMAINDER = 0.1  # the error that Newton's step leaves, relative to the change that it makes
LEAST_TERMS = 1e-6  # of a variable's slope, relative to the largest; an auxiliary variable gets the root
RIDGE = 1e-9  # the curvature, relative to its terms, that stills an auxiliary variable which nothing holds
FAR = 1e-2  # a Newton step, relative to the lengths, beyond which a linearisation is not trusted
DRAWS = 3  # of the gradient's error
Errors = float | list[Array]
"""One for all, or one for each piece of each block of cones."""


@dataclass(frozen=True)
class Held:
    """Some constraints: a mask of the bounds and then the rows, and each cone's ``vanishing`` counts."""

    simple: Array
    counts: tuple[Array, ...]

    def matches(self, other: "Held") -> bool:
        return all(map(np.array_equal, (self.simple, *self.counts), (other.simple, *other.counts)))


class Stationary:
    """A solution's face. ``lengths`` are of all the variables.

    ``face`` holds the strongly active constraints, and ``touching`` the weakly active ones too. LinAlgError
    from ``classify`` says that the Hessian is singular on a face.
    """

    def __init__(self, point: Point, gradient: Array, hessian: Matrix, duals: Duals, lengths: Array) -> None:
        self.point, self.lengths, self._gradient, self._hessian = point, lengths, gradient, hessian
        z, own, n = point.z, point.set, point.set.n
        below, above = point.limits()
        self.sides, self._is_equality = np.where(above < -below, 1.0, -1.0), below == above
        self.terms = terms = self._terms(duals)
        """For each variable, the size of what its slope is summed from."""
        self.slack_units = np.append(lengths, np.maximum(point.magnitudes @ lengths, TINY_ROOT))
        self._dual_units = np.append(terms, 1 / np.maximum(point.magnitudes @ (1 / terms), TINY_ROOT))
        self._cone_units = [
            (
                np.maximum(cone.terms(lengths), TINY_ROOT)[:, None],
                1 / np.maximum(cone.norms(cone.magnitudes @ (1 / terms)), TINY_ROOT)[:, None],
            )
            for cone in own.cones
        ]
        self.ridge = RIDGE * terms / lengths * (np.arange(own.size) >= n)
        self._slacks = np.minimum(above, -below) / self.slack_units
        pressures = self.sides * np.append(-self.slope(point, gradient, duals), duals.rows) / self._dual_units
        is_held = self._is_equality | (self._slacks <= np.maximum(pressures, NEGLIGIBLE))
        self._held = self._touched = Held(is_held, self._counts(z, duals, 0.0, NEGLIGIBLE))
        self.face = self.touching = self._face(self._held, duals)
        self.hessian = self._lagrangian()
        """Of the Lagrangian."""
        self.blur = EPS
        """What the gradient's errors move the solution by, relative to the lengths."""
        self.weak: list[object] = []
        """The labels of the constraints that hold with a multiplier of zero."""
        self.is_ambiguous = False
        """Whether this one face, with these multipliers, may not tell how the solution moves."""

    def classify(self, noise: Array) -> None:
        """``noise`` bounds the errors of the gradient's entries."""
        point, face, size, held = self.point, self.face, self.point.z.size, self._held
        force, pull = self._factorise()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, DRAWS))
        shocks = signs * (noise + EPS * self.terms)[:, None]
        moves, pulls = self.kkt.solve(shocks)
        self.blur = largest(moves[: point.set.n] / self.lengths[: point.set.n, None]) + EPS

        duals, (moved, pulled) = face.as_duals(face.multipliers + pull), self._changes(self.step, pull, 0.0)
        drawn = [self._changes(*draw) for draw in zip(moves.T, pulls.T, shocks.T, strict=True)]
        errors = NEGLIGIBLE + REMAINDER * np.abs([moved, pulled]) + np.abs(drawn).max(axis=0)
        pressures = self.sides * np.append(force, face.duals.rows) / self._dual_units + pulled
        cone_errors = self._cone_errors(face.as_duals(pull), face.as_duals(abs(pulls).max(axis=1)))
        z = point.z + self.step
        strong = Held(
            self._is_equality | (held.simple & (pressures > errors[1])),
            tuple(map(np.minimum, held.counts, self._counts(z, duals, cone_errors, 0.0))),
        )
        touched = Held(
            held.simple | (self._slacks - moved <= errors[0]),
            tuple(map(np.maximum, held.counts, self._counts(z, duals, 0.0, cone_errors))),
        )
        self.is_ambiguous = self._has_dependent_curvature()
        if not strong.matches(touched):
            strong, touched = self._resolved(strong, touched, duals)
        self._touched, self.touching = touched, face if touched.matches(held) else self._face(touched, duals)
        if not strong.matches(held):
            self.face = self._face(strong, duals)
            self.hessian = self._lagrangian()
            self._factorise()

    def _factorise(self) -> tuple[Array, Array]:
        """Gives the force of Newton's step on the present face, and the change in the multipliers."""
        point, face, size = self.point, self.face, self.point.z.size
        self.kkt = KKT(self.hessian, face.normals, face.free, self.lengths, point.set.n)
        force = -self.slope(point, self._gradient, face.as_duals(face.multipliers))
        gaps, slacks = self.gaps(point), [cone.slack(point.z) for cone in point.set.cones]
        self.step, pull = self.kkt.solve(
            force, face.shifted(gaps[size:], slacks)[1], gaps[:size] * ~face.free
        )
        """Newton's, to the solution itself."""
        return force, pull

    def gaps(self, point: Point) -> Array:
        """From the point of a like set to the nearer side of each bound and row that touches, else zero."""
        below, above = point.limits()
        is_split = self._is_equality & (below != above)  # two limits that only happened to meet
        return np.where(
            is_split, np.nan, np.where(self._touched.simple, np.where(self.sides > 0, above, below), 0)
        )

    def slope(self, point: Point, gradient: Array, duals: Duals) -> Array:
        """The gradient of the Lagrangian, without the bounds' multipliers, at the point of a like set."""
        total = np.append(gradient, point.set.auxiliary_cost) + point.matrix.T @ duals.rows
        for cone, dual in zip(point.set.cones, duals.cones, strict=True):
            total -= cone.matrix.T @ dual
        return total

    @property
    def is_far(self) -> bool:
        """Whether Newton's step is so long that the multipliers do not fit the point."""
        return largest((self.step / self.lengths)[: self.point.set.n]) > FAR

    def _lagrangian(self) -> Matrix:
        hessian = self.face.lagrangian(self._hessian)
        return add(hessian, sp.diags_array(self.ridge, format="csr")) if self.ridge.any() else hessian

    def _terms(self, duals: Duals) -> Array:
        point, n, lengths, hessian = self.point, self.point.set.n, self.lengths, self._hessian
        terms = abs(self.slope(point, self._gradient, point.no_duals()))
        terms += point.magnitudes.T @ abs(duals.rows)
        for cone, dual in zip(point.set.cones, duals.cones, strict=True):
            terms += cone.magnitudes.T @ abs(dual)
        if is_explicit(hessian):
            terms[:n] += abs(hessian) @ lengths[:n]
        else:
            terms[:n] += abs(hessian @ (lengths[:n] * np.random.default_rng(0).choice([-1.0, 1.0], n)))
        shares = np.where(np.arange(len(terms)) < n, LEAST_TERMS, LEAST_TERMS**0.5)
        return np.maximum(terms, shares * (largest(terms * lengths) or 1.0) / lengths)

    def _face(self, held: Held, duals: Duals) -> ActiveSet:
        size = self.point.z.size
        rows = held.simple[size:]
        kept = replace(duals, rows=duals.rows * rows)
        return ActiveSet(self.point, kept, ~held.simple[:size], rows.nonzero()[0], held.counts)

    def _counts(self, z: Array, duals: Duals, for_slacks: Errors, for_duals: Errors) -> tuple[Array, ...]:
        """In how many directions each piece's dual outweighs its slack, once each is raised by so much."""
        counts = []
        for block, (cone, units) in enumerate(zip(self.point.set.cones, self._cone_units, strict=True)):
            pair = zip((cone.slack(z), duals.cones[block]), units, (for_slacks, for_duals), strict=True)
            axis = cone.shape.axis()
            raised = [
                part.reshape(-1, cone.size) / unit + axis * (by[block] if isinstance(by, list) else by)
                for part, unit, by in pair
            ]
            counts.append(cone.shape.vanishing(*raised))
        return tuple(counts)

    def _cone_errors(self, pull: Duals, noise: Duals) -> list[Array]:
        errors = []
        for block, (cone, units) in enumerate(zip(self.point.set.cones, self._cone_units, strict=True)):
            moved = cone.norms(cone.matrix @ self.step)[:, None] / units[0]
            pulled, drawn = (cone.norms(one.cones[block])[:, None] / units[1] for one in (pull, noise))
            errors.append(NEGLIGIBLE + REMAINDER * (moved + pulled) + self.blur + drawn)
        return errors

    def _changes(self, d: Array, y: Array, force: Array | float) -> tuple[Array, Array]:
        """By how much a solve lowers the slack, and raises the multiplier, of each bound and row."""
        face, rows = self.face, np.zeros(self.point.count)
        rows[face.rows] = y[: len(face.rows)]
        bounds = force - self.hessian @ d - face.normals.T @ y
        moved, pulled = np.append(d, self.point.matrix @ d), np.append(bounds, rows)
        return self.sides * moved / self.slack_units, self.sides * pulled / self._dual_units

    def _has_dependent_curvature(self) -> bool:
        """Whether a curved constraint's multiplier, and so its weight in the Hessian, is not unique."""
        face = self.face
        parts = [face.rows >= self.point.linear]
        parts += [np.full(len(across), len(root) > 0) for _, _, across, root in face.pieces]
        if not (is_curved := np.concatenate(parts)).any():
            return False
        units = abs(face.normals) @ self.lengths + TINY_ROOT
        change = is_curved * units * np.random.default_rng(0).uniform(1, 2, len(units))
        d = self.kkt.solve(np.zeros(len(self.lengths)), change)[0]
        return largest((face.normals @ d - change) / units) > REMAINDER**3

    def _resolved(self, strong: Held, touched: Held, duals: Duals) -> tuple[Held, Held]:
        """Holds the weak constraints that cannot be left, and drops those that auxiliary variables leave."""
        point, size, firm = self.point, self.point.z.size, self._face(strong, duals)
        simple = sp.vstack([sp.eye_array(size), sp.csr_array(point.matrix)], format="csr")
        places = [(0, i) for i in (touched.simple > strong.simple).nonzero()[0].tolist()]
        weak = [scale_rows(simple, self.sides)[[i for _, i in places]]]
        for block, piece, across, _ in self._face(touched, duals).pieces:
            cone = point.set.cones[block]
            if strong.counts[block][index := piece.start // cone.size] == touched.counts[block][index]:
                continue
            if len(across) == 1:
                places.append((block + 1, index))
                weak.append(sp.csr_array(-np.sign(across @ cone.shape.axis()) * across @ cone.matrix[piece]))
            else:
                self.is_ambiguous = True
                self.weak.append(self._label(block + 1, index))
        normals = scale_columns(sp.vstack(weak, format="csr"), self.lengths)
        held = scale_columns(sp.csr_array(firm.normals), self.lengths)
        can_leave = _can_leave(normals, held, firm.free)
        is_idle = _can_leave(normals, held, firm.free & (np.arange(size) >= point.set.n))
        less, more = ([part.copy() for part in (one.simple, *one.counts)] for one in (strong, touched))
        for (kind, index), can, idle in zip(places, can_leave, is_idle, strict=True):
            less[kind][index], more[kind][index] = not can, not idle
            self.weak += [self._label(kind, index)] if can and not idle else []
        return Held(less[0], tuple(less[1:])), Held(more[0], tuple(more[1:]))

    def _label(self, kind: int, index: int) -> object:
        labels, size, linear = self.point.set.labels, self.point.z.size, self.point.linear
        if kind:
            names, index = labels.cones, kind - 1
        elif index < size:
            names = labels.upper if self.sides[index] > 0 else labels.lower
        elif index < size + linear:
            names, index = labels.rows, index - size
        else:
            names, index = labels.curved, index - size - linear
        return names[index] if index < len(names) else "a constraint"


def _can_leave(weak: Matrix, held: Matrix, free: Array) -> Array:
    """Whether each weak row is left by some d of the free variables with held @ d = 0 and weak @ d ≤ 0."""
    count, columns = weak.shape[0], free.nonzero()[0]
    if not (count and columns.size):
        return np.zeros(count, bool)
    weak, held = (
        scale_rows(rows, 1 / (abs(rows) @ np.ones(free.size) + TINY_ROOT))[:, columns]
        for rows in (weak, held)
    )
    found = linprog(
        np.append(np.zeros(columns.size), -np.ones(count)),
        sp.hstack([weak, sp.eye_array(count)]),
        np.zeros(count),
        sp.hstack([held, sp.csr_array((held.shape[0], count))]),
        np.zeros(held.shape[0]),
        [(-1 / LEAST_TERMS, 1 / LEAST_TERMS)] * columns.size + [(0, 1)] * count,
    )
    return np.full(count, free.all()) if found.x is None else found.x[columns.size :] > 0.5
