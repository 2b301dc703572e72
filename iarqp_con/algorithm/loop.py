"""Algorithm 2.1 of Bellavia, Gurioli, Morini and Toint (2022), over a convex set."""

from collections.abc import Callable

from iarqp_con.algorithm.acceptance import try_step
from iarqp_con.algorithm.concerns.vote import ATTEMPTS
from iarqp_con.algorithm.iterate import Iterate, Proposal, Trial
from iarqp_con.algorithm.proposal import propose
from iarqp_con.algorithm.restart import refreshed
from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.state import State
from iarqp_con.algorithm.stopping import Ending, early_ending, inspect, is_due
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import Halt
from iarqp_con.result import Iteration, Status

KEPT_POINTS = 1000  # the history holds points and steps up to this many variables


def minimise(run: Run, state: State, observe: Callable[[State], None]) -> Ending:
    """Runs from a state that Step 0, or a checkpoint, has prepared."""
    while True:
        derivatives = state.at.derivatives or _draw(run, state)  # Step 1
        iterate = state.iterate(
            run, derivatives if state.watch.rejections else state.take_lengths(run, derivatives)
        )
        state.worth.note(iterate, state.watch.largest_value)
        if ending := early_ending(state, iterate):
            return ending
        iterate = refreshed(state, iterate)
        step = None if is_due(state, iterate) else _step(state, iterate)  # Step 2
        found = inspect(state, iterate, step)  # the stopping test
        if isinstance(found, Ending):
            return found
        if step is None or found is not iterate:  # Step 2, with what a failed certificate has shown
            iterate, step = found, _step(state, found)
        trial = try_step(state, iterate, step)  # Steps 3 and 4
        _tell(state, trial)  # Step 5
        observe(state)


def _draw(run: Run, state: State) -> Derivatives:
    for _ in range(ATTEMPTS):
        if derivatives := run.differentiate(state.at.point.z, state.at.accuracy):
            return derivatives
    raise Halt(Status.STALLED)


def _step(state: State, iterate: Iterate) -> Proposal:
    state.rule.prepare(iterate, state.lengths.reach)
    return propose(state, iterate)


def _tell(state: State, trial: Trial) -> None:
    state.rule.tell(trial, state.watch.is_new_noise(trial), state.failures.would_avoid(trial))
    record = _record(state, trial)
    for concern in (state.failures, state.audit, state.watch, state.worth, state.secant, state.at):
        concern.tell(trial)
    state.history.append(record)


def _record(state: State, trial: Trial) -> Iteration:
    iterate, step, run = trial.iterate, trial.step, trial.iterate.run
    z, n = iterate.point.z, iterate.taylor.n
    return Iteration(
        iteration=len(state.history),
        x=z[:n] if n <= KEPT_POINTS else None,
        step=step.s[:n] if n <= KEPT_POINTS else None,
        step_norm=step.length,
        fun=iterate.value + run.auxiliary_cost(z),
        trial_fun=trial.value + run.auxiliary_cost(step.point.z),
        decrement=step.decrement,
        rho=trial.rho,
        accepted=trial.accepted,
        sigma=step.sigma,
        phi=iterate.here.phi,
        value_accuracy=trial.accuracy,
        derivative_accuracy=state.at.accuracy,
        solver=step.solver,
        nfev=run.oracle.counts.nfev,
    )
