"""Directions to try at a first-order point: negative curvature that the weak constraints leave open.

Strong multipliers hold a direction to their face. The other active constraints confine it to a cone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal

from iarqp_con.arrays import Array, Matrix, is_explicit, norm, row_norms, scale_rows, stack
from iarqp_con.operators import add, congruence
from iarqp_con.subproblems.backends.factors import cholesky, split_space
from iarqp_con.subproblems.backends.saddle_point import TooDense
from iarqp_con.subproblems.backends.secular import eigen
from iarqp_con.subproblems.geometry.faces import DenseFace
from iarqp_con.subproblems.geometry.kkt import ActiveSet
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.subproblems.steps.copositive import negative_directions
from iarqp_con.subproblems.steps.sparse.curvature import downward_direction
from iarqp_con.subproblems.steps.sparse.newton import can_factorise
from iarqp_con.tolerances import TINY

INVARIANT = 1e-8  # a Lanczos residual below this, relative to the largest curvature met, ends the process
MISSED = 1e-6  # the chance of a negative eigenvalue at which a search from a random start may end early
WEAK = 1e-9  # a multiplier below this share of the gradient does not hold the point
CONIC_WEAK = 1e-5  # the same for an interior-point answer, which has half the digits
CONIC_SLACK = 1e-6  # such an answer is on a constraint within this, relative to the point's scale
HOLDING = 1e-4  # a multiplier that the curvature overcomes within this length holds nothing
NEAR = 1e-6  # a constraint within this distance counts as active
RIDGE = 1e-10  # the curvature given to auxiliary variables, relative to the largest
OBLIQUE = 1e-6  # a unit normal that leaves less of the others would give an edge of too great a length
NUDGE = 1e-4  # the share of the way to the interior point, or from it, that frees or holds a weak constraint
CUTS = 30  # the most tangent planes that are learnt of what a cone's outline lacks


def promising_directions(
    problem: Subproblem, current: Candidate, hessian: Matrix, flat: float, cuts: Sequence[Array] = ()
) -> Iterator[Array]:
    """Displacements, of length 1 in the user's variables, where the Lagrangian's curvature is below ``flat``.

    They need not be feasible: the caller brings them into the set, and may add to ``cuts`` the outward normal
    that it finds there. A positive ``flat`` leaves the decision to higher terms, so more directions come.
    """
    if not problem.feasibility.is_medium and problem.feasibility.shapes:
        is_curved = False
        for d in _on_shapes(problem, current, hessian, flat):
            is_curved = True
            yield d
        # If those led out of the set, a way down may still lie within the cone of its weak bounds and rows.
        if not is_curved or current.point.set.cones or current.point.set.size > current.point.set.n:
            return
    point, n = current.point, problem.model.n
    size = float(abs(hessian).max()) if is_explicit(hessian) else abs(flat)
    flat, slope = min(flat, n * size + 1), norm(problem.model.gradient(point.z))
    # Whether a multiplier is strong has no one answer: the gradient may be mere rounding, or ruled by one
    # variable, and so may the curvature. A witness is sought on each face that a yardstick gives.
    yardsticks = HOLDING * size, HOLDING * abs(flat), (CONIC_WEAK if point.set.cones else WEAK) * slope
    seen = set()
    for least in (yardsticks[0] + yardsticks[2], *yardsticks) if problem.is_search else yardsticks[2:]:
        cone = _CriticalCone(problem, current, hessian, flat, least)
        if cone.key not in seen:
            seen.add(cone.key)
            for d in cone.directions(cuts, size):
                if length := norm(d[:n]):
                    yield d / length


def strong_sides(current: Candidate, least: float) -> tuple[Array, Array]:
    """The free variables and the rows of the face whose multipliers are above ``least``."""
    point = current.point
    (lower, upper, below, above), left = point.touching(), current.left.vector
    held = (lower & (upper | (left > least))) | (upper & (left < -least))
    pressed = (below & above) | ((below | above) & (abs(current.duals.rows) * point.lengths > least))
    if point.set.cones:
        near = CONIC_SLACK * point.scale
        held |= (np.abs(left) > least) & (point.slack_against(left) <= near)
        pressed |= (np.abs(current.duals.rows) > least) & (point.slack <= near)
    return ~held, pressed.nonzero()[0]


@dataclass
class _CriticalCone:
    """The directions that keep the multipliers above ``least`` on their constraints, and break no other."""

    problem: Subproblem
    current: Candidate
    hessian: Matrix
    flat: float
    least: float

    def __post_init__(self) -> None:
        self.point = point = self.current.point
        self.free, self.rows = strong_sides(self.current, self.least)
        self.inside = inside = CONIC_SLACK * point.scale
        self.counts, self.slacks = [], []
        for cone, dual in zip(point.set.cones, self.current.duals.cones, strict=True):
            slack = (cone.slack(point.z) + inside * cone.axis()).reshape(-1, cone.size)
            pieces, least = dual.reshape(-1, cone.size), max(self.least, WEAK * norm(dual), TINY)
            self.counts.append(cone.shape.vanishing(slack, pieces * inside / least))
            # A little way inside, and opposite the dual, a tip too has a normal and a curvature.
            lengths = np.maximum(cone.norms(dual), TINY)[:, None]
            self.slacks.append((slack - 0.5 * inside * pieces / lengths).ravel())
        self.key = tuple(part.tobytes() for part in (self.free, self.rows, *self.counts))

    def directions(self, cuts: Sequence[Array], size: float) -> Iterator[Array]:
        """Among many cones a sparse factorisation comes first, since it mostly shows that there is none."""
        problem, point = self.problem, self.point
        is_large = problem.is_search and not problem.feasibility.is_small
        if point.set.cones and is_large and can_factorise(problem):
            is_held = np.append(~self.free, np.isin(np.arange(point.count), self.rows))
            least = max(self.least, WEAK * max(map(norm, self.current.duals.cones)))
            with suppress(TooDense, np.linalg.LinAlgError):
                d = downward_direction(problem, self.current, is_held, self.flat, least, self.inside)
                if d is None:
                    return
                yield from _both_ways(d[:, None])
        yield from self.by_dense_algebra(cuts, size) if problem.feasibility.is_medium else self.by_products()

    def _weak_sides(self) -> tuple[Array, Matrix]:
        """The sign that a bound leaves to each variable's move, and the outward normals of the weak rows."""
        point, (bounds, rows) = self.point, self.point.sides()
        near = 1.0 * (point.z - point.set.lower <= NEAR) - (point.set.upper - point.z <= NEAR)
        signs = np.where(bounds != 0, -bounds, near) * self.free
        near = 1.0 * (point.above <= NEAR * point.lengths) - (-point.below <= NEAR * point.lengths)
        outward = np.where(rows != 0, rows, near)
        outward[self.rows] = 0.0
        weak = outward.nonzero()[0]
        return signs, scale_rows(point.matrix[weak], outward[weak])

    def _face_and_lagrangian(self, size: float) -> tuple[Array, Array]:
        """A basis of the strong face, and the Lagrangian's Hessian, less ``flat``, in that basis."""
        active = ActiveSet(self.point, self.current.duals, self.free, self.rows, self.counts, self.slacks)
        n = self.point.set.n
        basis = DenseFace(active.normals, self.free, np.arange(active.normals.shape[0]), n).null_space
        user, auxiliary = basis[:n], basis[n:]
        reduced = user.T @ (self.hessian @ user - self.flat * user) + RIDGE * size * auxiliary.T @ auxiliary
        return basis, reduced + active.reduced_curvature(basis)

    def by_dense_algebra(self, cuts: Sequence[Array], size: float) -> Iterator[Array]:
        basis, reduced = self._face_and_lagrangian(size)
        low = _negative_space(reduced)
        if not low.shape[1]:
            return
        yield from _both_ways(basis @ low[:, : 3 if self.flat > 0 else 1])
        signs, rows = self._weak_sides()
        normals = np.concatenate([-(signs[:, None] * basis)[signs != 0], rows @ basis])
        for _ in range(CUTS):
            known = len(cuts)
            learnt = np.reshape(cuts, (known, self.problem.model.n)) @ basis[: self.problem.model.n]
            yield from (basis @ u for u in self._within(reduced, np.concatenate([normals, learnt])))
            if len(cuts) == known:
                break
        if self.flat > 0 and low.shape[1] > 1:
            yield from _both_ways(basis @ low @ np.random.default_rng(0).standard_normal((low.shape[1], 8)))

    def _within(self, reduced: Array, normals: Array) -> Iterator[Array]:
        """In coordinates along the cone's edges, its independent sides are signs, and the rest is free."""
        lengths = row_norms(normals)
        normals = normals[lengths > OBLIQUE] / lengths[lengths > OBLIQUE, None]
        if not len(normals):
            return
        independent, inverse, null = split_space(normals, OBLIQUE)
        edges = -inverse
        if self.flat > 0:
            yield from edges.T[:20]
        if null.shape[1]:
            values, vectors = eigen(null.T @ reduced @ null)
            axes = null @ vectors
            yield from _both_ways(axes[:, values < 0][:, :1])
            axes = axes[:, values > 0] / np.sqrt(values[values > 0])
            edges = edges - axes @ (axes.T @ (reduced @ edges))  # the free part follows each edge at its best
        others = np.delete(normals, independent, axis=0) @ edges
        found = negative_directions(edges.T @ reduced @ edges, np.ones(edges.shape[1]), others)
        yield from (edges @ found[:, :2]).T

    def by_products(self) -> Iterator[Array]:
        point, feasibility = self.point, self.problem.feasibility
        identity = sp.eye_array(point.set.size, format="csr")
        user = identity[: point.set.n]
        lagrangian = add(self.hessian, -self.flat * sp.eye_array(point.set.n))
        lagrangian = lagrangian if point.set.size == point.set.n else congruence(lagrangian, user)
        if (curvature := point.curvature(self.current.duals)) is not None:
            lagrangian = add(lagrangian, curvature)

        def lowest(free: Array, rows: Array) -> Array:
            face = feasibility.face(point, free, rows)
            value, vector = leftmost(lambda v: lagrangian @ v, face.tangent, point.set.size)
            return vector[:, None][:, : int(value < 0)]

        if not (low := lowest(self.free, self.rows)).size:
            return
        yield from _both_ways(low)
        signs, weak = self._weak_sides()
        if signs.any() or weak.shape[0]:
            yield from _both_ways(lowest(self.free & (signs == 0), point.sides()[1].nonzero()[0]))
            kept, strong = identity[:, self.free], point.matrix[self.rows]
            rows = stack([weak, strong, -strong]) @ kept
            found = negative_directions(congruence(lagrangian, kept), signs[self.free], rows)
            yield from (kept @ found[:, :2]).T


def _on_shapes(problem: Subproblem, current: Candidate, hessian: Matrix, flat: float) -> Iterator[Array]:
    """By Lanczos on the projection's face: with its weak constraints free, and then held."""
    feasibility, model, z, n = problem.feasibility, problem.model, current.point.z, problem.model.n
    assert feasibility.shapes is not None
    x, gradient, sample = z[:n], model.gradient(z)[:n], np.random.default_rng(0).standard_normal(n)
    t = 1 / (max(norm(hessian @ sample) / norm(sample), norm(gradient) / max(1.0, norm(x))) or 1.0)
    inward, dimension = feasibility.interior()[:n] - x, 0
    for nudge in (NUDGE, -NUDGE):
        found = feasibility.shapes.project(x - t * gradient + nudge * inward, None, feasibility.deadline)
        if found is None or (face := found.face()).dimension in (0, dimension):
            continue
        product, tangent, start, move = face.eigenproblem(lambda d: hessian @ d, t, sample)
        value, vector = leftmost(product, tangent, len(start), start)
        dimension, length = face.dimension, norm(d := move(vector))
        if not value < flat * length * length:
            return  # the second face lies within the first
        yield from _both_ways(model.pad(d / length)[:, None])


def _both_ways(columns: Array) -> Iterator[Array]:
    return (sign * column for column in columns.T for sign in (1, -1))


def _negative_space(matrix: Array) -> Array:
    if cholesky(matrix) is not None:
        return matrix[:, :0]
    values, vectors = eigen(matrix)
    return vectors[:, values < 0]


def _is_surely_positive(diagonal: list[float], beside: list[float], size: int) -> bool:
    """By Kuczyński and Woźniakowski's bound (1992) on the chance that Lanczos has missed an eigenvalue."""
    least, most = eigh_tridiagonal(diagonal, beside, eigvals_only=True)[[0, -1]]
    degree = 2 * len(diagonal) - 1
    return least > 0 and 1.648 * size**0.5 * np.exp(-((least / most) ** 0.5) * degree) < MISSED


def leftmost(
    product: Callable[[Array], Array],
    tangent: Callable[[Array], Array],
    size: int,
    start: Array | None = None,
    steps: int = 80,
) -> tuple[float, Array]:
    """The least Ritz value and its vector, from Lanczos steps on a subspace. ``start`` must be random."""
    vector = tangent(np.random.default_rng(0).standard_normal(size) if start is None else start)
    basis, diagonal, beside = [np.zeros(size)], list[float](), [norm(vector)]
    while len(diagonal) < steps and beside[-1] > INVARIANT * max(map(abs, diagonal), default=1.0):
        basis.append(vector / beside[-1])
        vector = product(basis[-1])
        diagonal.append(float(vector @ basis[-1]))
        vector = tangent(vector - diagonal[-1] * basis[-1] - beside[-1] * basis[-2])
        beside.append(norm(vector))
        if start is not None and len(diagonal) % 5 == 0 and _is_surely_positive(diagonal, beside[1:-1], size):
            break
    if not diagonal:
        return np.inf, vector
    values, vectors = eigh_tridiagonal(diagonal, beside[1:-1], select="i", select_range=(0, 0))
    return float(values[0]), vectors[:, 0] @ np.array(basis[1:])
