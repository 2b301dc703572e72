"""Interval arithmetic. A result holds the values at the points where the operation is defined."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array
from iarqp_con.convex_set import ConvexSet

Interval = tuple[float, float]
Bounds = Callable[[int], Interval]
"""Of a variable, by its key."""
LINE = -math.inf, math.inf
TIGHTENINGS = 3
"""How far a chain of rows is followed, in which each bound gives the next."""
SUM_ROUNDING = 1e-14
"""A bound that a row implies is widened by this, relative to the row's other terms."""


class Monotone(NamedTuple):
    """A function that increases (1) or decreases (-1) over the whole of ``domain``."""

    direction: int
    domain: Interval
    value: Callable[[float], float]
    inverse: Callable[[float], float]


MONOTONE = {
    "exp": Monotone(1, LINE, np.exp, np.log),
    "log": Monotone(1, (0.0, math.inf), np.log, np.exp),
    "sinh": Monotone(1, LINE, np.sinh, np.asinh),
    "tanh": Monotone(1, LINE, np.tanh, np.atanh),
    "atan": Monotone(1, LINE, np.atan, np.tan),
    "asinh": Monotone(1, LINE, np.asinh, np.sinh),
    "asin": Monotone(1, (-1.0, 1.0), np.asin, np.sin),
    "acos": Monotone(-1, (-1.0, 1.0), np.acos, np.cos),
    "atanh": Monotone(1, (-1.0, 1.0), np.atanh, np.tanh),
    "acosh": Monotone(1, (1.0, math.inf), np.acosh, np.cosh),
}
BRANCHES = {
    "sin": Monotone(1, (-math.pi / 2, math.pi / 2), np.sin, np.asin),
    "cos": Monotone(-1, (0.0, math.pi), np.cos, np.acos),
    "tan": Monotone(1, (-math.pi / 2, math.pi / 2), np.tan, np.atan),
}
"""Periodic functions, which are monotone only while their argument stays in the domain given here."""


def monotone(name: str, argument: Interval) -> Monotone | None:
    if (
        name in BRANCHES
        and BRANCHES[name].domain[0] <= argument[0] <= argument[1] <= BRANCHES[name].domain[1]
    ):
        return BRANCHES[name]
    return MONOTONE.get(name)


def image(name: str, argument: Interval) -> Interval:
    """Of a function of one argument."""
    low, high = argument
    if name == "abs":
        return max(low, -high, 0.0), max(-low, high)
    if (function := monotone(name, argument)) is not None:
        ends = [min(max(end, function.domain[0]), function.domain[1]) for end in argument]
        with np.errstate(all="ignore"):
            first, second = (float(function.value(end)) for end in ends)
        return (first, second) if function.direction > 0 else (second, first)
    if name == "tan":
        return LINE
    if not high - low < 2 * math.pi:
        return -1.0, 1.0
    shift = 0.0 if name == "cos" else math.pi / 2
    turns = range(math.ceil((low - shift) / math.pi), math.floor((high - shift) / math.pi) + 1)
    values = [*(getattr(math, name)(end) for end in argument), *((-1.0) ** turn for turn in turns)]
    return min(values), max(values)


def times(first: Interval, second: Interval) -> Interval:
    ends = [a * b if a and b else 0.0 for a in first for b in second]
    return min(ends), max(ends)


def raised(base: Interval, exponent: float) -> Interval:
    if exponent % 2 == 0:
        base = image("abs", base)
    elif exponent % 1:
        base = max(base[0], 0.0), max(base[1], 0.0)
    if exponent < 0 and base[0] < 0:
        return times((-1.0, -1.0), raised((-base[1], -base[0]), exponent)) if base[1] <= 0 else LINE
    with np.errstate(all="ignore"):
        ends = np.power(np.add(base, 0.0), exponent).tolist()
    return min(ends), max(ends)


def weighted_sum(constant: float, terms: Iterable[tuple[float, Interval]]) -> Interval:
    low = high = constant
    for weight, (least, most) in terms:
        if weight:
            low += weight * (least if weight > 0 else most)
            high += weight * (most if weight > 0 else least)
    return -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high


def implied_bounds(convex_set: ConvexSet) -> tuple[Array, Array]:
    """The bounds, tightened by what each row implies for each of its variables."""
    lower, upper = convex_set.lower.copy(), convex_set.upper.copy()
    if not len(convex_set.row_lower):
        return lower, upper
    entries = sp.coo_array(convex_set.rows)
    entries.eliminate_zeros()
    row, column = np.r_[entries.row, entries.row + entries.shape[0]], np.tile(entries.col, 2)
    factor, limit = np.r_[entries.data, -entries.data], np.r_[convex_set.row_upper, -convex_set.row_lower]
    with np.errstate(all="ignore"):
        for _ in range(TIGHTENINGS):
            least = factor * np.where(factor > 0, lower[column], upper[column])
            is_open = ~np.isfinite(least)
            least[is_open] = 0.0
            others, sizes, opens = (
                np.bincount(row, part)[row] - part for part in (least, abs(least), is_open)
            )
            rounding = SUM_ROUNDING * (sizes + abs(least) * (sizes > 0))
            bound = (limit[row] - others + rounding) / factor
            usable = (opens == 0) & np.isfinite(bound)
            np.minimum.at(upper, column[usable & (factor > 0)], bound[usable & (factor > 0)])
            np.maximum.at(lower, column[usable & (factor < 0)], bound[usable & (factor < 0)])
    is_crossed = lower > upper
    return np.where(is_crossed, convex_set.lower, lower), np.where(is_crossed, convex_set.upper, upper)
