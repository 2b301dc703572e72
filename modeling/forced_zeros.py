"""Variables that the set holds at zero, where the objective is singular: an absent species in x log x."""

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.convex_set import ConvexSet
from iarqp_con.objectives.automatic.symbolic import Symbolic

LONGEST_CHAIN = 20
"""How far a chain of rows is followed, in which each zero forces the next."""
SETTLED = 1e-5, 1e-8
"""A derivative has a limit at zero if it changes by less, relative to itself or in all, on the way there."""


def singular_zeros(convex_set: ConvexSet, objective: Symbolic) -> list[int]:
    """The variables to read as the constant 0. Any other keeps its slope, which the multipliers need.

    They are those whose first or second derivatives go on changing as they come very near to zero.
    """
    n = convex_set.n
    is_zero = _forced_to_zero(convex_set)[:n]
    if not is_zero.any():
        return []
    lower, upper, shares = convex_set.lower[:n], convex_set.upper[:n], np.random.default_rng(0).random(n)
    inset = (0.25 + shares / 2) * np.minimum(upper - lower, 1.0)
    inside = np.where(lower > -np.inf, lower + inset, np.minimum(upper, 1.0) - inset)
    sides, tiny = np.where(lower < 0, -1.0, 1.0), 10 ** (-30 - 10 * shares)
    near, nearer = (objective.derivatives(np.where(is_zero, sides * t, inside), 2) for t in (tiny, tiny**2))
    if near is None or nearer is None or near.hessian is None or nearer.hessian is None:
        return []
    is_steady = np.isclose(near.gradient, nearer.gradient, *SETTLED)
    is_steady &= np.isclose(near.hessian @ (shares * is_zero), nearer.hessian @ (shares * is_zero), *SETTLED)
    return np.flatnonzero(is_zero & ~is_steady).tolist()


def _forced_to_zero(convex_set: ConvexSet) -> Array:
    """By its bounds, or by a row whose terms all have one sign, and may not add up to more than zero."""
    may_decrease, may_increase = convex_set.lower != 0, convex_set.upper != 0
    capped, floored = convex_set.row_upper == 0, convex_set.row_lower == 0
    if not (capped | floored).any():
        return ~(may_decrease | may_increase)
    positive, negative = convex_set.rows > 0, convex_set.rows < 0
    for _ in range(LONGEST_CHAIN):
        forcing = capped & (positive @ may_decrease + negative @ may_increase == 0)
        forcing |= floored & (positive @ may_increase + negative @ may_decrease == 0)
        is_forced = (positive + negative).T @ forcing != 0
        if not (is_forced & (may_decrease | may_increase)).any():
            break
        may_decrease, may_increase = may_decrease & ~is_forced, may_increase & ~is_forced
    return ~(may_decrease | may_increase)
