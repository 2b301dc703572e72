"""When to stop, and why. A small step or a small change in f is never a reason for success."""

from dataclasses import dataclass, replace
from math import inf

from iarqp_con.algorithm import audit, failures
from iarqp_con.algorithm.accuracy import stopping_accuracy
from iarqp_con.algorithm.iterate import Iterate, with_dense_hessian
from iarqp_con.algorithm.state import Run, State
from iarqp_con.algorithm.unbounded import is_unbounded
from iarqp_con.algorithm.vote import Ballot, vote
from iarqp_con.arrays import is_explicit
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.result import Status
from iarqp_con.subproblems.proofs.certificate import Certificate, Examiner

WORTHWHILE = 1e-10
"""With the default tolerance, a decrease of this share of the largest |f| so far is still pursued."""
PATIENCE = 12
"""Iterations without any progress, after which an exact run has stalled."""


@dataclass(frozen=True)
class Ending:
    status: Status
    certificate: Certificate | None = None
    contradiction: str = ""


def decide(run: Run, state: State, iterate: Iterate) -> Ending | None:
    """None means that the run goes on. The iterate may then hold better derivatives, or a witness."""
    if is_unbounded(run, state):
        return Ending(Status.UNBOUNDED)
    limit = _limit(run, state)
    if limit is None and state.suspicions >= 3 and (why := _audit(run, state, iterate)):
        return Ending(Status.STALLED, None, why)
    if limit is None and not _deserves_a_look(run, state, iterate):
        return None
    if limit not in (None, Status.ITERATION_LIMIT) and not _is_near(run, iterate):
        return Ending(limit)

    ballot = examine(run, state, iterate, is_last=limit is not None)
    certificate = None if ballot is None else ballot[0]
    status = None if ballot is None else _verdict(run, state, iterate, *ballot, is_last=limit is not None)
    if status is None and limit is None and state.idle > _patience(run, iterate):
        is_noise = ballot is not None and ballot[0].brackets[0].upper <= 30 * ballot[1].error(1)
        status = Status.NOISE_LIMIT if is_noise and not run.oracle.is_random else Status.STALLED
    if status is not None:
        why = audit.contradiction(run, state, iterate)
        return Ending(Status.STALLED, None, why) if why else Ending(status, certificate)
    if limit is not None:
        return Ending(limit, certificate)
    if ballot is not None:
        _redirect(run, state, iterate, *ballot)
    return None


def examine(run: Run, state: State, iterate: Iterate, is_last: bool) -> Ballot | None:
    """A certificate, from derivatives that can bear one."""
    duals = ((iterate.known_step if state.point.set.cones else None) or iterate.here).duals

    def draw() -> Ballot | None:
        found = run.oracle.conclusive(
            state.point.z, iterate.derivatives, run.constants.q, stopping_accuracy(run)
        )
        if found is not None and run.constants.q > 1 and run.feasibility.is_medium:
            found = (
                found
                if is_explicit(found.hessian) and not run.feasibility.is_small
                else with_dense_hessian(found)
            )
        if found is None:
            return None
        held = failures.cusps(state, found)
        examiner = Examiner(run.feasibility, state.point, found, run.options.subsolver, state.iteration, held)
        try:
            return examiner.certify(run.constants.tolerances, duals, run.options.maxiter == 0), found
        except EvaluationError:
            return None

    return vote(run, state, draw, is_last)


def _audit(run: Run, state: State, iterate: Iterate) -> str:
    why = audit.contradiction(run, state, iterate)
    state.suspicions = -state.iteration  # after a false alarm, wait as long again
    return why


def _limit(run: Run, state: State) -> Status | None:
    if run.feasibility.is_late:
        return Status.TIME_LIMIT
    if state.iteration >= run.options.maxiter:
        return Status.ITERATION_LIMIT
    if run.oracle.counts.nfev >= (run.options.maxfev or inf):
        return Status.EVALUATION_LIMIT
    return None


def _patience(run: Run, iterate: Iterate) -> int:
    return PATIENCE * (5 if run.oracle.is_random else 3 if iterate.derivatives.error(2) == inf else 1)


def _is_near(run: Run, iterate: Iterate) -> bool:
    blur = 0.0 if run.oracle.is_random else 2 * iterate.derivatives.error(1)
    return iterate.here.phi <= max(run.constants.tolerances[0], blur)


def _deserves_a_look(run: Run, state: State, iterate: Iterate) -> bool:
    """Whether a certificate is worth its cost here."""
    if not _is_near(run, iterate):
        return iterate.is_negligible(iterate.step) or state.idle > _patience(run, iterate)
    has_given_up = state.rejections >= (12 if run.constants.is_adaptive else 60)
    if not run.constants.polishes or has_given_up or iterate.here.phi > run.constants.tolerances[0]:
        return True
    step = iterate.step
    is_blurred = step.decrement <= iterate.derivatives.error(1) * step.length
    return step.decrement <= WORTHWHILE * state.largest_value or iterate.is_negligible(step) or is_blurred


def _verdict(
    run: Run,
    state: State,
    iterate: Iterate,
    certificate: Certificate,
    derivatives: Derivatives,
    is_last: bool,
) -> Status | None:
    first = certificate.brackets[0]
    if certificate.is_refuted or certificate.is_cut_short:
        return None
    if first.proved:
        return Status.CONVERGED
    if certificate.is_stationary and (is_last or _is_spent(run, state, iterate)):
        return Status.PRECISION_LIMIT
    error = derivatives.error(1)
    if not run.oracle.is_random and error > 0.5 * first.threshold and first.upper <= 3 * error:
        is_hopeless = (error > first.threshold and iterate.is_negligible(iterate.step)) or state.idle >= 2
        return Status.NOISE_LIMIT if is_hopeless else None
    return None


def _is_spent(run: Run, state: State, iterate: Iterate) -> bool:
    """Whether the steps have stopped gaining, so that the rounding floor may stand in for the tolerance."""
    step = iterate.step
    return not step.s.any() or state.idle >= (
        2 if iterate.is_rounding(step) else _patience(run, iterate) // 2
    )


def _redirect(
    run: Run, state: State, iterate: Iterate, certificate: Certificate, better: Derivatives
) -> None:
    """The next step uses what the certificate has found out."""
    if run.oracle.probability == 1 and better is not iterate.derivatives:
        working, known = iterate.derivatives, better.degree
        errors = tuple((better if j <= known else working).error(j) for j in range(1, working.degree + 1))
        hessian = better.hessian if known > 1 else working.hessian
        merged = replace(working, gradient=better.gradient, hessian=hessian, errors=errors)
        iterate.use(replace(merged, higher=(*better.higher, *working.higher[len(better.higher) :])))
        state.derivatives = None if run.oracle.is_random else iterate.derivatives
    if certificate.is_refuted:
        iterate.witnesses = certificate.witnesses
        iterate.forget_step()
