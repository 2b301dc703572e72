"""A finite sum in stages. Each is a warm run of the loop on a larger sample, to that sample's accuracy.

What a stage concludes holds for its sample alone. The verdict comes from all the rows, or from new ones.
"""

from collections.abc import Callable
from contextlib import suppress
from math import ceil, isfinite, log

import numpy as np

from iarqp_con.algorithm import termination
from iarqp_con.algorithm.constants import PASSED
from iarqp_con.algorithm.examination import with_measured_curvature
from iarqp_con.algorithm.iterate import Iterate, Position
from iarqp_con.algorithm.proposal import propose
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.algorithm.start import begin
from iarqp_con.algorithm.state import State
from iarqp_con.algorithm.termination import Termination
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.quasi_newton import DENSE_SIZE
from iarqp_con.objectives.nested_sum import NestedSum
from iarqp_con.objectives.samples import VERDICT_CHUNKS, rows_for_error
from iarqp_con.result import Status
from iarqp_con.subproblems.proofs.certificate import Examiner
from iarqp_con.tolerances import ROUNDING

SOLVED = 0.1  # of the decrease that sampling error alone promises: what a stage may leave
MARGIN = 0.1  # of the tolerance: a φ₁ on a sample that leaves the rest for the sampling error
LONGEST_STAGE = 100  # iterations, so that the stages together leave most of the default maxiter
STAGE_COST = 30  # of the next stage, in passes over this one's sample
SLOW = 0.25  # a decrement above this share of the last shows that the Hessian is poor
RAREST = 2e-4  # any share of the rows that is this large is drawn for a verdict, but for the risk
HURRIED = (Status.TIME_LIMIT, Status.EVALUATION_LIMIT)


def in_stages(state: State, iterate: Callable[[], Termination | None]) -> Termination:
    """``iterate`` runs the loop, and returns None where ``reviewed`` does. Only a sum has several stages."""
    ending = state.run.oracle.sample and _on_samples(state, iterate)
    while ending is None:
        ending, sample = iterate(), state.run.oracle.sample
        if sample and sample.progress.is_integrated and not (ending and ending.status in HURRIED):
            ending = ending if _confirm_value(state) else None
    return ending


def reviewed(state: State, iterate: Iterate, step: Proposal) -> tuple[Iterate, Proposal] | None:
    """The step, with new curvature if that is due. None if the sample is solved, or a value is due."""
    sample: NestedSum = state.run.oracle.sample
    progress, count = sample.progress, len(state.history)
    is_last = sample.is_whole and termination.is_candidate(state, iterate, step)
    if is_last and progress.is_integrated:
        return None
    sample.waited = count - progress.measured_at
    if sample.waited > (0 if sample.order > 1 else state.stall.rejections):  # differences wait for a move
        last = state.history[-1]
        progress.is_stale |= not last.accepted or step.decrement > SLOW * last.decrement
    if is_solved := not sample.is_whole and _is_solved(state, iterate, step):
        sample.look_ahead()  # a poor matrix may hide a valley, and the next stage needs a better one anyway
    if progress.is_stale and iterate.is_estimated and not is_last and sample.can_afford_curvature:
        iterate, progress.measured_at = with_measured_curvature(state, iterate), count
        state.at.derivatives, step = iterate.derivatives, propose(state, iterate)
        is_solved = is_solved and _is_solved(state, iterate, step)
    if sample.is_whole:
        sample.integrates = progress.may_integrate and not is_last
        if not progress.is_integrated:
            progress.refuge, progress.refuge_value = iterate.point.z, iterate.total
    return None if is_solved else (iterate, step)


def _on_samples(state: State, iterate: Callable[[], Termination | None]) -> Termination | None:
    """None once the sample holds all the rows. A stage that ends in any other way than solved is given up."""
    run, z, verdict = state.run, state.at.point.z, None
    progress = run.oracle.sample.progress
    if progress.refuge is None:
        progress.refuge, progress.refuge_value = z, state.at.value + run.auxiliary_cost(z)
        progress.began = progress.measured_at = len(state.history)
    try:
        while not run.oracle.sample.is_whole:
            is_solved = termination.reached_limit(state) is None and iterate() is None
            if (limit := termination.reached_limit(state)) in HURRIED:
                return Termination(limit)
            if is_solved and (verdict := _sampled_verdict(state)):
                return verdict
            _grow(state, is_solved, to_all=limit is not None)
    finally:
        if verdict is None and not run.oracle.sample.is_whole:
            state.at.derivatives = None  # no certificate may be read off them
    return None


def _is_solved(state: State, iterate: Iterate, step: Proposal) -> bool:
    """Whether the step promises far less than the sample's own error would, or than tol cares for.

    At the full sum's minimiser, Newton's step on a sample has a slope of about √n of its standard errors, in
    any coordinates.
    """
    sample: NestedSum = state.run.oracle.sample
    if len(state.history) - sample.progress.began >= LONGEST_STAGE:
        return True
    free = np.count_nonzero(step.s[: iterate.taylor.n])
    with suppress(EvaluationError):
        variance = sample.source.variance(iterate.point.z, step.s) / sample.source.rows
        if not state.stall.rejections and 2 * step.decrement <= (SOLVED * free * variance) ** 0.5 > 0:
            return True
    is_near = iterate.here.phi <= MARGIN * state.run.tolerance and not iterate.witnesses
    return is_near and step.decrement <= _negligible(state, iterate)


def _negligible(state: State, iterate: Iterate) -> float:
    assert state.scale is not None
    return state.decrease.threshold(iterate, state.scale, PASSED)


def _grow(state: State, is_solved: bool, to_all: bool) -> None:
    """The run goes back to where it began if the small samples have led it astray."""
    run, old, rule, scale, scaling = state.run, state.at, state.rule, state.scale, state.scaling
    old.derivatives, largest = None, state.stall.largest_value
    run.oracle.sample.grow(to_all)
    progress = run.oracle.sample.progress
    point, value = old.point, run.oracle.value(old.point.z)
    total = value + run.auxiliary_cost(point.z)
    if not (progress.is_ahead and total <= progress.refuge_value):
        there = run.oracle.value(progress.refuge)
        progress.refuge_value = there + run.auxiliary_cost(progress.refuge)
        progress.is_ahead = isfinite(total) and not total >= progress.refuge_value
        if not progress.is_ahead and not np.array_equal(progress.refuge, point.z):
            point, value = run.feasibility.point(progress.refuge), there
    progress.began = progress.measured_at = len(state.history)
    progress.may_integrate = is_solved
    state.reset(Position(point, value if isfinite(value) else old.value))
    if point is old.point and isfinite(value):
        state.at.duals, state.scale, state.scaling = old.duals, scale, scaling
        state.rule = rule if is_solved else state.rule
        with suppress(EvaluationError):
            run.oracle.sample.rebase(point.z, value)
    else:
        run.forget()
    begin(run, state)
    state.stall.largest_value = max(state.stall.largest_value, largest)


def _confirm_value(state: State) -> bool:
    """Computes a value that came from gradients. If they have misled the run, it goes back."""
    run, at, progress = state.run, state.at, state.run.oracle.sample.progress
    value = run.oracle.value(at.point.z)
    progress.is_integrated, at.best_z, at.best_value = False, None, np.inf
    if value + run.auxiliary_cost(at.point.z) <= progress.refuge_value + ROUNDING * abs(value):
        at.value = value
        return True
    progress.may_integrate, point = False, run.feasibility.point(progress.refuge)
    run.forget()
    state.reset(Position(point, progress.refuge_value - run.auxiliary_cost(point.z)))
    begin(run, state)
    return False


def _sampled_verdict(state: State) -> Termination | None:
    """A success that new rows prove within the risk. The shares of it that tries take add up to the whole."""
    run, at, q = state.run, state.at, state.run.constants.q
    sample: NestedSum = run.oracle.sample
    tries = sample.progress.verdicts + 1
    risk = run.options.risk / (tries * (tries + 1))
    can_bound = q == 1 or (q == 2 <= sample.order and sample.source.n <= DENSE_SIZE)
    if not can_bound or len(run.oracle.counts.silent) or not (rows := _verdict_rows(state, risk)):
        return None
    sample.progress.verdicts, sample.verdict = tries, (rows, risk)
    if (found := run.oracle.derivatives(at.point.z, q)) is not None:
        examiner = Examiner(run.feasibility, at.point, found, run.options.subsolver, len(state.history))
        certificate = examiner.certify(run.constants.tolerances, at.duals)
        if len(certificate.brackets) == q and all(bracket.proved for bracket in certificate.brackets):
            hessian = None if at.derivatives is None else at.derivatives.hessian
            errors = found.error(1), np.inf  # so that nothing later takes them for the full sum's
            at.derivatives = Derivatives(found.gradient, hessian, (), errors, kind=Curvature.SAMPLED)
            return Termination(Status.CONVERGED, certificate)
    sample.verdict = None
    return None


def _verdict_rows(state: State, risk: float) -> int:
    """How many are likely to prove the point. Zero if a further stage, or the full sum, is the better way."""
    sample: NestedSum = state.run.oracle.sample
    source, tolerance = sample.source, state.run.tolerance
    fewest = log(1 / risk) / min(RAREST, tolerance)
    if 2 * fewest > source.size or state.at.derivatives is None:
        return 0
    iterate, records = state.iterate(state.at.derivatives), state.history[sample.progress.began :]
    if records and records[0].fun - iterate.total > _negligible(state, iterate):
        return 0  # a larger sample may gain a fifth of what this one has
    if state.check.settle(iterate):
        return 0
    try:
        variance = source.variance(iterate.point.z)
    except EvaluationError:
        return 0
    slack = tolerance - iterate.here.phi - 2 * (variance / source.rows) ** 0.5
    rows = max(fewest, rows_for_error(variance, slack, source.n, risk)) if slack > 0 else source.size
    is_cheap = rows <= min(source.size / 2, max(2 * fewest, STAGE_COST * source.rows))
    return VERDICT_CHUNKS * ceil(rows / VERDICT_CHUNKS) if is_cheap else 0
