"""Small strictly convex quadratic programmes, by DAQP's dual active-set method."""

import daqp
import numpy as np

from iarqp_con.arrays import Array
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
    arrays = [np.ascontiguousarray(part) for part in (hessian, slope, matrix)]
    arrays += [np.minimum(upper, HUGE), np.maximum(lower, -HUGE), np.zeros(len(lower), dtype=np.int32)]
    limits = {"iter_limit": 1000 + 20 * len(slope), "time_limit": min(seconds_left(deadline), HUGE)}
    d, _, flag, info = daqp.solve(*arrays, dual_start=guess, primal_tol=tolerance, eps_prox=0, **limits)
    return (d, info["lam"]) if flag > 0 and np.isfinite(d).all() else None
