"""Projections: what a set with a fast one offers, that of a sparse polyhedron, and the general solvers.

They are accurate to a tolerance. ``Feasibility`` finishes them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from time import monotonic
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, SMALL_WIDTH, Array, Matrix, dense, largest, norm, scale_rows
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.backends.clock import GRACE
from iarqp_con.subproblems.backends.dense_qp import solve_qp
from iarqp_con.subproblems.backends.factors import DENSE_GRAM, column_squares, dense_solver, gram_solver
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.faces import SparseFace
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import ConicView, Duals
from iarqp_con.tolerances import TINY

INSIDE = 1e-13  # a point that misses by this, relative to the terms, needs a correction and no projection
QP_ACCURACY, SETTLED = 1e-11, 1e-9  # of one programme, and Newton's last move, relative to the distance
ROW_ACCURACY = 1e-14  # of the rows after a sparse projection, relative to their terms
STALLED = 1e3  # times that accuracy: what one may leave once its steps have ceased to gain
LEAST_DAMPING = 1e-12  # on the products of unit rows, against dependent ones
ROUNDS, ARMIJO = 60, 0.1  # of Newton's method, and the share of its first-order gain that a step must make
FEW_SIDES = 20  # inequalities, among which a projection finds the active ones in a round or two

Operator = Callable[[Array], Array]


class ProjectedFace(Protocol):
    """The face on which a projection lands, in coordinates of its own."""

    def down(self, d: Array) -> Array:
        """A displacement's coordinates."""

    def target_move(self, move: Array, factor: float) -> Array:
        """What makes the projection move so, once its normal is ``factor`` times as long."""

    def hessian(self, product: Operator, t: float) -> Operator:
        """The Lagrangian's, from the objective's, if the target was x − t·g."""

    def preconditioned(self, residual: Array, diagonal: Array | None) -> tuple[Array, Array]:
        """The residual's part along the face, and a move for it. ``diagonal`` is the Hessian's, or None."""


class Projection(Protocol):
    """``target − x`` is normal to the set. ``multipliers`` are a guess for the next projection."""

    @property
    def target(self) -> Array: ...

    @property
    def x(self) -> Array: ...

    @property
    def multipliers(self) -> Array: ...

    def face(self) -> ProjectedFace: ...


class Projector(Protocol):
    """A set whose projection needs no general solver: a ``Polyhedron``, or shapes that were recognised."""

    is_cheap: bool
    """Whether it costs next to nothing beside a factorisation."""

    def project(self, target: Array, guess: Array | None, deadline: float) -> Projection | None:
        """In the user's variables. None if the set seems empty, or the time is up."""

    def duals(self, projection: Any, t: float) -> Duals:
        """The multipliers for the normal of one of its projections, divided by t."""


def nearest_points(convex_set: ConvexSet, z: Array, dense_allowed: bool, deadline: float) -> Iterator[Array]:
    """Answers to the projection of z by one method after another, the cheapest first."""
    clipped = convex_set.clip(z)
    if convex_set.is_box:
        yield clipped
        return
    point = Point(convex_set, clipped)
    plain = convex_set.size == convex_set.n
    is_dense = dense_allowed and (isinstance(convex_set.rows, np.ndarray) or convex_set.is_assumed_convex)
    inside = (point.slack >= -INSIDE * point.terms).all() and all(
        (cone.depth_at(clipped) >= -INSIDE * cone.terms(clipped)).all() for cone in convex_set.cones
    )
    if inside:
        yield clipped
    if plain and not convex_set.cones:
        if is_dense:
            yield from _by_quadratic_programmes(convex_set, z, deadline)
        elif not convex_set.curved and (found := Polyhedron(convex_set).project(z, None, deadline)):
            yield found.x
    elif plain and is_dense and not inside:  # the rows' own projection is the answer, if it is in the cones
        for near in _by_quadratic_programmes(replace(convex_set, cones=()), z, deadline):
            if all((cone.depth_at(near) > INSIDE * cone.terms(near)).all() for cone in convex_set.cones):
                yield near
    scale = max(1.0, largest(z))
    lifted = _nearest_point_problem(replace(convex_set, curved=convex_set.quadratics), z)
    answer = solve_conic(
        lifted, np.append(z, 0.0), np.append(0 * z, 1.0), None, scale, deadline, convex_set.is_polyhedron
    )
    if answer is not None and not answer.is_infeasible:
        yield z + answer.d[:-1]
    if plain and not convex_set.cones and dense_allowed and not is_dense:
        yield from _by_quadratic_programmes(convex_set, z, deadline)
    if convex_set.is_assumed_convex:  # their functions may be undefined at z
        for spread in (1.0, -1.0, 1e-2, 1e2):
            yield clipped + spread * (1 + np.arange(len(z)) / len(z))


def _nearest_point_problem(convex_set: ConvexSet, z: Array) -> ConvexSet:
    """The set with one more variable, which is at least the distance from z in the user's variables."""
    conic, n, size = ConicView(convex_set).set, convex_set.n, convex_set.size
    matrix = sp.csr_array((np.ones(n + 1), np.append(size, np.arange(n)), np.arange(n + 2)))
    matrix = matrix.toarray() if size <= SMALL_WIDTH else matrix
    distance = Cones(ConeKind.SECOND_ORDER, n + 1, matrix, np.append(0.0, -z[:n]))
    lifted = conic.lifted(np.inf, [0 * cone.offset for cone in conic.cones])
    return replace(lifted, n=size + 1, cones=(*lifted.cones, distance))


def _by_quadratic_programmes(convex_set: ConvexSet, target: Array, deadline: float) -> Iterator[Array]:
    """One programme for a polyhedron; Newton's method on the optimality conditions for curved rows."""
    z, hessian = target, np.eye(len(target))
    for _ in range(ROUNDS):
        point = Point(convex_set, z)
        weights = np.ones(point.count) / point.lengths
        lower = np.concatenate([convex_set.lower - z, point.below * weights])
        upper = np.concatenate([convex_set.upper - z, point.above * weights])
        unit = max(float(np.maximum(lower, -upper).max()), norm(z - target))
        if not 0 < unit < np.inf:
            return
        matrix = dense(scale_rows(point.matrix, weights))
        found = solve_qp(
            hessian, (z - target) / unit, matrix, lower / unit, upper / unit, QP_ACCURACY, None, deadline
        )
        if found is None:
            return
        d, multipliers = found
        z = z + unit * d
        on_bound = multipliers[: len(z)]
        z = np.where(on_bound > 0, convex_set.upper, np.where(on_bound < 0, convex_set.lower, z))
        if not convex_set.curved or norm(d) <= SETTLED:
            yield z
            return
        curved = (unit * multipliers[len(z) :] * weights)[point.linear :]
        hessian = np.eye(len(z)) + dense(convex_set.curved_hessian(point.z, np.maximum(curved, 0.0)))


class FlatFace(SparseFace):
    """Its coordinates are the variables."""

    def down(self, d: Array) -> Array:
        return d

    def target_move(self, move: Array, factor: float) -> Array:
        return move

    def hessian(self, product: Operator, t: float) -> Operator:
        return product

    def preconditioned(self, residual: Array, diagonal: Array | None) -> tuple[Array, Array]:
        along = self.tangent(residual)
        return along, along if diagonal is None else self.tangent(along / diagonal)


@dataclass(frozen=True)
class _OnPolyhedron:
    set: ConvexSet
    target: Array
    x: Array
    multipliers: Array

    def face(self) -> FlatFace:
        own = self.set
        held = ((self.multipliers != 0) | (own.row_lower == own.row_upper)).nonzero()[0]
        return FlatFace(own.rows, (own.lower < self.x) & (self.x < own.upper), held)


class Polyhedron:
    """Bounds and sparse rows: a semismooth Newton method on the dual, where x(y) = clip(target − Aᵀy)."""

    def __init__(self, convex_set: ConvexSet) -> None:
        self.set, self.rows = convex_set, sp.csr_array(convex_set.rows)
        self.transposed, self.magnitudes = self.rows.T, abs(self.rows)
        self.equal = convex_set.row_lower == convex_set.row_upper
        self._squares = self.rows.power(2) if are_disjoint(self.rows) else None
        """Of rows that share no variable, whose products are a diagonal."""
        self.is_cheap = not is_tangled(convex_set)

    @cached_property
    def _pairs(self) -> Matrix | None:
        return column_squares(self.rows)

    def duals(self, projection: Projection, t: float) -> Duals:
        return Duals(projection.multipliers / t)

    def _newton(self, x: Array, active: Array, excess: Array, damping: float) -> Array:
        is_free = (x > self.set.lower) & (x < self.set.upper)
        if self._squares is not None:
            return excess / ((self._squares @ is_free.astype(float))[active] + damping)
        if self._pairs is not None:
            gram = (self._pairs @ is_free.astype(float)).reshape(len(self.equal), -1)
            gram = gram if len(active) == len(gram) else gram[np.ix_(active, active)]
            return dense_solver(gram, damping)(excess)
        block = self.rows[active] if len(active) < len(self.equal) else self.rows
        block = sp.csr_array((block.data * is_free[block.indices], block.indices, block.indptr), block.shape)
        return gram_solver(block, damping)(excess)

    def project(
        self, target: Array, guess: Array | None, deadline: float, allowed: Array | float = 0.0
    ) -> Projection | None:
        """Each row may be missed by what is ``allowed``, beyond rounding."""
        lower, upper = self.set.row_lower, self.set.row_upper
        if not len(lower):
            return _OnPolyhedron(self.set, target, self.set.clip(target), lower)
        y, damping = np.zeros(len(lower)) if guess is None else guess, LEAST_DAMPING
        x = self.set.clip(target - self.transposed @ y)
        tolerance = ROW_ACCURACY * (self.magnitudes @ (np.abs(target) + np.abs(x))) + TINY
        least, last = tolerance, np.inf
        for _ in range(ROUNDS):
            values = self.rows @ x
            excess = dual_gradient(values, y, lower, upper)
            if (size := norm(excess)) > 0.5 * last:  # x has the rounding of Aᵀy, and a solve spreads it
                tolerance = least + 4 * EPS * (self.magnitudes @ (np.abs(y) @ self.magnitudes) + largest(x))
            last = size
            if (np.abs(excess) <= tolerance + allowed).all() or monotonic() > deadline + GRACE:
                break
            active = np.flatnonzero((y != 0) | (excess != 0) | self.equal)
            change = np.zeros(len(y))
            change[active] = self._newton(x, active, excess[active], damping)
            sign = np.where(y != 0, np.sign(y), np.sign(excess))
            slopes = (values - np.where(sign > 0, upper, lower))[active]
            for halvings in range(30):
                trial = y + change * 0.25**halvings
                trial[(trial * sign < 0) & ~self.equal] = 0.0
                inner = target - self.transposed @ trial
                moved = self.set.clip(inner)
                gain = float((trial - y)[active] @ slopes)  # the dual's, in differences that keep digits
                if gain > 0 and (moved - x) @ (0.5 * (moved + x) - inner) >= (ARMIJO - 1) * gain:
                    break
            else:
                break
            damping = min(1.0, damping * 4.0**halvings) if halvings else max(LEAST_DAMPING, damping * 0.1)
            y, x = trial, moved
        else:
            return None
        is_met = (np.abs(excess) <= STALLED * tolerance + allowed).all()
        return _OnPolyhedron(self.set, target, x, y) if is_met else None


def dual_gradient(values: Array, y: Array, lower: Array, upper: Array) -> Array:
    """How far each value is past the side that its multiplier presses on, or else past either."""
    return values - np.where(y > 0, upper, np.where(y < 0, lower, np.clip(values, lower, upper)))


def are_disjoint(rows: Matrix) -> bool:
    columns = rows.nonzero()[1] if isinstance(rows, np.ndarray) else rows.indices
    return bool(np.bincount(columns, minlength=1).max() <= 1)


def is_tangled(convex_set: ConvexSet) -> bool:
    """Whether rows that share variables are so many that a projection costs several factorisations."""
    sides = int(np.count_nonzero(convex_set.row_lower < convex_set.row_upper))
    return (len(convex_set.row_lower) > DENSE_GRAM or sides > FEW_SIDES) and not are_disjoint(convex_set.rows)
