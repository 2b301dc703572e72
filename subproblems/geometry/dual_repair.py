"""Turns a solver's multipliers into ones that a proof can use.

They must lie in the dual cones, and leave no residual on an auxiliary variable that could move without limit.
"""

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, row_norms, scale_rows, stack
from iarqp_con.cones import Balance, Cones
from iarqp_con.convex_set import ConvexSet, homogeneous
from iarqp_con.subproblems.backends.factors import gram_solver
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.first_order import auxiliary_gain, residual
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.tolerances import TINY_ROOT

DAMPING = 1e-14  # on the products of unit rows, against dependent ones


def repair(point: Point, gradient: Array, duals: Duals, deadline: float) -> Duals:
    """Cancels the residual by least squares, then returns to the dual cones along a direction with none."""
    duals = into_cones(point, duals)
    left = residual(point, gradient, duals)
    if auxiliary_gain(point, left, proved=True) <= auxiliary_gain(point, left, proved=False):
        return duals
    duals = _cancel(point, gradient, duals)
    sides = _one_sided(point)
    depths = [c.depth(dual, dual=True).min() for c, dual in zip(point.set.cones, duals.cones, strict=True)]
    missing = -min([0.0, *depths, float((duals.rows * sides).min(initial=0.0))])
    inner = _inner_duals(point, sides, deadline) if missing else None
    if inner is not None:
        direction, cost_weight = inner
        share = 2 * missing
        total = 1 + share * cost_weight
        cones = tuple((y + share * d) / total for y, d in zip(duals.cones, direction.cones, strict=True))
        duals = _cancel(point, gradient, Duals((duals.rows + share * direction.rows) / total, cones))
    return into_cones(point, duals)


def _one_sided(point: Point) -> Array:
    """The sign that each row's multiplier must have, or 0 if it is free."""
    return np.isinf(point.below).astype(float) - np.isinf(point.above)


def into_cones(point: Point, duals: Duals) -> Duals:
    rows = point.signed(duals.rows)
    cones = []
    for cone, dual in zip(point.set.cones, duals.cones, strict=True):
        even = dual_balance(cone, point)
        own = even.carry(dual)
        lift = np.maximum(2 * EPS * cone.norms(own) - cone.depth(own, dual=True), 0.0)
        cones.append(dual + even.restore(cone.axis(lift)))
    return Duals(rows, tuple(cones))


def dual_balance(cone: Cones, point: Point, moves: Array | None = None) -> Balance:
    """A sum of two entries keeps no digit of the smaller, so a symmetric cone's dual is judged as it is."""
    if cone.shape.is_symmetric:
        return Balance(cone, cone, None)
    return cone.balance(point.z, point.extents(point.scale) if moves is None else moves)


def least_norm(rows: Matrix, target: Array) -> Array:
    """The shortest d with rows @ d = target, for rows of length 1. A second solve takes the damping back."""
    solve = gram_solver(rows, DAMPING)
    d = rows.T @ solve(target)
    return d + rows.T @ solve(target - rows @ d)


def _cancel(point: Point, gradient: Array, duals: Duals) -> Duals:
    """The least change that removes each auxiliary residual that no bound stops."""
    convex_set, n = point.set, point.set.n
    effect = stack([point.matrix, *(-cone.matrix for cone in convex_set.cones)])[:, n:].T
    weights = 1 / np.maximum(row_norms(effect), TINY_ROOT)
    vector = residual(point, gradient, duals).vector[n:]
    stopped = np.isfinite(np.where(vector > 0, convex_set.lower[n:], convex_set.upper[n:]))
    rows, *cones = convex_set.split(least_norm(scale_rows(effect, weights), -vector * ~stopped * weights))
    return Duals(duals.rows + rows, tuple(y + d for y, d in zip(duals.cones, cones, strict=True)))


def _inner_duals(point: Point, sides: Array, deadline: float) -> tuple[Duals, float] | None:
    """Multipliers of depth one or more, whose auxiliary residual is a multiple of the cost; and that factor.

    They come from the dual of a search for a ray along which only auxiliary variables move, at no cost.
    Each constraint is loosened by one, which makes the multipliers the least such. Any larger would do too,
    and an interior method drifts toward infinite ones.
    """
    convex_set, n = point.set, point.set.n
    rows, width = point.matrix[:, n:], convex_set.size - n
    touched = row_norms(rows) > 0
    sides, cost = sides * touched, convex_set.auxiliary_cost
    rays = ConvexSet(
        width,
        homogeneous(convex_set.lower[n:]),
        homogeneous(convex_set.upper[n:]),
        stack([rows, cost[None, :]]),
        np.append(np.where(touched, homogeneous(point.below) - abs(sides), -np.inf), -np.inf),
        np.append(
            np.where(touched, homogeneous(point.above) + abs(sides), np.inf), 1.0 if cost.any() else np.inf
        ),
        cones=tuple(c.mapped(c.matrix[:, n:], c.axis()) for c in convex_set.cones),
    )
    slope = rows.T @ sides - sum((cone.matrix.T @ cone.axis() for cone in rays.cones), np.zeros(width))
    answer = solve_conic(rays, np.zeros(width), slope, deadline=deadline)
    if answer is None or answer.is_infeasible:
        return None
    cones = tuple(dual + cone.axis() for cone, dual in zip(rays.cones, answer.duals.cones, strict=True))
    return Duals(answer.duals.rows[:-1] + sides, cones), float(answer.duals.rows[-1])
