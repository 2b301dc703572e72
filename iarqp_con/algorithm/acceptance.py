"""Steps 3 and 4: the values at both ends of a step, and the ratio test."""

from dataclasses import replace
from math import inf, isfinite, nan

import numpy as np

from iarqp_con.algorithm.correction import corrected
from iarqp_con.algorithm.iterate import Iterate, Proposal, Trial
from iarqp_con.algorithm.state import State


def ratio(decrease: float, decrement: float, allowance: float) -> float:
    """ρ, with the same allowance for rounding above and below. It is −∞ where it means nothing."""
    if not isfinite(decrease) or not decrement + allowance > 0:
        return -inf
    return (decrease + allowance) / (decrement + allowance)


def try_step(state: State, iterate: Iterate, step: Proposal) -> Trial:
    """An exact oracle's point is accepted only once its derivatives, too, have been evaluated."""
    run, z, trial, allowance = iterate.run, iterate.point.z, step.point.z, iterate.allowance
    is_exact, last = not run.oracle.is_random, state.history[-1] if state.watch.rejections else None
    if not step.s.any() or step.decrement <= -0.5 * allowance * is_exact:
        return Trial(iterate, step, last, nan, 0.0, nan, -inf)
    accuracy = run.accuracy.of_values(step)
    may_repeat = is_exact and iterate.point.set.cost is None
    if may_repeat and last and isfinite(last.trial_fun) and np.array_equal(last.step, step.s):  # type: ignore[arg-type]
        value = last.trial_fun  # a larger σ can leave a step at the same vertex
    else:
        known = iterate.value if iterate.value_accuracy <= accuracy else None
        current, value = run.oracle.compare(z, trial, known, accuracy)
        if not isfinite(current):
            value = nan
        elif current != known:
            iterate = replace(iterate, value=current, value_accuracy=accuracy)
        step, value = corrected(iterate, step, value)
        trial = step.point.z
    saving = run.auxiliary_cost(z) - run.auxiliary_cost(trial)
    decrease = iterate.value - value + saving
    rho = ratio(decrease, step.decrement, allowance)
    if is_exact and decrease > allowance:
        state.at.offer(trial, value - saving)
    accepted = rho >= run.constants.eta
    if accepted and (better := _along_the_line(iterate, step, decrease)):
        step, value, rho = better[0], better[1], RHO or rho
        trial, decrease = step.point.z, iterate.value - value
        state.at.offer(trial, value)
    derivatives = run.differentiate(trial) if accepted and is_exact else None
    if not isfinite(value) or (accepted and is_exact and derivatives is None):
        return Trial(iterate, step, last, value, accuracy, decrease, -inf, has_failed=True)
    revised = run.oracle.revised(z, iterate.derivatives) if is_exact and not accepted else None
    revised = None if revised is iterate.derivatives else run.prepared(revised)
    return Trial(iterate, step, last, value, accuracy, decrease, rho, accepted, derivatives, revised=revised)


GAIN, FARTHEST, RHO, TRIES = 0.15, 6.0, 0.0, 2


def _along_the_line(iterate: Iterate, step: Proposal, decrease: float) -> tuple[Proposal, float] | None:
    """Where a gradient costs n values, one more is spent where the parabola along the step is least."""
    run, point, n = iterate.run, iterate.point, iterate.taylor.n
    if (
        run.oracle.order
        or run.oracle.is_random
        or not run.constants.is_adaptive
        or point.set.cost is not None
    ):
        return None
    slope, best, t = -float(iterate.taylor.slope @ step.s), None, 1.0
    if decrease < 100 * (iterate.allowance + iterate.derivatives.blur(step.s)) or slope <= 0:
        return None
    for _ in range(TRIES):
        bend = 2 * (slope * t - decrease) / t**2
        goal = min(FARTHEST * t, slope / bend) if bend > 0 else FARTHEST * t
        if goal > 1:
            goal = min(goal, 1 + step.point.longest(step.s, np.flatnonzero(step.point.sides()[1] == 2)))
        gain = goal * (slope - 0.5 * bend * goal) - decrease
        if (
            gain < max(GAIN, 1 / (n + 1)) * decrease
            or (end := run.feasibility.admit(point.z + goal * step.s)) is None
        ):
            break
        value = run.oracle.value(end.z)
        if not iterate.value - value > decrease:
            break
        t, decrease, s = goal, iterate.value - value, end.z - point.z
        scaled = replace(step.scaled, length=step.scaled.length * t)
        best = replace(step, point=end, s=s, length=step.length * t, scaled=scaled), value
    return best
