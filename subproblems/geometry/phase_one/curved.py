"""Curved constraints and cones in any scale: a point deep inside them all, or multipliers that show none is.

Each round evens the cones out at the last point, measures every constraint and variable in its own unit, and
maximises the least depth. A point that is still far from the set moves by orders of magnitude in a round.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, dense, row_norms, scale_columns, scale_rows, stack
from iarqp_con.cones import Cones
from iarqp_con.convex_set import ConvexSet, widen
from iarqp_con.subproblems.geometry.conic_move import piece_units, solve_conic
from iarqp_con.subproblems.geometry.point import Point, reach_within
from iarqp_con.subproblems.geometry.working_set import Balancing, ConicView, Duals
from iarqp_con.tolerances import TINY, TINY_ROOT

DEEP_ENOUGH = 0.1  # the depth asked for, in each constraint's unit
PULL = 1e-7  # toward the last point, relative to the depth's slope: a round moves up to some thousand units
DECIDED = 1e-5  # a depth of either sign that is clearly not zero, in each constraint's unit
ZOOM = 1e-4  # the factor by which the units shrink while the depth is not that clear
ZOOMS = 3
SMALLER = 1e-2  # a variable this small, relative to its unit, may need a smaller one
ROUNDS = 40  # enough to cross 1e100


@dataclass(frozen=True)
class Depth:
    z: Array
    units: Array
    depth: float
    """The least depth at z, in the constraints' units, at the variables' own sizes."""
    duals: Duals
    flattest: float
    """The least |depth| so far after a short move, whose multipliers show that no point is much deeper."""


def deepening(convex_set: ConvexSet, z: Array, sizes: Array, deadline: float) -> Iterator[Depth]:
    """From a z that meets the bounds and rows. It ends once the depth's sign is clear, or never will be."""
    view, weights = ConicView(convex_set), None
    zoom, shrinks, zooms, flattest = 1.0, 0, 0, np.inf
    for _ in range(ROUNDS):
        point = Point(view.set, z)
        if monotonic() > deadline or not np.isfinite(point.above[point.linear :]).all():
            return
        units = np.minimum(np.maximum(np.maximum(sizes, np.abs(z)), _needed(point)), point.spans) * zoom
        if (found := _deepen(point, units, weights, deadline)) is None:
            return
        d, depth, duals = found
        while not np.isfinite(view.set.curved_values(z + d)).all() and d.any():
            d = np.where(np.abs(d) > DECIDED * units, 0.25 * d, 0.0)
        z, weights = convex_set.clip(z + d), duals.rows[point.linear :]
        stride = float(np.abs(d / units).max())
        has_settled = stride <= (DECIDED if view.set.curved else 1.0)
        flattest = min(flattest, abs(depth) * zoom) if has_settled else flattest
        yield Depth(z, units, depth * zoom, view.restore(duals), flattest)
        is_smaller = (np.abs(z) < SMALLER * sizes) & (z != 0)
        if not has_settled:
            sizes, zoom = np.maximum(sizes, np.abs(d)), min(1.0, zoom * max(stride, 1.0))
        elif depth < -DECIDED and ((in_cones := _cone_units(point, units)) * SMALLER > units / zoom).any():
            sizes = np.maximum(sizes, in_cones)
        elif abs(depth) > DECIDED or zooms == ZOOMS:
            return
        elif is_smaller.any() and shrinks < ZOOMS:  # a unit that is too large makes any depth look small
            sizes, shrinks = np.where(is_smaller, ZOOM * sizes, sizes), shrinks + 1
        else:
            zoom, zooms = ZOOM * zoom, zooms + 1


def inside_nearby(point: Point, sizes: Array, deadline: float) -> Array | None:
    """One round, in the units that the cones' slacks give, which a far origin does not inflate."""
    units = np.minimum(np.maximum(sizes, np.abs(point.z)), point.spans)
    in_cones = _cone_units(point, 0.0 * units)
    if not (is_in_cone := in_cones > 0).any():
        return None
    share = min(1.0, float((in_cones / units)[is_in_cone].max()))
    found = _deepen(point, np.where(is_in_cone, in_cones, share * units), None, deadline)
    return None if found is None else point.z + found[0]


def _cone_units(point: Point, units: Array) -> Array:
    """The least move of each variable that changes a cone's slack by its size, or zero if it is in none."""
    least = np.full(len(units), np.inf)
    for balance in point.balances(units, even=2):
        cone = balance.cones
        least = np.minimum(least, reach_within(cone, cone.norms(cone.slack(point.z))))
    return np.where(least < 1 / TINY_ROOT, np.minimum(least, point.spans), 0.0)


def _needed(point: Point) -> Array | float:
    """How far each variable would have to move, alone, to mend a smooth constraint that is broken."""
    broken = point.linear + np.flatnonzero(point.above[point.linear :] < 0)
    if not len(broken):
        return 0.0
    shares = scale_rows(sp.csr_array(point.magnitudes[broken]), -1 / point.above[broken])
    rates = dense(shares.max(axis=0)).ravel()
    return np.where(rates > 0, np.minimum(1 / rates, np.maximum(np.abs(point.z), 1.0) / ZOOM**ZOOMS), 0.0)


def _deepen(
    point: Point, units: Array, weights: Array | None, deadline: float
) -> tuple[Array, float, Duals] | None:
    """The move, its depth, and the multipliers. Smooth constraints enter as in Newton's method."""
    even, z = Balancing(point.set, point.balances(units, even=2)), point.z
    moves = units * (point.set.lower < point.set.upper)
    columns = [-cone.axis(_piece_units(cone, moves, z)) for cone in even.set.cones]
    lifted = even.set.lifted(DEEP_ENOUGH, columns)
    hessian = sp.diags_array(PULL / units**2, format="csr")
    if point.set.curved:
        tangents, slack = sp.csr_array(point.matrix[point.linear :]), point.above[point.linear :]
        rates = np.maximum(row_norms(scale_columns(tangents, moves)), np.abs(slack))
        lifted = replace(
            lifted,
            rows=stack([lifted.rows, widen(tangents, rates)]),
            row_lower=np.append(lifted.row_lower, np.full(len(slack), -np.inf)),
            row_upper=np.append(lifted.row_upper, slack + tangents @ z),
        )
        if weights is None or not weights.any():
            weights = (slack <= 0) / np.where(rates > 0, rates, 1.0)
        weights = np.maximum(weights, 0.0)
        hessian = hessian + sp.csr_array(point.set.curved_hessian(z, weights / max(weights @ rates, PULL)))
    hessian.resize((lifted.size,) * 2)
    answer = solve_conic(
        lifted, np.append(z, 0.0), np.append(0 * z, -1.0), hessian, np.append(units, 1.0), deadline
    )
    if answer is None or answer.is_infeasible or answer.duals.bounds is None:
        return None
    duals = replace(answer.duals, bounds=answer.duals.bounds[:-1])
    return answer.d[:-1], float(answer.d[-1]), even.restore(duals)


def _piece_units(cone: Cones, moves: Array, z: Array) -> Array:
    return np.maximum(piece_units(cone, moves, z), -cone.depth_at(z))


def remoteness(point: Point, inner: Array) -> float:
    """The most that the way to ``inner`` changes a piece of a cone, over the least depth that one has there.

    Each is relative to the piece's size, evened out.
    """
    change, depth = 0.0, np.inf
    for balance in point.balances(np.zeros(len(inner)), even=2):
        cone = balance.cones
        depths = cone.depth_at(inner)
        sizes = np.maximum(np.maximum(cone.norms(cone.slack(point.z)), depths), TINY)
        change = max(change, float((cone.norms(cone.matrix @ (inner - point.z)) / sizes).max()))
        depth = min(depth, float((depths / sizes).min()))
    return change / depth if depth > 0 else np.inf
