"""When to stop, and why. A small step or a small change in f is never a reason for success."""

from dataclasses import dataclass, replace
from math import inf

from iarqp_con.algorithm.concerns.audit import last_look, with_precision
from iarqp_con.algorithm.concerns.vote import Ballot
from iarqp_con.algorithm.concerns.watch import HOPELESS
from iarqp_con.algorithm.concerns.worth import PASSED
from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.proposal import propose
from iarqp_con.algorithm.restart import can_afford_curvature, sensitivity, start_afresh
from iarqp_con.algorithm.run import with_dense_hessian
from iarqp_con.algorithm.state import State
from iarqp_con.arrays import Array, is_explicit
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.accuracy import Accuracy
from iarqp_con.result import Status
from iarqp_con.subproblems.proofs.certificate import Certificate, Examiner
from iarqp_con.subproblems.steps.step import Step

PATIENCE = 12  # iterations without any progress, after which an exact run has stalled
IDLE = 2  # such iterations, after which a guessed Hessian is measured
SPARED = 8  # under a large guess, one in so many of them gets a certificate, which costs two gradients
BLURRED, LOST = 30, 3  # multiples of the gradient's error, within which a bound on φ₁ is partly or all noise
FAILING = (
    "The derivatives promise a lower value nearby, but the objective fails or overflows there. If it falls "
    "without limit, add the missing bound; if not, add its domain to the constraints."
)


@dataclass(frozen=True)
class Ending:
    status: Status
    certificate: Certificate | None = None
    contradiction: str = ""
    """Why the run has stalled, if more is known than that no step gains."""
    direction: Array | None = None
    """Of an unbounded problem: the ray along which the values fall."""
    is_gaining: bool = True
    """At a limit: whether to go on would be of use."""


def early_ending(state: State, iterate: Iterate) -> Ending | None:
    """The endings that need neither a step nor a certificate."""
    move, lengths = state.secant.last_move, state.lengths.overall
    if (ray := state.runaway.probe(iterate, move, lengths, state.history, state.at.offer)) is not None:
        return Ending(Status.UNBOUNDED, direction=ray)
    limit = _limit(state, iterate)
    if limit is None and (why := state.audit.settle_if_due(iterate, len(state.history))):
        return Ending(Status.STALLED, None, why)
    if limit in (None, Status.ITERATION_LIMIT) or _is_near(iterate):
        return None
    return Ending(limit, is_gaining=_is_gaining(state, iterate))


def is_due(state: State, iterate: Iterate) -> bool:
    """Whether the point is to be examined, whatever its step would be."""
    run = iterate.run
    has_given_up = state.watch.rejections >= (PATIENCE if run.constants.is_adaptive else HOPELESS)
    return _limit(state, iterate) is not None or (
        _is_near(iterate) and (run.oracle.is_random or has_given_up)
    )


def inspect(state: State, iterate: Iterate, step: Step | None) -> Ending | Iterate:
    """The end of the run, or the iterate to go on from, which may have better derivatives or a witness."""
    if step is not None and not _deserves_a_look(state, iterate, step):
        return iterate
    limit, is_exact = _limit(state, iterate), not iterate.run.oracle.is_random
    ballot = _examine(state, iterate, step, is_last=limit is not None)
    certificate = None if ballot is None else ballot[0]
    status = None if ballot is None else _verdict(state, iterate, step, *ballot, is_last=limit is not None)
    if status is None and limit is None and _has_stalled(state, iterate):
        is_noise = ballot is not None and ballot[0].brackets[0].upper <= BLURRED * ballot[1].error(1)
        status = Status.NOISE_LIMIT if is_noise and is_exact else Status.STALLED
    if status is not None and (why := state.audit.settle(iterate)):
        return Ending(Status.STALLED, None, why)
    informed = iterate if ballot is None else _informed(state, iterate, *ballot)
    is_idle = limit is None and state.watch.idle >= IDLE and can_afford_curvature(state, iterate)
    if is_exact and (status or is_idle) and not state.worth.has_restarted(informed, state.lengths):
        informed = start_afresh(state, informed, step)
        if state.worth.was_promising:
            status = None
        elif status is Status.NOISE_LIMIT and _is_rounding(state, informed):
            pass
        elif status in (Status.STALLED, Status.NOISE_LIMIT) and iterate.derivatives.error(2) == inf:
            status = None  # with measured curvature, the next certificate may do better
    if status is None:
        return (
            informed if limit is None else Ending(limit, certificate, is_gaining=_is_gaining(state, informed))
        )
    if status is Status.NOISE_LIMIT and certificate is not None and _is_rounding(state, informed):
        status, certificate = (
            Status.PRECISION_LIMIT,
            replace(certificate, floor=certificate.brackets[0].upper),
        )
    if status is Status.PRECISION_LIMIT and state.worth.was_promising and state.worth.is_untested:
        return Ending(Status.STALLED, None, FAILING)
    if status.is_success and ballot is not None:
        largest = max(state.watch.largest_value, abs(iterate.value))
        if why := last_look(iterate, ballot[1], largest, state.audit.cleared, state.at.offer):
            return Ending(Status.STALLED, None, why)
    state.at.derivatives = informed.derivatives if is_exact else state.at.derivatives
    return Ending(status, certificate)


def _is_rounding(state: State, iterate: Iterate) -> bool:
    """Whether the noise that blurs the differences is mere rounding, and no fall worth having hides in it."""
    oracle, x = iterate.run.oracle, iterate.point.z[: iterate.taylor.n]
    is_smooth = max(oracle.noise, state.watch.noise) <= state.lengths.scale.roughest(x, iterate.total)
    is_hidden = state.worth.was_promising or state.worth.may_hide(iterate, state.lengths)
    return is_smooth and not (oracle.counts.precision or is_hidden)


def _is_gaining(state: State, iterate: Iterate) -> bool:
    """Over the last quarter of the run, and at least as many iterations as it takes to stall."""
    span = max(PATIENCE, len(state.history) // 4)
    if len(state.history) <= span:
        return True
    fall = state.history[-span].fun - iterate.total
    return not fall <= max(iterate.resolution, PASSED.fall * abs(iterate.total))


def _examine(state: State, iterate: Iterate, step: Step | None, is_last: bool) -> Ballot | None:
    """A certificate, from derivatives that can bear one."""
    run, point, feasibility = iterate.run, iterate.point, iterate.run.feasibility
    duals = ((step if point.set.cones else None) or iterate.here).duals

    def draw() -> Ballot | None:
        ballot = None
        for accuracy in _accuracies(iterate):
            if (ballot := certify(iterate.derivatives if ballot is None else ballot[1], accuracy)) is None:
                break
            first = ballot[0].brackets[0]
            if first.proved or first.lower > first.threshold + ballot[1].error(1):
                break
        return ballot

    def certify(working: Derivatives, accuracy: Accuracy) -> Ballot | None:
        found = run.oracle.conclusive(point.z, working, run.constants.q, accuracy)
        is_cheap = found and (
            feasibility.is_small or (feasibility.is_medium and not is_explicit(found.hessian))
        )
        if (found := with_dense_hessian(found) if is_cheap and run.constants.q > 1 else found) is None:
            return None
        found = judged = with_precision(iterate, found)
        if run.constants.q == 1 and found.error(2) == inf and run.oracle.order and not run.oracle.is_random:
            judged = replace(found, hessian=sensitivity(iterate), errors=found.errors[:1])
        elif found.error(2) == inf and run.constants.q == 1 and (gram := run.oracle.gram()) is not None:
            judged = replace(found, hessian=gram, errors=found.errors[:1])
        held = state.failures.cusps(point, found)
        examiner = Examiner(feasibility, point, judged, run.options.subsolver, len(state.history), held)
        try:
            return examiner.certify(run.constants.tolerances, duals, run.options.maxiter == 0), found
        except EvaluationError:
            return None

    return state.vote.hold(run, draw, is_last)


def _accuracies(iterate: Iterate) -> list[Accuracy]:
    """Differences need only tell on which side of the tolerance φ₁ lies, which is cheap if it is far off."""
    run, phi = iterate.run, iterate.here.phi
    strict, tolerance = run.accuracy.stopping(), run.constants.tolerances[0]
    ample = (tolerance - phi) if phi < tolerance else (phi - tolerance) / (1 + LOST)
    is_differenced = not (run.oracle.order or run.oracle.is_random)
    return [(ample,), strict] if is_differenced and len(strict) == 1 and ample > strict[0] else [strict]


def _limit(state: State, iterate: Iterate) -> Status | None:
    run = iterate.run
    if run.feasibility.is_late:
        return Status.TIME_LIMIT
    if len(state.history) >= run.options.maxiter:
        return Status.ITERATION_LIMIT
    return Status.EVALUATION_LIMIT if run.oracle.counts.nfev >= (run.options.maxfev or inf) else None


def _patience(iterate: Iterate) -> int:
    """A draw, or a guessed Hessian, needs more tries."""
    return PATIENCE * (5 if iterate.run.oracle.is_random else 3 if iterate.derivatives.error(2) == inf else 1)


def _has_stalled(state: State, iterate: Iterate) -> bool:
    """A run that has converged slowly under a large guess also sets its new lows in φ₁ seldom."""
    is_slow = iterate.has_large_guess and not iterate.run.oracle.is_random
    return state.watch.idle > max(_patience(iterate), is_slow * len(state.history) // 8)


def _is_near(iterate: Iterate) -> bool:
    blur = 0.0 if iterate.run.oracle.is_random else 2 * iterate.derivatives.error(1)
    return iterate.is_within_tolerance or iterate.here.phi <= blur


def _deserves_a_look(state: State, iterate: Iterate, step: Step) -> bool:
    """Whether a certificate is worth its cost here."""
    is_converging = iterate.has_large_guess and step.s.any() and not _is_near(iterate)
    is_spared = is_converging and not iterate.run.oracle.is_random and state.watch.idle % SPARED != IDLE
    if (iterate.is_negligible(step) and not is_spared) or _has_stalled(state, iterate):
        return True
    if iterate.run.oracle.is_random:
        return False
    is_small = iterate.is_within_tolerance and not state.worth.of(
        iterate, state.lengths, step.decrement, step.s
    )
    return is_small or step.decrement <= iterate.derivatives.blur(step.s)


def _verdict(
    state: State, iterate: Iterate, step: Step | None, found: Certificate, better: Derivatives, is_last: bool
) -> Status | None:
    first, error, idle = found.brackets[0], better.error(1), state.watch.idle
    if found.is_refuted or found.is_cut_short:
        return None
    if first.proved:
        return Status.CONVERGED
    if found.is_stationary and is_last:
        return Status.PRECISION_LIMIT
    is_lost = (
        not iterate.run.oracle.is_random and error > 0.5 * first.threshold and first.upper <= LOST * error
    )
    if not (found.is_stationary or is_lost):
        return None
    state.rule.prepare(iterate, state.lengths.reach)
    step = step or propose(state, iterate)
    is_spent = not step.s.any() or idle >= (2 if iterate.is_rounding(step) else _patience(iterate) // 2)
    if found.is_stationary and (
        is_spent or (is_lost and iterate.is_negligible(step))
    ):  # the rounding floor stands in for the tolerance
        return Status.PRECISION_LIMIT
    is_hopeless = (error > first.threshold and iterate.is_negligible(step)) or idle >= 2
    return Status.NOISE_LIMIT if is_lost and is_hopeless else None


def _informed(state: State, iterate: Iterate, certificate: Certificate, better: Derivatives) -> Iterate:
    if iterate.run.oracle.probability == 1 and better is not iterate.derivatives:
        working, known = iterate.derivatives, better.degree
        errors = tuple((better if j <= known else working).error(j) for j in range(1, working.degree + 1))
        hessian = better.hessian if known > 1 else working.hessian
        higher = (*better.higher, *working.higher[len(better.higher) :])
        iterate = state.iterate(
            iterate.run, Derivatives(better.gradient, hessian, higher, errors, better.spread)
        )
    return replace(iterate, witnesses=tuple(certificate.witnesses)) if certificate.is_refuted else iterate
