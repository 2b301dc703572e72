"""Steps 3 and 4: the values at both ends of a step, and the ratio test."""

from dataclasses import replace
from math import inf, isfinite, nan

import numpy as np

from iarqp_con.algorithm.correction import along_the_line, corrected
from iarqp_con.algorithm.iterate import Iterate, Proposal, Trial
from iarqp_con.algorithm.state import State

ON_THE_LINE = 0.9  # the ρ of a step that values have placed: good, and no sign of an exact model


def ratio(decrease: float, decrement: float, allowance: float) -> float:
    """ρ, with the same allowance for rounding above and below. It is −∞ where it means nothing."""
    if not isfinite(decrease) or not decrement + allowance > 0:
        return -inf
    return (decrease + allowance) / (decrement + allowance)


def try_step(state: State, iterate: Iterate, step: Proposal) -> Trial:
    """An exact oracle's point is accepted only once its derivatives, too, have been evaluated."""
    run, z, trial, allowance = iterate.run, iterate.point.z, step.point.z, iterate.allowance
    is_exact, last = not run.oracle.is_random, state.history[-1] if state.watch.rejections else None
    if 0 < -2 * step.decrement < iterate.resolution:  # the way to a cone's exact face may cost a margin
        allowance = max(allowance, -4 * step.decrement * bool(iterate.point.set.cones))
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
    if accepted and (better := along_the_line(iterate, step, decrease)):
        (step, value), rho = better, ON_THE_LINE
        trial, decrease = step.point.z, iterate.value - value
        state.at.offer(trial, value)
    derivatives = run.differentiate(trial) if accepted and is_exact else None
    if not isfinite(value) or (accepted and is_exact and derivatives is None):
        return Trial(iterate, step, last, value, accuracy, decrease, -inf, has_failed=True)
    revised = run.oracle.revised(z, iterate.derivatives) if is_exact and not accepted else None
    revised = None if revised is iterate.derivatives else run.prepared(revised)
    return Trial(iterate, step, last, value, accuracy, decrease, rho, accepted, derivatives, revised=revised)
