"""Small strictly convex quadratic programmes, by DAQP's dual active-set method."""

import daqp
import numpy as np

from iarqp_con.arrays import Array, any_of
from iarqp_con.subproblems.backends.clock import is_too_late, seconds_left

HUGE = 1e30  # DAQP's infinity


def solve_qp(
    hessian: Array,
    slope: Array,
    matrix: Array,
    lower: Array,
    upper: Array,
    tolerance: float,
    guess: Array | None = None,
    deadline: float = np.inf,
) -> tuple[Array, Array] | None:
    """Minimises slope·d + ½ dᵀ hessian d with lower ≤ (d, matrix @ d) ≤ upper; d and the multipliers.

    Equalities are given as two inequalities, since DAQP refuses dependent ones that disagree by rounding.
    ``guess`` holds the signs of the multipliers expected.
    """
    if is_too_late(deadline, hessian.size + matrix.size):
        return None
    d, _, flag, info = daqp.solve(
        np.ascontiguousarray(hessian),
        np.ascontiguousarray(slope),
        np.ascontiguousarray(matrix),
        np.minimum(upper, HUGE),
        np.maximum(lower, -HUGE),
        np.zeros(lower.size, np.int32),
        dual_start=guess,
        primal_tol=tolerance,
        eps_prox=0,
        iter_limit=1000 + 20 * slope.size,
        time_limit=seconds_left(deadline) if deadline < np.inf else 0.0,
    )
    return (d, info["lam"]) if flag > 0 and not any_of(~np.isfinite(d)) else None
