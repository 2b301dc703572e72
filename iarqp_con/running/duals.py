"""The multipliers of the set as it was given, with NaN for those that cannot be known."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from iarqp_con.arrays import Array, any_of, largest
from iarqp_con.convex_set import Multipliers
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate

NEARLY_ACTIVE = 1e-6  # a bound this near, relative to x, gets a multiplier
UNMOVED = 1e-8  # a share of a random change in the multipliers that is the error of projecting it


def multipliers_of(feasibility: Feasibility, here: Candidate, is_differenced: bool) -> Multipliers:
    """Differences stay in the set, so they know nothing of the slope across its equalities."""
    point, left, restore = here.point, here.left.vector, feasibility.working.restore
    slack = np.where(left > 0, point.z - point.set.lower, point.set.upper - point.z)
    bounds = -left * (slack <= NEARLY_ACTIVE * point.scale)
    found = restore(here.duals, bounds)
    if not is_differenced or (change := _unseen_change(feasibility, point)) is None:
        return found
    change *= 4 * (1 + max(largest(bounds), largest(here.duals.rows)))
    rows, cones, count = here.duals.rows, here.duals.cones, point.count
    others = [restore(Duals(rows + d[:count], cones), bounds + d[count:]) for d in (change, -change)]

    def agreed(first: Array, up: Array, down: Array) -> Array:
        return np.where(np.maximum(abs(up - first), abs(down - first)) <= UNMOVED * abs(first), first, np.nan)

    parts = ((one.bounds, one.rows, one.curved, *one.cones) for one in (found, *others))
    bounds, rows, curved, *rest = map(agreed, *parts)
    return Multipliers(bounds, rows, curved, tuple(rest))


def _unseen_change(feasibility: Feasibility, point: Point) -> Array | None:
    """Generic multipliers of the rows, then bounds, with no slack. The auxiliary cost is known."""
    is_tight, n = point.set.lower == point.set.upper, point.set.n
    if point.count:
        is_tight = np.concatenate([feasibility.hull().rows, feasibility.hull().bounds])
    if not any_of(is_tight):
        return None
    change = is_tight * (1.5 + 0.5 * np.cos(np.arange(is_tight.size) ** 2.0))
    if point.set.size > n:
        normals = sp.vstack([sp.csr_array(point.matrix), sp.eye_array(point.set.size)], format="csr")
        auxiliary = normals[np.flatnonzero(is_tight)][:, n:]
        change[is_tight] -= auxiliary @ lsqr(auxiliary, change[is_tight], atol=0.0, btol=0.0)[0]
        change[abs(change) < UNMOVED] = 0.0
    return change
