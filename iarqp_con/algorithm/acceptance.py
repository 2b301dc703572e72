"""Steps 3 and 4: the values at both ends of a step, and the ratio test."""

from dataclasses import dataclass
from math import inf, isfinite, nan

import numpy as np

from iarqp_con.algorithm.iterate import Iterate, differentiate
from iarqp_con.algorithm.state import Run, State
from iarqp_con.derivatives import Derivatives
from iarqp_con.subproblems.steps.step import Step


@dataclass(frozen=True)
class Trial:
    value: float
    """NaN if it failed, or was not needed."""
    accuracy: float
    decrease: float
    rho: float
    accepted: bool
    derivatives: Derivatives | None = None
    has_failed: bool = False


def ratio(decrease: float, decrement: float, allowance: float) -> float:
    """ρ, with the same allowance for rounding above and below. It is −∞ where it means nothing."""
    if not isfinite(decrease) or not decrement + allowance > 0:
        return -inf
    return (decrease + allowance) / (decrement + allowance)


def try_step(run: Run, state: State, iterate: Iterate, step: Step) -> Trial:
    """A point counts as accepted only once its derivatives, too, have been evaluated without failure."""
    oracle, z, trial = run.oracle, state.point.z, step.point.z
    allowance = iterate.allowance
    if not step.s.any() or step.decrement <= (0.0 if oracle.is_random else -0.5 * allowance):
        return Trial(nan, 0.0, nan, -inf, False)
    accuracy = run.constants.omega * step.decrement if oracle.is_random else 0.0
    if (value := _repeated_value(run, state, step)) is None:
        known = state.value if state.value_accuracy <= accuracy else None
        current, value = oracle.compare(z, trial, known, accuracy)
        if (known is None or oracle.is_sampled) and isfinite(current):
            state.value, state.value_accuracy = current, accuracy
        value = value if isfinite(current) else nan
    saving = run.auxiliary_cost(z) - run.auxiliary_cost(trial)
    decrease = state.value - value + saving
    rho = ratio(decrease, step.decrement, allowance)
    if oracle.is_random:
        return Trial(value, accuracy, decrease, rho, rho >= run.constants.eta, None, not isfinite(value))
    if decrease > allowance and value - saving < state.best_value:
        state.best_z, state.best_value = trial, value - saving
    derivatives = differentiate(run, trial, ()) if rho >= run.constants.eta else None
    if not isfinite(value) or (rho >= run.constants.eta and derivatives is None):
        return Trial(value, accuracy, decrease, -inf, False, None, True)
    return Trial(value, accuracy, decrease, rho, derivatives is not None, derivatives)


def _repeated_value(run: Run, state: State, step: Step) -> float | None:
    """A larger σ can leave a step at the same vertex, whose exact value is then known."""
    last = state.history[-1] if state.rejections and not run.oracle.is_random else None
    if last is None or last.step is None or not isfinite(last.trial_fun):
        return None
    return last.trial_fun if np.array_equal(last.step, step.s) and state.point.set.cost is None else None


def learn_noise(state: State, step: Step, trial: Trial) -> bool:
    """Notices, at a rejected step, a small error in the values that does not shrink with the step."""
    error = abs(step.decrement - trial.decrease)
    if not error <= max(1e-6 * abs(state.value), 1e-11 * state.largest_value):
        return False
    is_noise = trial.decrease == 0
    if state.rejections:
        last = state.history[-1]
        before, shrunk = (
            abs(last.decrement - last.fun + last.trial_fun),
            step.length / (last.step_norm or inf),
        )
        is_noise |= 0 < shrunk < 0.6 and error > shrunk**0.5 * before
    if is_noise and error > state.noise:
        state.noise = error
        return True
    return False
