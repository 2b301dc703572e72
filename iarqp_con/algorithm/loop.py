"""Algorithm 2.1 of Bellavia, Gurioli, Morini and Toint (2022), over a convex set."""

from collections.abc import Callable
from math import inf, nan

from iarqp_con.algorithm import audit, failures, secant, sigma
from iarqp_con.algorithm.acceptance import Trial, learn_noise, try_step
from iarqp_con.algorithm.accuracy import next_accuracy
from iarqp_con.algorithm.iterate import RETREAT, Iterate, differentiate
from iarqp_con.algorithm.state import Run, State
from iarqp_con.algorithm.stopping import Ending, decide
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import Halt
from iarqp_con.result import Iteration, Status
from iarqp_con.subproblems.steps.step import Step

KEPT_POINTS = 1000
"""The history holds points and steps up to this many variables."""


def minimise(run: Run, state: State, observe: Callable[[State], None]) -> Ending:
    """Runs from a state that Step 0, or a checkpoint, has prepared."""
    while True:
        iterate = Iterate(run, state, state.derivatives or _draw(run, state))  # Step 1
        if ending := decide(run, state, iterate):
            return ending
        step = iterate.step  # Step 2
        trial = try_step(run, state, iterate, step)  # Steps 3 and 4
        _update_sigma(run, state, iterate, step, trial)  # Step 5
        _advance(run, state, iterate, step, trial)
        observe(state)


def _draw(run: Run, state: State) -> Derivatives:
    for _ in range(30):
        if derivatives := differentiate(run, state.point.z, state.accuracy):
            state.derivatives = derivatives
            return derivatives
    raise Halt(Status.STALLED)


def _update_sigma(run: Run, state: State, iterate: Iterate, step: Step, trial: Trial) -> None:
    if not state.rejections:
        state.trusted_sigma, state.trusted_radius = state.sigma, state.radius
    is_avoided = trial.has_failed and failures.note_failure(state, step.point, state.point)
    is_noise = not (trial.accepted or run.oracle.is_random) and learn_noise(state, step, trial)
    if not run.constants.is_adaptive:
        sigma.paper_update(run, state, trial.accepted)
    elif step.solver == RETREAT:
        state.sigma = nan if trial.accepted else state.sigma  # it starts afresh
    elif is_noise:
        state.sigma, state.radius = state.trusted_sigma, state.trusted_radius
    elif not is_avoided:
        misfit = iterate.misfit(step, trial.derivatives) if iterate.is_negligible(step) else None
        sigma.adaptive_update(
            run, state, step, iterate.sigma, trial.rho, trial.accepted, misfit, iterate.here.phi
        )


def _advance(run: Run, state: State, iterate: Iterate, step: Step, trial: Trial) -> None:
    audit.watch(run, state, iterate, step, trial)
    state.history.append(_record(run, state, iterate, step, trial))
    if not iterate.is_negligible(step) and trial.accepted:
        state.idle, state.least_phi = 0, inf
    elif iterate.here.phi < 0.5 * state.least_phi:
        state.idle, state.least_phi = 0, iterate.here.phi
    elif iterate.is_negligible(step) or state.rejections > 60:
        state.idle += 1
    state.iteration += 1
    state.accuracy = next_accuracy(run, state, step, trial.accepted)
    state.duals = step.duals
    state.derivatives = None if run.oracle.is_random else state.derivatives
    state.rejections = 0 if trial.accepted else state.rejections + 1
    if trial.accepted:
        failures.note_success(state)
        secant.remember(run, state, iterate.derivatives, trial.derivatives, step.s[: iterate.taylor.n])
        state.point, state.last_move, state.derivatives = step.point, step.s, trial.derivatives
        state.value, state.value_accuracy = trial.value, trial.accuracy
        state.largest_value = max(state.largest_value, abs(trial.value + run.auxiliary_cost(step.point.z)))
        if state.value <= state.best_value or state.point.set.cost is not None:
            state.best_z, state.best_value = None, inf


def _record(run: Run, state: State, iterate: Iterate, step: Step, trial: Trial) -> Iteration:
    z, n = state.point.z, iterate.taylor.n
    return Iteration(
        iteration=state.iteration,
        x=z[:n] if n <= KEPT_POINTS else None,
        step=step.s[:n] if n <= KEPT_POINTS else None,
        step_norm=step.length,
        fun=state.value + run.auxiliary_cost(z),
        trial_fun=trial.value + run.auxiliary_cost(step.point.z),
        decrement=step.decrement,
        rho=trial.rho,
        accepted=trial.accepted,
        sigma=iterate.sigma,
        phi=iterate.here.phi,
        value_accuracy=trial.accuracy,
        derivative_accuracy=state.accuracy,
        solver=step.solver,
        nfev=run.oracle.counts.nfev,
    )
