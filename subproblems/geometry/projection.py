"""Projections onto the set. They are accurate to a solver's tolerance; ``Feasibility`` finishes them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from iarqp_con.arrays import Array, dense, norm, scale_rows
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Quadratics
from iarqp_con.subproblems.backends.dense_qp import solve_qp
from iarqp_con.subproblems.backends.factors import gram_solver
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import ConicView
from iarqp_con.tolerances import TINY

INSIDE = 1e-13  # a point that misses by this, relative to the terms, needs a correction and no projection
QP_ACCURACY, SETTLED = 1e-11, 1e-9  # of one programme, and Newton's last move, relative to the distance
ROW_ACCURACY = 1e-14  # of the rows after a sparse projection, relative to their terms
LEAST_DAMPING = 1e-12  # on the products of unit rows, against dependent ones


def nearest_points(convex_set: ConvexSet, z: Array, dense_allowed: bool, deadline: float) -> Iterator[Array]:
    """Answers to the projection of z by one method after another, the cheapest first."""
    clipped = np.minimum(np.maximum(z, convex_set.lower), convex_set.upper)
    if convex_set.is_box:
        yield clipped
        return
    point = Point(convex_set, clipped)
    plain = convex_set.size == convex_set.n
    is_dense = dense_allowed and (isinstance(convex_set.rows, np.ndarray) or convex_set.is_assumed_convex)
    inside = (np.minimum(point.above, -point.below) >= -INSIDE * point.terms).all() and all(
        (cone.depth(cone.slack(clipped)) >= -INSIDE * cone.terms(clipped)).all() for cone in convex_set.cones
    )
    if inside:
        yield clipped
    if plain and not convex_set.cones:
        if is_dense:
            yield from _by_quadratic_programmes(convex_set, z, deadline)
        elif (projector := cheap_projector(convex_set)) and (near := projector(z)) is not None:
            yield near
    scale = max(1.0, float(np.abs(z).max(initial=0.0)))
    lifted = _nearest_point_problem(replace(convex_set, curved=convex_set.quadratics), z)
    answer = solve_conic(lifted, np.append(z, 0.0), np.append(0 * z, 1.0), None, scale, deadline)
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
    matrix = sp.vstack([sp.eye_array(1, size + 1, k=size), sp.eye_array(n, size + 1)], format="csr")
    distance = Cones(ConeKind.SECOND_ORDER, n + 1, matrix, np.append(0.0, -z[:n]))
    lifted = conic.lifted(np.inf, [0 * cone.offset for cone in conic.cones])
    return replace(lifted, n=size + 1, cones=(*lifted.cones, distance))


def _by_quadratic_programmes(convex_set: ConvexSet, target: Array, deadline: float) -> Iterator[Array]:
    """One programme for a polyhedron; Newton's method on the optimality conditions for curved rows."""
    z, hessian = target, np.eye(len(target))
    for _ in range(60):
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


class BoxProjector:
    """Projects onto the bounds. Its subclasses take one more kind of constraint each."""

    def __init__(self, convex_set: ConvexSet) -> None:
        self.set = convex_set

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.set.lower), self.set.upper)

    def __call__(self, z: Array) -> Array | None:
        return self.clip(z)


class BallProjector(BoxProjector):
    """Bounds and one ellipsoid with axes along the variables: a search for its multiplier."""

    def __init__(self, convex_set: ConvexSet, ball: Quadratics) -> None:
        super().__init__(convex_set)
        self.ball = ball
        origin = np.zeros(convex_set.size)
        self.weights = ball.hessian(origin, np.ones(1)).diagonal()
        self.slope = dense(ball.jacobian(origin))[0]

    def __call__(self, z: Array) -> Array | None:
        def moved(multiplier: float) -> Array:
            return self.clip((z - multiplier * self.slope) / (1 + multiplier * self.weights))

        def excess(multiplier: float) -> float:
            return float(self.ball.values(moved(multiplier))[0])

        if excess(0.0) <= 0:
            return moved(0.0)
        high = next((m for m in 1e4 ** np.arange(10) / self.weights.max() if excess(m) <= 0), None)
        return None if high is None else moved(brentq(excess, 0.0, high, xtol=TINY, disp=False))


class RowProjector(BoxProjector):
    """Bounds and sparse rows: a semismooth Newton method on the dual, where z(y) = clip(target − Aᵀy)."""

    def __init__(self, convex_set: ConvexSet) -> None:
        super().__init__(convex_set)
        self.rows = sp.csr_array(convex_set.rows)
        self.transposed = self.rows.T
        self.equal = convex_set.row_lower == convex_set.row_upper
        self.magnitudes = abs(self.rows)
        self._squares = self.rows.power(2) if np.bincount(self.rows.indices, minlength=1).max() <= 1 else None
        """Of rows that share no variable, whose products are a diagonal."""

    def _newton(self, z: Array, active: Array, excess: Array, damping: float) -> Array:
        is_free = (z > self.set.lower) & (z < self.set.upper)
        if self._squares is not None:
            return excess / ((self._squares @ is_free.astype(float))[active] + damping)
        block = self.rows[active] if len(active) < len(self.equal) else self.rows
        block = sp.csr_array((block.data * is_free[block.indices], block.indices, block.indptr), block.shape)
        return gram_solver(block, damping)(excess)

    def __call__(self, target: Array) -> Array | None:
        lower, upper = self.set.row_lower, self.set.row_upper
        y, z = np.zeros(len(lower)), self.clip(target)
        tolerance = ROW_ACCURACY * (self.magnitudes @ np.abs(target)) + TINY
        damping = LEAST_DAMPING
        for _ in range(60):
            values = self.rows @ z
            excess = values - np.where(y > 0, upper, np.where(y < 0, lower, np.clip(values, lower, upper)))
            if (np.abs(excess) <= tolerance).all():
                return z
            active = np.flatnonzero((y != 0) | (excess != 0) | self.equal)
            change = np.zeros(len(y))
            change[active] = self._newton(z, active, excess[active], damping)
            sign = np.where(y != 0, np.sign(y), np.sign(excess))
            side = np.where(sign > 0, upper, lower)[active]
            for halvings in range(30):
                trial = y + change
                trial[(trial * sign < 0) & ~self.equal] = 0.0
                inner = target - self.transposed @ trial
                moved = self.clip(inner)
                # The dual's gain, written as differences so that it keeps its digits.
                gain = float((trial - y)[active] @ (values[active] - side))
                if gain > 0 and (moved - z) @ (0.5 * (moved + z) - inner) >= -0.9 * gain:
                    damping = (
                        max(LEAST_DAMPING, damping * 0.1)
                        if not halvings
                        else min(1.0, damping * 4.0**halvings)
                    )
                    break
                change *= 0.25
            else:
                return z if (np.abs(excess) <= 1e3 * tolerance).all() else None
            y, z = trial, moved
        return None


def cheap_projector(convex_set: ConvexSet) -> BoxProjector | None:
    """A projector that needs no general solver, if the set has one."""
    if convex_set.cones or convex_set.size > convex_set.n:
        return None
    if not convex_set.curved:
        return RowProjector(convex_set) if len(convex_set.row_lower) else BoxProjector(convex_set)
    ball = convex_set.curved[0]
    if len(convex_set.row_lower) or convex_set.curved_count > 1 or not isinstance(ball, Quadratics):
        return None
    return BallProjector(convex_set, ball) if (ball.factor != 0).sum(axis=1).max() <= 1 else None
