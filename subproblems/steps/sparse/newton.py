"""Newton's equations for the model, in which each bound and row has a stiffness from zero to infinity."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, is_explicit, norm, triplets
from iarqp_con.operators import LowRank
from iarqp_con.subproblems.backends.saddle_point import FILL, SaddlePoint
from iarqp_con.subproblems.geometry.first_order import residual, upper_bound
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.subproblems.steps.sparse.frames import Frame, frame_of, has_frame
from iarqp_con.tolerances import TINY, TINY_ROOT

RIGID = 1e30  # the stiffness that holds a variable, or the give that frees a row, relative to the curvature
GIVE = 1e-10  # the least of either: no pivot is zero, and dependent rows keep their multipliers
LEAST_DAMPING = 1e-4  # the first that is tried on an indefinite matrix, relative to the curvature
GROWTH, DECAY = 4.0, 0.4  # of the damping, after a wrong inertia and from one iteration to the next
THIN = 20  # entries in a row of a dense array, above which its factors are taken to fill in
OVERSHOOT = 0.7  # the share of a move's gain that the regulariser's own growth may take back


class Newton:
    """It holds a curvature and a move that are typical of the step, and the damping that was last needed."""

    def __init__(
        self, problem: Subproblem, start: Candidate, systems: dict[int, SaddlePoint], length: float
    ) -> None:
        """``systems`` outlasts the step, and ``length`` is the most that the step is expected to be."""
        self.problem, self.model, self._systems = problem, problem.model, systems
        model, point, root = self.model, start.point, start.point.set.size**0.5
        self._hessian, self._factors, self._signs = _split(model.hessian, model.n)
        slope = max(min(start.phi, norm(start.left.vector) + start.left.gap), TINY)
        extent = point.scale * root
        length = min(length, model.reach(slope), extent)
        own = float(np.abs(self._hessian.data).sum()) / model.n + model.shift(length)
        of_set = norm(model.gradient(point.z)) / extent
        self.curvature = max(own, of_set, TINY_ROOT)
        length = min(length, slope / max(own if point.set.is_polyhedron else self.curvature, TINY_ROOT))
        self.move, self.force = length / root, slope / root
        """Of one variable, and on it."""
        self.damping = 0.0
        self._first_shift = model.shift(length)
        self._system: SaddlePoint | None = None
        self._fixed: list[tuple[Array, Array]] = []
        self.frames, self._sizes = [frame_of(cones) for cones in point.set.cones], point.sizes

    def left(self, point: Point, y: Array, cones: Sequence[Array] = ()) -> Array:
        """What these multipliers leave of the model's gradient."""
        left = self.model.gradient(point.z) + point.transposes[0] @ y
        pairs = zip(point.set.cones, cones, strict=False)
        return left - sum(cone.transposes[0] @ dual for cone, dual in pairs)

    def phi(self, point: Point, duals: Duals) -> float:
        """An estimate, for which the auxiliary variables keep the sizes that they had at the start."""
        return upper_bound(point, residual(point, self.model.gradient(point.z), duals), sizes=self._sizes)

    def factorise(
        self, point: Point, y: Array, stiffness: Array, cones: Sequence[Frame], may_damp: bool = True
    ) -> bool:
        """``stiffness`` covers the bounds and then the rows. False if the Hessian stays indefinite."""
        model, size, curvature = self.model, point.set.size, self.curvature
        if self._system is None or not point.set.is_polyhedron:
            self._system = self._loaded(point, y, cones)
        shift, vector = model.regulariser_hessian(point.z)
        top = np.minimum(stiffness[:size], RIGID * curvature) + GIVE * curvature
        top[: model.n] += shift or self._first_shift
        rows = 1 / np.maximum(stiffness[size:], curvature / RIGID) + GIVE / curvature * point.lengths**2
        gives = [np.minimum(c.give, RIGID / curvature) + GIVE / curvature * c.squares + TINY for c in cones]
        extras = (-give[: cone.extra, -1] for cone, give in zip(cones, gives, strict=True))
        bottom = np.concatenate([rows, *(give.ravel() for give in gives), *extras])
        self.damping *= DECAY * (may_damp and self.damping > LEAST_DAMPING * curvature)
        while not self._system.factorise(top + self.damping, bottom):
            if not may_damp or self.damping > curvature / GIVE or self.problem.is_late:
                return False
            self.damping = GROWTH * self.damping or LEAST_DAMPING * curvature
        matters = shift > GIVE * curvature
        self._add_low_rank(np.vstack([self._factors, vector]) if matters else self._factors)
        return True

    def _loaded(self, point: Point, y: Array, cones: Sequence[Frame]) -> SaddlePoint:
        size, height = point.set.size, point.set.size + point.count
        last = height + sum(cone.give.size for cone in cones)
        order = last + sum(cone.extra for cone in cones)
        if not self._fixed or point.set.curved:
            self._fixed = [_entries(self._hessian, 0, order), _entries(point.matrix, size, order)]
        parts = self._fixed.copy()
        if point.set.curved:
            parts.append(_entries(point.curvature(Duals(np.maximum(y, TINY_ROOT))), 0, order))
        for cone in cones:
            parts.append(cone.entries(height, last, order))
            height, last = height + cone.give.size, last + cone.extra
        system = self._systems.get(order) or self._systems.setdefault(order, SaddlePoint(order))
        system.load(*map(np.concatenate, zip(*parts, strict=True)))
        return system

    def _add_low_rank(self, factors: Array) -> None:
        """Woodbury's formula, for the regulariser's term of rank one and those of a quasi-Newton matrix."""
        assert self._system is not None
        self._terms, (count, n) = factors, factors.shape
        if count:
            sides = np.zeros((count, self._system.order))
            sides[:, :n] = factors
            self._images = np.array([self._system.solve(side) for side in sides])
            self._core = np.diag(np.append(self._signs, 1.0)[:count]) + factors @ self._images[:, :n].T

    def solve(self, force: Array, shortfall: Array) -> tuple[Array, Array]:
        """The move, and the change in the multipliers of the rows that ``shortfall`` covers."""
        assert self._system is not None
        rest = np.zeros(self._system.order - len(force) - len(shortfall))
        answer = self._system.solve(np.concatenate([force, shortfall, rest]))
        if len(self._terms):
            answer -= np.linalg.solve(self._core, self._terms @ answer[: self.model.n]) @ self._images
        return answer[: len(force)], answer[len(force) : len(answer) - len(rest)]

    def trusted_share(self, z: Array, d: Array, gain: float) -> float:
        """How much of a move, whose slope promises ``gain``, the regulariser allows."""
        model, share = self.model, 1.0
        s, d = model.step(z), d[: model.n]
        here, along, squared = float(s @ s), float(s @ d), float(d @ d)
        shift = model.shift(here**0.5)
        for _ in range(60):
            there = max(here + share * (2 * along + share * squared), 0.0)
            growth = (model.shift(there**0.5) * there - shift * here) / (model.p + 1) - share * shift * along
            if growth <= OVERSHOOT * share * gain or there <= max(2 * here, 4 * self.move**2 * len(z)):
                break
            share *= 0.5
        return share


def can_factorise(problem: Subproblem) -> bool:
    """Whether the model and the set are of the kinds that Newton's equations cover, and look sparse."""
    convex_set, hessian = problem.feasibility.set, problem.model.hessian
    if problem.model.higher or not all(map(has_frame, convex_set.cones)):
        return False
    if isinstance(hessian, np.ndarray):
        unknowns = convex_set.size + len(convex_set.row_lower) + sum(len(c.offset) for c in convex_set.cones)
        n = len(hessian)
        return n**3 <= 3 * FILL * unknowns or int(np.count_nonzero(hessian)) <= THIN * n
    return hessian is None or is_explicit(hessian) or isinstance(hessian, LowRank)


def _split(hessian: Matrix | None, n: int) -> tuple[sp.csr_array, Array, Array]:
    """A sparse matrix, and the factors and signs of the terms of rank one that are added to it."""
    if isinstance(hessian, LowRank):
        return sp.diags_array(hessian.base, format="csr"), hessian.factors, hessian.signs
    return sp.csr_array((n, n) if hessian is None else hessian), np.empty((0, n)), np.empty(0)


def _entries(matrix: Matrix, first: int, order: int) -> tuple[Array, Array]:
    """The keys and values in the system's lower triangle, of a block that starts at the row ``first``."""
    rows, columns, values = triplets(matrix)
    kept = slice(None) if first else columns <= rows
    return ((first + rows) * order + columns)[kept], values[kept]
