"""The small moves that take a nearly feasible point into the set."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, dense, scale_rows
from iarqp_con.cones import Cones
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
    if not free.any():
        return None
    weights = np.broadcast_to(1 / point.lengths, below.shape)
    below, above = below * weights / unit, above * weights / unit
    near = np.flatnonzero((np.minimum(above, -below) < FAR_ROW) | (not hold))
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
        answer = solve_conic(local, zero, zero, sp.eye_array(len(zero)), deadline=deadline)
        if answer is None or answer.is_infeasible:
            return None
        d[free] = answer.d
    return d * unit


def cone_shortfall(cones: tuple[Cones, ...], z: Array, interior: Callable[[], Array] | None) -> float:
    """Zero if the cones hold; otherwise the share of the way to the interior point, or 1 without one."""
    share = 0.0
    for cone in cones:
        terms, margin = cone.terms(z), MARGIN * cone.size**0.5
        depth, needed = cone.depth(cone.slack(z)), margin * terms
        if (depth >= needed).all():
            continue
        if interior is None:
            return 1.0
        inner = interior()
        deep, terms = cone.depth(cone.slack(inner)), np.maximum(terms, cone.terms(inner))
        roomy = deep > 4 * margin * terms
        failing = depth < np.where(roomy, needed, -5 * EQUALITY_TOLERANCE * terms)
        wanted = np.where(roomy, 2 * needed + EPS * terms, -EQUALITY_TOLERANCE * terms) - depth
        shares = np.where(deep > depth, wanted / (deep - depth), 1.0)
        share = max(share, float(shares.max(initial=0.0, where=failing)))
    return share
