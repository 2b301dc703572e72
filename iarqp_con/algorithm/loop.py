"""Algorithm 2.1 of Bellavia, Gurioli, Morini and Toint (2022), over a convex set."""

from collections.abc import Callable
from dataclasses import replace

from iarqp_con.algorithm import stages, termination
from iarqp_con.algorithm.acceptance import try_step
from iarqp_con.algorithm.constants import ATTEMPTS, FELT, FRESH, KEPT_POINTS, MARGINAL
from iarqp_con.algorithm.examination import examine, is_curvature_stale, with_measured_curvature
from iarqp_con.algorithm.iterate import Iterate, Trial
from iarqp_con.algorithm.noisy.descent import descend, is_due, takes_over
from iarqp_con.algorithm.proposal import propose
from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.algorithm.start import begin_again, is_outdated, shrunk
from iarqp_con.algorithm.state import State
from iarqp_con.algorithm.termination import Termination
from iarqp_con.algorithm.valleys import along_valley, shortcut, to_zero
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import Halt
from iarqp_con.result import Iteration, Status


def minimise(run: Run, state: State, observe: Callable[[State], None]) -> Termination:
    """Runs from a state that Step 0, or a checkpoint, has prepared."""
    return stages.in_stages(state, lambda: _iterate(run, state, observe))


def _iterate(run: Run, state: State, observe: Callable[[State], None]) -> Termination | None:
    """None once a sample of a sum is solved."""
    while True:
        if not run.oracle.order and is_due(state) and (ending := _by_regression(run, state, observe)):
            return ending
        iterate = _build_model(run, state)  # Step 1
        if (ray := state.unboundedness.probe(iterate, state.at, state.scale, state.history)) is not None:
            return Termination(Status.UNBOUNDED, direction=ray)
        limit = termination.reached_limit(state)
        if limit is None and (why := state.check.settle_if_due(iterate, len(state.history))):
            return Termination(Status.STALLED, reason=why)
        if limit is not None and not termination.may_measure_at(limit, iterate):
            return termination.at_limit(state, iterate, limit)
        step = None if limit else propose(state, iterate)  # Step 2
        if step is not None and run.oracle.sample is not None:
            if (reviewed := stages.reviewed(state, iterate, step)) is None:
                return None
            iterate, step = reviewed
        if step is not None:
            step = _beyond_model(state, iterate, step) or step
        is_candidate = step is None or termination.is_candidate(state, iterate, step)
        if (
            step
            and state.scale
            and (is_candidate or iterate.is_within_tolerance)
            and is_outdated(state, iterate)
        ):
            if (step := to_zero(iterate, shrunk(iterate, state.scale), step.sigma)) is None:
                begin_again(run, state)
                continue
        elif step is None or is_candidate:
            evidence = examine(state, iterate, step)
            if (ending := termination.verdict(state, evidence, limit)) is not None:
                if limit is None and takes_over(state, ending):
                    continue
                return ending
            if evidence.new_start is not None:
                begin_again(run, state, evidence.new_start)
                continue
            iterate = evidence.iterate
            step = evidence.next_step or propose(state, iterate)
        trial = try_step(state, iterate, step)  # Steps 3 and 4
        _update(state, trial)  # Step 5
        observe(state)


def _beyond_model(state: State, iterate: Iterate, step: Proposal) -> Proposal | None:
    """A step that gains far more: by the objective's structure, or by values when a long run doubles."""
    count, scale, least = len(state.history), state.scale, 2 * step.decrement
    if state.is_rescaled and (found := shortcut(iterate, max(least, FELT * iterate.total), step.sigma)):
        return found
    if scale is None or count < FRESH or count & (count - 1) or not iterate.run.constants.is_adaptive:
        return None
    lately = state.history[count // 2].fun - iterate.total
    least = max(least, lately, state.decrease.threshold(iterate, scale, MARGINAL))
    return along_valley(iterate, scale, least, step.sigma)


def _by_regression(run: Run, state: State, observe: Callable[[State], None]) -> Termination | None:
    """None if differences are to go on, from the point that it has reached."""

    def record(trial: Trial) -> None:
        state.history.append(_record(state, trial))
        state.failures.tell(trial)
        state.at.tell(trial)
        observe(state)

    if (ending := descend(state, record)) is not None:
        return ending
    run.oracle.counts.samples.is_fitted = True
    begin_again(run, state)
    return None


def _build_model(run: Run, state: State) -> Iterate:
    derivatives, scale, count = state.at.derivatives or _draw(run, state), state.scale, len(state.history)
    if run.is_random:
        return state.iterate(derivatives)
    if scale is None or (not state.stall.rejections and count >= scale.next_due):
        derivatives = state.rescale(derivatives)
    iterate = state.iterate(derivatives)
    if iterate.is_within_tolerance:
        state.decrease.note(iterate, state.stall.largest_value, state.scale)
    return with_measured_curvature(state, iterate) if is_curvature_stale(state, iterate) else iterate


def _draw(run: Run, state: State) -> Derivatives:
    for _ in range(ATTEMPTS):
        if derivatives := run.differentiate(state.at.point.z, state.at.accuracy):
            return derivatives
    raise Halt(Status.STALLED)


def _record(state: State, trial: Trial) -> Iteration:
    iterate, step, n = trial.iterate, trial.step, trial.iterate.taylor.n
    is_kept = n <= KEPT_POINTS
    return Iteration(
        iteration=len(state.history),
        x=iterate.point.z[:n] if is_kept else None,
        step=step.s[:n] if is_kept else None,
        step_norm=step.length,
        fun=state.at.value + iterate.cost,
        trial_fun=trial.value + step.cost,
        decrement=step.decrement,
        rho=trial.rho,
        accepted=trial.accepted,
        sigma=step.sigma,
        phi=iterate.here.phi,
        value_accuracy=trial.accuracy,
        derivative_accuracy=state.at.accuracy,
        solver=step.scaled.solver,
        nfev=iterate.run.oracle.counts.nfev,
    )


def _update(state: State, trial: Trial) -> None:
    record = _record(state, trial)
    state.stall.tell(trial)
    state.rule.tell(trial, is_avoided=state.failures.tell(trial))
    state.decrease.is_untested |= trial.has_failed
    for listener in state.listeners:
        listener.tell(trial)
    state.at.tell(trial)
    if trial.step.is_searched and state.scale is not None:  # a search may leave the lengths far behind
        state.scale = replace(state.scale, next_due=0)
    state.history.append(record)
