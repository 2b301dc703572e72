"""The small moves that take a nearly feasible point into the set."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, any_of, dense, scale_rows
from iarqp_con.cones import EVEN, Cones
from iarqp_con.convex_set import EQUALITY_TOLERANCE, MARGIN, ConvexSet
from iarqp_con.subproblems.backends.dense_qp import solve_qp
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.projection import Polyhedron

FAR_ROW = 1e8  # violations away, past which DAQP is not shown a constraint
MOVE_ACCURACY = 1e-10  # of a correction, relative to the violation that it mends


def shortest_move(
    point: Point, below: Array, above: Array, unit: float, hold: bool, deadline: float
) -> Array | None:
    """The least d, of about ``unit``, with below ≤ matrix @ d ≤ above. ``hold`` keeps the active bounds."""
    lower, upper = point.set.lower - point.z, point.set.upper - point.z
    free = (lower < 0) & (upper > 0) if hold else lower < upper
    if point.count == 1:  # along the row's normal, unless a bound stops that
        normal = dense(point.matrix)[0] * free
        d = normal * (min(max(0.0, below[0]), above[0]) / (normal @ normal))
        if not any_of(~((lower <= d) & (d <= upper))):
            return d
    if not free.any():
        return None
    weights = np.ones(point.count) / point.lengths
    below, above = below * weights / unit, above * weights / unit
    near = ((np.minimum(above, -below) < FAR_ROW) | (not hold)).nonzero()[0]
    matrix, d = dense(scale_rows(point.matrix, weights)[near])[:, free], np.zeros(len(free))
    limits = np.append(lower[free] / unit, below[near]), np.append(upper[free] / unit, above[near])
    found = solve_qp(np.eye(matrix.shape[1]), d[free], matrix, *limits, MOVE_ACCURACY, None, deadline)
    if found is None:
        return None
    d[free] = found[0] * unit
    return d


def sparse_move(point: Point, sides: Array, allowed: Array, deadline: float) -> Array | None:
    """The same on a large set, as a projection. A row may miss its two ``sides`` by what is ``allowed``."""
    own, weights = point.set, np.ones(point.count) / point.lengths
    rows, bounds = scale_rows(sp.csr_array(point.matrix), weights), (own.lower - point.z, own.upper - point.z)
    moves = Polyhedron(ConvexSet(own.size, *bounds, rows, *(sides * weights)))
    found = moves.project(np.zeros(own.size), None, deadline, allowed * weights)
    return None if found is None else found.x


def cone_shortfall(
    cones: tuple[Cones, ...], z: Array, interior: Callable[[], Array] | None, is_flat: bool
) -> float:
    """Zero if the cones hold; otherwise the share of the way to the interior point, or 1 without one.

    A piece holds if it has a margin, as it stands or evened out. Only in a set that ``is_flat`` may a piece
    without slack miss, and then by the tolerance of equalities in its own scale.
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
        inner, depth = interior(), cone.depth_at(z)
        own = depth if even is cone else even.depth_at(z)
        shares = _shares(cone, z, depth, inner, margin)
        if even is not cone:
            shares = np.fmin(shares, _shares(even, z, own, inner, margin))
        if is_flat:
            lacks_slack = cone.depth_at(inner) <= 4 * margin * cone.terms(inner)
            holds |= lacks_slack & (own >= -5 * EQUALITY_TOLERANCE * even.terms(z))
            shares = np.where(lacks_slack, _shares(even, z, own, inner, -0.5 * EQUALITY_TOLERANCE), shares)
        share = max(share, float(np.where(shares > 0, shares, 1.0).max(initial=0.0, where=~holds)))
    return share


def _has_margin(cone: Cones, z: Array, margin: float) -> Array:
    return cone.shape.clears(cone.slack(z).reshape(-1, cone.size), margin * cone.terms(z))


def _shares(cone: Cones, z: Array, depth: Array, inner: Array, margin: float) -> Array:
    """The share of the way to ``inner`` that gives each piece twice the margin, since depth is concave."""
    terms, deep = cone.terms(z), cone.depth_at(inner)
    wanted = 2 * margin * terms + EPS * np.maximum(terms, cone.terms(inner)) - depth
    return np.where(deep > depth, wanted / (deep - depth), 1.0)
