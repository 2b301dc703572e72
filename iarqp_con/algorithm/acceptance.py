"""Steps 3 and 4: the values at both ends of a step, and the ratio test."""

from math import inf, isfinite, nan

import numpy as np

from iarqp_con.algorithm.corrections import along_the_line, second_order_correction
from iarqp_con.algorithm.iterate import Iterate, Trial
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.algorithm.state import State


def try_step(state: State, iterate: Iterate, step: Proposal) -> Trial:
    trial = Trial(iterate, step, state.history[-1] if state.stall.rejections else None)
    if iterate.run.is_random:
        if np.count_nonzero(step.s):
            _try_inexact(state, trial)
        return trial
    trial.derivatives = iterate.derivatives
    if step.decrement > -0.5 * iterate.allowance and np.count_nonzero(step.s):
        _try_exact(state, trial)
    return trial


def _try_inexact(state: State, trial: Trial) -> None:
    """Both values are as accurate as the step's decrement asks."""
    at, iterate, step = state.at, trial.iterate, trial.step
    trial.accuracy = accuracy = iterate.run.constants.omega * step.decrement
    known = at.value if at.value_accuracy <= accuracy else None
    current, value = iterate.run.oracle.compare(iterate.point.z, step.point.z, known, accuracy)
    if isfinite(current) and current != known:
        at.value, at.value_accuracy = current, accuracy
    _ratio_test(trial, at.value, value if isfinite(current) else nan)


def _try_exact(state: State, trial: Trial) -> None:
    """A point is accepted only once its derivatives, too, have been evaluated."""
    iterate, step, last = trial.iterate, trial.step, trial.rejected
    run, z = iterate.run, iterate.point.z
    if step.is_searched:
        value = step.value
    elif last and isfinite(last.trial_fun) and not step.cost and np.array_equal(last.step, step.s):  # type: ignore[arg-type]
        value = last.trial_fun  # a larger σ can leave a step at the same vertex
    else:
        value = run.oracle.compare(z, step.point.z, iterate.value, 0.0)[1]
        if run.oracle.is_sum_of_squares:
            trial.step, value = second_order_correction(iterate, step, value)
    _ratio_test(trial, iterate.value, value)
    if trial.decrease > iterate.allowance:
        state.at.offer(trial.step.point.z, value + (step.cost - iterate.cost))
    if not trial.accepted:
        if not trial.has_failed:
            trial.derivatives = (
                run.prepared(run.oracle.revised(z, iterate.derivatives)) or iterate.derivatives
            )
        return
    if not run.oracle.order and not step.is_searched and along_the_line(trial):
        state.at.offer(trial.step.point.z, trial.value)
    if run.watch is not None:
        run.watch(trial)
    if (derivatives := run.differentiate(trial.step.point.z)) is None:
        trial.rho, trial.accepted, trial.has_failed = -inf, False, True
    else:
        trial.derivatives = derivatives


def _ratio_test(trial: Trial, before: float, after: float) -> None:
    """ρ has the same allowance for rounding above and below. It stays −∞ where it means nothing."""
    step, allowance = trial.step, trial.iterate.allowance
    trial.value, trial.has_failed = after, not isfinite(after)
    trial.decrease = decrease = before - after + (trial.iterate.cost - step.cost)
    trial.error = abs(step.decrement - decrease)
    if isfinite(decrease) and step.decrement + allowance > 0:
        trial.rho = (decrease + allowance) / (step.decrement + allowance)
        trial.accepted = trial.rho >= trial.iterate.run.constants.eta
