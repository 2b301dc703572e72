"""The multipliers of the set as it was given, with NaN for those that cannot be known."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from iarqp_con.arrays import Array
from iarqp_con.convex_set import Multipliers
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.steps.candidate import Candidate

ACTIVE = 1e-6  # a bound this near, relative to x, gets a multiplier
UNMOVED = 1e-8  # a share of a random change in the multipliers that is the error of projecting it


def multipliers_of(feasibility: Feasibility, here: Candidate, is_differenced: bool) -> Multipliers:
    """Differences stay in the set, so they know nothing of the slope across its equalities."""
    point, left, restore = here.point, here.left.vector, feasibility.working.restore
    room = np.where(left > 0, point.z - point.set.lower, point.set.upper - point.z)
    bounds = -left * (room <= ACTIVE * point.scale)
    found = restore(here.duals, bounds)
    if not is_differenced:
        return found
    size = 4 * (1 + max(abs(bounds).max(), abs(here.duals.rows).max(initial=0.0)))
    row_change, bound_change = (size * change for change in _unseen_change(feasibility, point))
    others = [
        restore(replace(here.duals, rows=here.duals.rows + sign * row_change), bounds + sign * bound_change)
        for sign in (1, -1)
    ]

    def agreed(first: Array, *rest: Array) -> Array:
        return np.where(np.isclose(first, rest, UNMOVED, 0.0).all(axis=0), first, np.nan)

    parts = zip(*((one.bounds, one.rows, one.curved, *one.cones) for one in (found, *others)), strict=True)
    bounds, rows, curved, *cones = (agreed(*versions) for versions in parts)
    return Multipliers(bounds, rows, curved, tuple(cones))


def _unseen_change(feasibility: Feasibility, point: Point) -> tuple[Array, Array]:
    """Random multipliers of the rows and bounds that have no room. The auxiliary variables' cost is known."""
    room, n = feasibility.room(), point.set.n
    is_tight = np.append(room.rows, room.bounds)
    change = is_tight * np.random.default_rng(0).uniform(1, 2, len(is_tight))
    if point.set.size > n and is_tight.any():
        normals = sp.vstack([sp.csr_array(point.matrix), sp.eye_array(point.set.size)], format="csr")
        auxiliary = normals[np.flatnonzero(is_tight)][:, n:]
        change[is_tight] -= auxiliary @ lsqr(auxiliary, change[is_tight], atol=0.0, btol=0.0)[0]
        change[abs(change) < UNMOVED] = 0.0
    return change[: point.count], change[point.count :]
