"""The small moves that take a nearly feasible point into the set."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, any_of, dense, scale_rows
from iarqp_con.cones import EVEN, Cones
from iarqp_con.convex_set import EQUALITY_TOLERANCE, MARGIN, ConvexSet
from iarqp_con.subproblems.backends.dense_qp import solve_qp
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.point import Point

FAR_ROW, FAR_SIDE = 1e8, 1e6  # violations away, past which DAQP and Clarabel are not shown a constraint
MOVE_ACCURACY = 1e-10  # of a correction, relative to the violation that it mends


def shortest_move(
    point: Point, below: Array, above: Array, unit: float, hold: bool, is_dense: bool, deadline: float
) -> Array | None:
    """The least d, of about ``unit``, with below ≤ matrix @ d ≤ above. ``hold`` keeps the active bounds."""
    lower, upper = point.set.lower - point.z, point.set.upper - point.z
    free = (lower < 0) & (upper > 0) if hold else lower < upper
    if is_dense and point.count == 1:  # along the row's normal, unless a bound stops that
        normal = dense(point.matrix)[0] * free
        d = normal * (min(max(0.0, below[0]), above[0]) / (normal @ normal))
        if not any_of(~((lower <= d) & (d <= upper))):
            return d
    if not free.any():
        return None
    weights = np.ones(point.count) / point.lengths
    below, above = below * weights / unit, above * weights / unit
    near = ((np.minimum(above, -below) < FAR_ROW) | (not hold)).nonzero()[0]
    matrix, below, above = scale_rows(point.matrix, weights)[near], below[near], above[near]
    lower, upper, d = lower[free] / unit, upper[free] / unit, np.zeros(len(free))
    zero = np.zeros(len(lower))
    if is_dense:
        limits = np.concatenate([lower, below]), np.concatenate([upper, above])
        found = solve_qp(
            np.eye(len(zero)), zero, dense(matrix)[:, free], *limits, MOVE_ACCURACY, None, deadline
        )
        if found is None:
            return None
        d[free] = found[0]
    else:
        sides = [
            np.where(np.abs(side) > FAR_SIDE, side * np.inf, side) for side in (lower, upper, below, above)
        ]
        local = ConvexSet(len(zero), sides[0], sides[1], sp.csr_array(matrix)[:, free], sides[2], sides[3])
        answer = solve_conic(local, zero, zero, sp.eye_array(len(zero)), deadline=deadline, is_direct=True)
        if answer is None or answer.is_infeasible:
            return None
        d[free] = answer.d
    return d * unit


def cone_shortfall(
    cones: tuple[Cones, ...], z: Array, interior: Callable[[], Array] | None, is_flat: bool
) -> float:
    """Zero if the cones hold; otherwise the share of the way to the interior point, or 1 without one.

    A piece holds if it has a margin, as it stands or evened out. Only in a set that ``is_flat`` may a piece
    without room miss, and then by the tolerance of equalities in its own scale.
    """
    share = 0.0
    for cone in cones:
        margin = MARGIN * cone.size**0.5
        if (holds := _has_margin(cone, z, margin)).all():
            continue
        even = cone.balance(z, even=0 if is_flat else EVEN).cones
        if even is not cone and (holds := holds | _has_margin(even, z, margin)).all():
            continue
        if interior is None:
            return 1.0
        inner, depth = interior(), cone.depth(cone.slack(z))
        own = depth if even is cone else even.depth(even.slack(z))
        shares = _shares(cone, z, depth, inner, margin)
        if even is not cone:
            shares = np.fmin(shares, _shares(even, z, own, inner, margin))
        if is_flat:
            lacks_room = cone.depth(cone.slack(inner)) <= 4 * margin * cone.terms(inner)
            holds |= lacks_room & (own >= -5 * EQUALITY_TOLERANCE * even.terms(z))
            shares = np.where(lacks_room, _shares(even, z, own, inner, -0.5 * EQUALITY_TOLERANCE), shares)
        share = max(share, float(np.where(shares > 0, shares, 1.0).max(initial=0.0, where=~holds)))
    return share


def _has_margin(cone: Cones, z: Array, margin: float) -> Array:
    return cone.shape.clears(cone.slack(z).reshape(-1, cone.size), margin * cone.terms(z))


def _shares(cone: Cones, z: Array, depth: Array, inner: Array, margin: float) -> Array:
    """The share of the way to ``inner`` that gives each piece twice the margin, since depth is concave."""
    terms, deep = cone.terms(z), cone.depth(cone.slack(inner))
    wanted = 2 * margin * terms + EPS * np.maximum(terms, cone.terms(inner)) - depth
    return np.where(deep > depth, wanted / (deep - depth), 1.0)
