"""Linear programmes, by HiGHS."""

import numpy as np
from scipy.optimize import linprog

from iarqp_con.arrays import Array, Matrix
from iarqp_con.subproblems.backends.clock import seconds_left


def solve_lp(
    cost: Array, bounds: tuple[Array, Array], rows: Matrix, top: Array, zero: Matrix | None, deadline: float
) -> Array | None:
    """The x within ``bounds`` that minimises cost·x with rows @ x ≤ top and zero @ x = 0, if one is found."""
    sides = None if zero is None else np.zeros(zero.shape[0])
    limit = {"time_limit": seconds_left(deadline)}
    answer = linprog(cost, rows, top, zero, sides, np.column_stack(bounds), options=limit)
    return answer.x if answer.status == 0 else None
