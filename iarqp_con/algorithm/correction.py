"""Corrections of a trial point that cost one value each, where new derivatives cost many.

In a curved valley the residuals at the trial point miss their linear prediction. The same model, solved once
more for that miss, leads back to the valley's floor at the cost of one value, where a new Jacobian costs n.
The Jacobian has changed on the way, so later corrections are sized by a secant through the last two, as in
Anderson's mixing. The step is still judged against the decrement that it had before.
"""

from dataclasses import replace
from math import isfinite

import numpy as np

from iarqp_con.algorithm.iterate import Iterate, Proposal
from iarqp_con.arrays import Array, norm
from iarqp_con.subproblems.backends.factors import cholesky, solve_cholesky

ROUNDS = 5  # corrections of one step
GOOD = 0.9  # a step that gains this share of its decrement is left as it is
LARGEST_SHARE = 1.0  # of the step, for a correction
CLEAR = 100.0  # a shortfall counts once it is this many times the resolution of the values
RECOVERED = 0.5  # the share of the shortfall that a correction must promise to win back
TRIES, FARTHEST = 2, 10.0  # values along a line, and how far each may lie, relative to the last


def corrected(iterate: Iterate, step: Proposal, value: float) -> tuple[Proposal, float]:
    """The best of the step and its corrections, with the oracle's value there."""
    run, convex_set, best = iterate.run, iterate.point.set, (step, value)
    if not (run.oracle.is_sum_of_squares and run.constants.is_adaptive and run.feasibility.is_small):
        return best
    if convex_set.cones or convex_set.cost is not None or iterate.taylor.p != 2:
        return best
    first, units, n = step, iterate.view.units, iterate.taylor.n
    before: tuple[Array, Array, Array] | None = None
    for _ in range(ROUNDS):
        shortfall = step.decrement - (iterate.value - value)
        if not shortfall > max((1 - GOOD) * step.decrement, CLEAR * iterate.resolution):
            break
        defect = run.oracle.defect(iterate.point.z, first.point.z, step.point.z)
        if defect is None or (d := _newton(iterate, first, step, slope := defect * units[:n])) is None:
            break
        if -0.5 * float(slope @ d[:n]) < RECOVERED * shortfall:
            break
        move = d if before is None else _mixed(step.scaled.point.z, d, slope, *before)
        if not norm(move[:n]) <= LARGEST_SHARE * first.scaled.length:
            break
        if (moved := _moved(iterate, step, move)) is None:
            break
        found = run.oracle.value(moved.point.z)
        if not (found < value or (before is None and isfinite(found))):  # the first may overshoot
            break
        before, step, value = (step.scaled.point.z, d, slope), moved, found
        if value < best[1]:
            best = step, value
    return best


def _newton(iterate: Iterate, first: Proposal, step: Proposal, slope: Array) -> Array | None:
    """The model's answer to this slope on the step's face, in the view."""
    view, n = iterate.view, iterate.taylor.n
    basis, model = (
        view.feasibility.dense_face(step.scaled.point).basis,
        replace(view.taylor, sigma=step.sigma),
    )
    factor = cholesky(basis[:n].T @ model.hessian @ basis[:n], model.shift(first.scaled.length))
    if factor is None or not basis.shape[1]:
        return None
    return -basis @ solve_cholesky(factor, slope @ basis[:n])


def _mixed(y: Array, d: Array, slope: Array, old_y: Array, old_d: Array, old_slope: Array) -> Array:
    """The correction from the point between the last two at which it is least, in the model's norm."""
    change, n = slope - old_slope, len(slope)
    size = float(change @ (d - old_d)[:n])
    return d - float(change @ d[:n]) / size * (y - old_y + d - old_d) if size < 0 else d


def _moved(iterate: Iterate, step: Proposal, d: Array) -> Proposal | None:
    view, point = iterate.view, step.scaled.point
    share = min(1.0, point.longest(d, view.feasibility.dense_face(point).rows))
    if (moved := iterate.run.feasibility.admit(step.point.z + share * d * view.units)) is None:
        return None
    s, count = moved.z - iterate.point.z, step.corrections + 1
    scaled = replace(step.scaled, point=view.feasibility.point(moved.z / view.units))
    return replace(
        step, point=moved, s=s, length=norm(s[: iterate.taylor.n]), scaled=scaled, corrections=count
    )


def along_the_line(iterate: Iterate, step: Proposal, decrease: float) -> tuple[Proposal, float] | None:
    """From values alone: a lower point where the parabola along the step is least, with its value.

    It is tried if it promises as much for one value as the step gained for each of its n + 1.
    """
    run, point, n = iterate.run, iterate.point, iterate.taylor.n
    if (
        run.oracle.order
        or run.oracle.is_random
        or not run.constants.is_adaptive
        or point.set.cost is not None
    ):
        return None
    slope, best, t = -float(iterate.taylor.slope @ step.s), None, 1.0
    if decrease < CLEAR * (iterate.allowance + iterate.derivatives.blur(step.s)) or slope <= 0:
        return None
    for _ in range(TRIES):
        bend = 2 * (slope * t - decrease) / t**2
        goal = min(FARTHEST * t, slope / bend) if bend > 0 else FARTHEST * t
        if goal > 1:
            goal = min(goal, 1 + step.point.longest(step.s, np.flatnonzero(step.point.sides()[1] == 2)))
        if goal * (slope - 0.5 * bend * goal) - decrease < decrease / (n + 1):
            break
        end = run.feasibility.admit(point.z + goal * step.s)
        if end is None or not iterate.value - (value := run.oracle.value(end.z)) > decrease:
            break
        t, decrease = goal, iterate.value - value
        scaled = replace(step.scaled, length=step.scaled.length * t)
        best = replace(step, point=end, s=end.z - point.z, length=step.length * t, scaled=scaled), value
    return best
