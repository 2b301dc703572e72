"""Catches a gradient that the values contradict.

Steps cost nothing to watch. Only when they raise a suspicion are a few more values spent to settle it.
"""

from math import inf, isfinite

from iarqp_con.algorithm.acceptance import Trial
from iarqp_con.algorithm.iterate import RETREAT, Iterate
from iarqp_con.algorithm.state import Run, State
from iarqp_con.arrays import norm
from iarqp_con.subproblems.steps.step import Step


def watch(run: Run, state: State, iterate: Iterate, step: Step, trial: Trial) -> None:
    """Compares the change in value with what the derivatives at the step's ends allow."""
    if run.oracle.is_random or not run.oracle.order or not isfinite(trial.decrease) or not step.length:
        return
    if step.solver == RETREAT:  # the model did not predict it
        return
    n, old, new = iterate.taylor.n, iterate.derivatives, trial.derivatives
    s, weight = step.s[:n], 1
    if new is None:  # an error of first order shrinks only as fast as the step
        error = abs(step.decrement - trial.decrease)
        last = state.history[-1] if state.rejections else None
        is_odd = last is not None and step.length < 0.8 * last.step_norm
        if last is not None and is_odd:
            before = abs(last.decrement - last.fun + last.trial_fun) / last.step_norm
            is_odd = 0.8 * before < error / step.length < 1.25 * before
    else:  # the trapezoid rule errs by a twelfth of the change in curvature
        bend = float((new.gradient - old.gradient) @ s)
        error = abs(trial.decrease + float(iterate.taylor.slope @ step.s) + 0.5 * bend)
        expected = 0.2 * abs(bend)
        if (
            old.hessian is not None
            and new.hessian is not None
            and old.error(2) < inf
            and run.feasibility.is_small
        ):
            first, last_bend = float(s @ (old.hessian @ s)), float(s @ (new.hessian @ s))
            expected = min(abs(first - bend) + abs(last_bend - bend), 0.1 * expected + abs(last_bend - first))
        is_odd = error > expected
        weight += error > max(10 * expected, 0.5 * abs(trial.decrease))
    if error <= 1e4 * iterate.allowance:
        return
    if is_odd and error > 10 * min(run.constants.tolerances[0], 1e-2 * iterate.here.phi) * step.length:
        state.suspect, state.suspect_rate = -step.s if trial.accepted else step.s, error / step.length
        state.suspicions += weight
    elif trial.accepted:
        state.suspect, state.suspicions = None, 0


def contradiction(run: Run, state: State, iterate: Iterate) -> str:
    """Says how the values contradict the gradient along the suspect step, or nothing if they do not.

    An error in the gradient gives the same error in the slope over every short distance. Curvature and
    noise do not.
    """
    d, rate, taylor = state.suspect, state.suspect_rate, iterate.taylor
    state.suspect = None
    if d is None:
        return ""
    z, errors, slopes = state.point.z, [], []
    rate = min(rate, max(abs(float(taylor.slope @ d)) / norm(d), 10 * run.constants.tolerances[0]))
    share = min(1e-2, max(1e-6, 1e4 * iterate.allowance / (rate * norm(d))))
    for factor in (1, 4, 16):
        probe = run.feasibility.admit(z + share * factor * d)
        length = 0.0 if probe is None else norm(probe.z - z)
        if probe is None or not length:
            return ""
        change = run.oracle.value(probe.z) - state.value
        found = (change + run.auxiliary_cost(probe.z) - run.auxiliary_cost(z)) / length
        claimed = -taylor.decrement(probe.z) / length
        errors.append(found - claimed)
        least = max(0.1 * rate, 20 * iterate.allowance / length)
        if not (change and abs(errors[-1]) > least and abs(errors[-1] - errors[0]) < 0.1 * abs(errors[0])):
            return ""
        slopes.append(abs(found))
    if slopes[-1] < 0.5 * slopes[0]:  # the point is a singular one, as 0 is for a square root
        return ""
    return f"Along a step that was tried, the values have slope {found:.3g} and the gradient {claimed:.3g}."
