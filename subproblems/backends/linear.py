"""Linear programmes, by HiGHS."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from iarqp_con.arrays import Array, Matrix
from iarqp_con.subproblems.backends.clock import is_too_late, seconds_left

UNLIMITED = 1e15  # a side this far away, in the units of the violation, is left out


def solve_lp(
    cost: Array, bounds: tuple[Array, Array], rows: Matrix, top: Array, zero: Matrix | None, deadline: float
) -> Array | None:
    """The x within ``bounds`` that minimises cost·x with rows @ x ≤ top and zero @ x = 0, if one is found."""
    if is_too_late(deadline, rows.size + (0 if zero is None else zero.size)):
        return None
    sides = None if zero is None else np.zeros(zero.shape[0])
    limit = {"time_limit": seconds_left(deadline)}
    answer = linprog(cost, rows, top, zero, sides, np.column_stack(bounds), options=limit)
    return answer.x if answer.status == 0 else None


def least_violation(
    matrix: Matrix,
    sides: tuple[Array, Array],
    bounds: tuple[Array, Array],
    costs: Array,
    most: Array,
    deadline: float,
) -> tuple[Array, Array] | None:
    """A d within ``bounds``, which hold 0, that misses below ≤ matrix @ d ≤ above by the least weighted sum.

    No row is missed by more than ``most``. Returns d and the rows' multipliers, positive on an upper side.
    The simplex method starts from d = 0, and so moves only the variables that it needs.
    """
    if is_too_late(deadline, matrix.size):
        return None
    (below, above), (height, width) = sides, matrix.shape
    identity, is_equal = sp.eye_array(height), below == above
    whole = sp.hstack([matrix, -matrix, identity, -identity], format="csr")
    tops, bottoms = (above < UNLIMITED) & ~is_equal, (below > -UNLIMITED) & ~is_equal
    highest = np.concatenate([bounds[1], -bounds[0], most, most])
    answer = linprog(
        np.concatenate([np.zeros(2 * width), costs, costs]),
        sp.vstack([whole[tops], -whole[bottoms]]),
        np.append(above[tops], -below[bottoms]),
        whole[is_equal],
        above[is_equal],
        np.column_stack([np.zeros(len(highest)), np.where(highest < UNLIMITED, highest, np.inf)]),
        options={"time_limit": seconds_left(deadline), "presolve": False},
    )
    if answer.status != 0:
        return None
    multipliers, (on_tops, on_bottoms) = np.zeros(height), np.split(answer.ineqlin.marginals, [tops.sum()])
    multipliers[is_equal] = -answer.eqlin.marginals
    multipliers[tops] -= on_tops
    multipliers[bottoms] += on_bottoms
    return answer.x[:width] - answer.x[width : 2 * width], multipliers
