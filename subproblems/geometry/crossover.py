"""Finishes an interior-point answer: Newton's method on the face that it is near.

The answer and its multipliers have about half the digits that a proof needs. On the right face they get all.
"""

from collections.abc import Callable

import numpy as np

from iarqp_con.arrays import EPS, Array, dense, norm, row_norms
from iarqp_con.convex_set import MARGIN
from iarqp_con.subproblems.geometry.dual_repair import into_cones
from iarqp_con.subproblems.geometry.first_order import residual
from iarqp_con.subproblems.geometry.kkt import KKT, ActiveSet, pressed_cones
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Balancing, Duals
from iarqp_con.tolerances import TINY

Objective = Callable[[Array], tuple[Array, Array]]
"""The gradient at z, and the dense Hessian over the leading variables."""

CANCELLED = 1e-15  # the residual, relative to the gradient, at which Newton's method has all the digits
ROUNDS, EARLY = 15, 4
GROWTH, CONTRACTION = 10.0, 0.7  # the most residual, relative to the last: in the early rounds, and later


def newton_on_face(
    point: Point, duals: Duals, objective: Objective, margin: float = 2 * MARGIN, length: float = 0.0
) -> tuple[Array, Duals] | None:
    """A stationary point of the face, ``margin`` inside it, and valid multipliers. The caller judges both.

    None if the objective is not convex on the face. ``length`` is that of a move, if it is known.
    """
    extents = point.extents(length or point.scale)
    even = Balancing(point.set, point.balances(extents))
    convex_set, duals = even.set, even.carry(duals)
    point, gradient = Point(convex_set, point.z) if even.is_needed else point, objective(point.z)[0]
    bounds, sides = _pressed_sides(point, gradient, duals, extents)
    free, rows, counts = bounds == 0, sides.nonzero()[0], pressed_cones(point, gradient, duals, extents)
    z, last = np.where(bounds > 0, convex_set.upper, np.where(free, point.z, convex_set.lower)), np.inf
    for attempt in range(ROUNDS):
        point, (gradient, hessian) = Point(convex_set, z), objective(z)
        slacks, limits = _within_margins(point, sides, margin)
        active = ActiveSet(point, duals, free, rows, counts, slacks)
        slope = max(norm(gradient * extents), TINY)
        normals, multipliers = dense(active.normals), active.multipliers
        force = -(gradient + multipliers @ normals)
        change = np.concatenate(
            [limits[rows], *(across @ slacks[i][part] for i, part, across, _ in active.pieces)]
        )
        try:
            system = KKT(active.lagrangian(hessian), normals, free, extents, convex_set.n, slope)
        except np.linalg.LinAlgError:
            break
        (d, y), error = system.solve(force, change), system.error(force, change)
        if (
            not np.isfinite(error + norm(d) + norm(y))
            or error > (CONTRACTION if attempt >= EARLY else GROWTH) * last
        ):
            break
        z, duals, last = z + d, active.as_duals(multipliers + y), error
        if error <= CANCELLED * slope / system.unit:
            break
    if last == np.inf:
        return None
    z = np.where((np.abs(z) <= EPS * extents) & free, 0.0, z)
    return z, even.restore(into_cones(Point(convex_set, z), duals))


def _pressed_sides(point: Point, gradient: Array, duals: Duals, extents: Array) -> tuple[Array, Array]:
    """For bounds and rows, 1 or −1 where the multiplier of the upper or lower side outweighs its slack."""
    convex_set, rate = point.set, 1 / max(norm(gradient * extents), TINY)
    pushed = point.z - rate * extents**2 * residual(point, gradient, duals).vector
    bounds = np.where(pushed > convex_set.upper, 1, -1 * (pushed < convex_set.lower))
    bounds[convex_set.lower == convex_set.upper] = 1
    pull = rate * duals.rows * row_norms(point.matrix * extents) ** 2
    rows = ((pull > 0) & (point.above < pull)).astype(int) - ((pull < 0) & (point.below > pull))
    rows[point.below == point.above] = 1
    return bounds, rows


def _within_margins(point: Point, sides: Array, margin: float) -> tuple[list[Array], Array]:
    """The cones' slacks, and how far each row is from its side, if all must keep this margin."""
    z, spare = point.z, np.minimum(margin * point.terms, (point.above - point.below) / 2)
    slacks = [c.slack(z) - c.axis(margin * c.size**0.5 * c.terms(z)) for c in point.set.cones]
    return slacks, np.where(sides > 0, point.above - spare, point.below + spare)
