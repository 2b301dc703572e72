"""Gathers the evidence on a point that may be the answer: a certificate, and the Newton decrement."""

from dataclasses import replace

import numpy as np

from iarqp_con.algorithm.constants import (
    DISTINCT,
    FELT,
    FRESH,
    IDLE,
    LOST,
    MISJUDGED,
    NUDGE,
    PASSED,
    REMEASUREMENTS,
    STALE,
    STUCK,
)
from iarqp_con.algorithm.derivative_check import last_look, with_precision
from iarqp_con.algorithm.failures import retreat
from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.proposal import propose
from iarqp_con.algorithm.run import with_dense_hessian
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.algorithm.spectrum import firm_face
from iarqp_con.algorithm.state import State
from iarqp_con.algorithm.termination import Evidence, status_of
from iarqp_con.algorithm.valleys import beneath_rounding, search_valleys
from iarqp_con.algorithm.vote import Ballot
from iarqp_con.arrays import Array, is_explicit, norm
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.accuracy import Accuracy
from iarqp_con.objectives.estimation.curvature import WHOLE, Tangent
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.operators import SymmetricOperator
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.proofs.certificate import Examiner


def examine(state: State, iterate: Iterate, step: Proposal | None) -> Evidence:
    """Each piece of evidence is sought only while the pieces before it would end the run."""
    run, duals = iterate.run, (step if step and iterate.point.set.cones else iterate.here).duals
    ballot = state.vote.hold(run, lambda: _certify(state, iterate, duals), is_last=step is None)
    evidence = Evidence(iterate, step, None) if ballot is None else _informed(state, iterate, step, ballot)
    status = status_of(state, evidence)
    if status is not None and (why := state.check.settle(iterate)):
        return replace(evidence, objection=why)
    is_idle = step is not None and state.stall.idle >= IDLE and _can_afford_curvature(state, iterate)
    if (
        (status is not None or is_idle)
        and state.scale
        and state.decrease.is_due(evidence.iterate, state.scale)
    ):
        _add_newton_step(state, evidence)
        status = status_of(state, evidence)
    if status is not None and status.is_success and ballot is not None:
        largest = max(state.stall.largest_value, abs(iterate.value))
        evidence.objection = last_look(iterate, ballot[1], largest, state.check.cleared, state.at)
    if (
        status is not None
        and state.scale
        and not evidence.objection
        and _add_search(state, evidence, state.scale)
    ):
        return evidence
    if status is None and state.stall.idle == STUCK and ballot and ballot[0].brackets[0].refuted:
        evidence.next_step = retreat(evidence.iterate, state.rule.sigma) or evidence.next_step
    if status is not None and not run.is_random:
        state.at.derivatives = evidence.iterate.derivatives
    return evidence


def _certify(state: State, iterate: Iterate, duals: Duals) -> Ballot | None:
    """A certificate, from derivatives that are no more accurate than it needs."""
    run, point, feasibility, found = iterate.run, iterate.point, iterate.run.feasibility, iterate.derivatives
    for accuracy in _accuracies(iterate):
        better = run.oracle.conclusive(point.z, found, run.constants.q, accuracy)
        if better is not None and run.constants.q > 1:
            is_cheap = feasibility.is_small or (feasibility.is_medium and not is_explicit(better.hessian))
            better = with_dense_hessian(better) if is_cheap else better
        if better is None:
            return None
        found = with_precision(iterate, better)
        judged, held = _with_rounding_model(iterate, found), state.failures.cusps(point, found)
        examiner = Examiner(feasibility, point, judged, run.options.subsolver, len(state.history), held)
        try:
            certificate = examiner.certify(run.constants.tolerances, duals, run.options.maxiter == 0)
        except EvaluationError:
            return None
        first = certificate.brackets[0]
        if first.proved or first.lower > first.threshold + found.error(1):
            break
    return certificate, found


def _accuracies(iterate: Iterate) -> list[Accuracy]:
    """Differences need only tell on which side of the tolerance φ₁ lies, which is cheap if it is far off."""
    run, phi, strict = iterate.run, iterate.here.phi, iterate.run.accuracy.stopping()
    ample = (run.tolerance - phi) if phi < run.tolerance else (phi - run.tolerance) / (1 + LOST)
    is_differenced = not (run.oracle.order or run.is_random)
    return [(ample,), strict] if is_differenced and len(strict) == 1 and ample > strict[0] else [strict]


def _with_rounding_model(iterate: Iterate, found: Derivatives) -> Derivatives:
    """With a Hessian that can bear the rounding floor, where that of ``found`` is a mere estimate."""
    run, z, gradient = iterate.run, iterate.point.z, found.gradient
    if run.constants.q > 1 or not iterate.is_estimated or run.is_random:
        return found

    def product(sizes: Array) -> Array:
        """How much each slope changes as the variables move by these sizes."""
        change, rng = np.zeros(len(gradient)), np.random.default_rng(0)
        for _ in range(2):  # one move's terms may cancel
            moved = run.feasibility.admit(
                z + iterate.taylor.pad(NUDGE * sizes * rng.uniform(-1, 1, len(sizes)))
            )
            if moved is not None and (there := run.oracle.derivatives(moved.z, 1)) is not None:
                share = max(NUDGE, norm((moved.z - z)[: len(sizes)]) / (norm(sizes) or np.inf))
                change = np.maximum(change, 2 * np.abs(there.gradient - gradient) / share)
        return change

    hessian = SymmetricOperator(len(gradient), product) if run.oracle.order else run.oracle.gram()
    if hessian is None:
        return found
    return replace(found, hessian=hessian, root=None, errors=found.errors[:1], kind=Curvature.SUPPLIED)


def _informed(state: State, iterate: Iterate, step: Proposal | None, ballot: Ballot) -> Evidence:
    (certificate, better), working, run = ballot, iterate.derivatives, iterate.run
    if run.oracle.probability == 1 and better is not working:
        if (known := better.degree) < working.degree:
            errors = tuple((better if j <= known else working).error(j) for j in range(1, working.degree + 1))
            higher = (*better.higher, *working.higher[len(better.higher) :])
            base = better if known > 1 else replace(working, gradient=better.gradient, spread=better.spread)
            better = replace(base, higher=higher, errors=errors)
        iterate = state.iterate(better)
    if certificate.is_refuted:
        iterate.witnesses = certificate.witnesses
    elif certificate.brackets[0].refuted and step is not None and not step.length:
        iterate.witnesses = [certificate.brackets[0].direction]  # in uneven lengths the engine may miss it
    return Evidence(iterate, step, certificate, 0.0 if run.is_random else ballot[1].error(1))


def _add_newton_step(state: State, evidence: Evidence) -> None:
    """The step that a new run would take: in new lengths, with measured curvature and a first σ."""
    run, iterate, step, old = state.run, evidence.iterate, evidence.step, state.rule
    if iterate.is_estimated:
        state.stall.noise = 0.0  # an estimate's error can pass for noise, and true noise will show again
        iterate, step, evidence.has_new_curvature = with_measured_curvature(state, iterate, True), None, True
    else:
        state.rescale(iterate.derivatives, is_final=True)
        if state.scaling is not iterate.scaling:
            iterate, step = state.iterate(iterate.derivatives), None
            iterate.witnesses = evidence.iterate.witnesses
    scale, state.rule = state.scale, replace(old)
    assert scale is not None
    state.rule.choose_first(iterate, scale)
    if (run.options.sigma0 or not run.constants.is_adaptive) and old.sigma > 0:
        state.rule.sigma = min(state.rule.sigma, old.sigma)
    if step is None or not (old.sigma <= state.rule.sigma and old.radius >= state.rule.radius):
        step = propose(state, iterate)
    blur = iterate.derivatives.blur(step.s)
    if 2 * blur > step.decrement > state.decrease.threshold(iterate, scale, PASSED):
        iterate = _sharpened(state, iterate, step.decrement / (DISTINCT * blur))
        step = propose(state, iterate)
    evidence.iterate, evidence.next_step = iterate, step
    evidence.is_promising = state.decrease.measure(iterate, scale, step)
    if not run.constants.is_adaptive and old.sigma > 0:  # the paper's σ changes only by its own rule
        state.rule, evidence.next_step = old, None
    if evidence.is_promising:
        state.stall.reset()


def _add_search(state: State, evidence: Evidence, scale: Scale) -> bool:
    """Whether the values have shown a way on."""
    iterate, test = evidence.iterate, state.decrease
    threshold = test.threshold(iterate, scale, PASSED)
    if FELT * abs(iterate.total) > threshold or not state.stall.largest_value:
        step = search_valleys(iterate, scale, threshold, state.rule.sigma, test.is_owed(threshold))
        if step is None:
            return False
        evidence.next_step, test.crawled, state.stall.noise = step, 0, 0.0  # that noise was of other terms
        state.stall.reset()
    else:  # f has come down to its own resolution
        finer = beneath_rounding(iterate) if iterate.total and evidence.step is not None else None
        if finer is None or (test.has_restarted and finer[1] >= iterate.value):
            return False
        evidence.new_start = finer[0]
    evidence.is_promising = True
    return True


def _sharpened(state: State, iterate: Iterate, share: float) -> Iterate:
    """With differences that have this share of the present error, if there are such."""
    working = iterate.derivatives
    found = iterate.run.oracle.conclusive(iterate.point.z, working, 1, (share * working.error(1),))
    return iterate if found is None else state.iterate(found)


def _can_afford_curvature(state: State, iterate: Iterate) -> bool:
    """A measurement of part of a large Hessian costs a quarter of the run's gradients."""
    count = len(state.history)
    return iterate.is_estimated and (
        iterate.taylor.n <= WHOLE or count - state.decrease.measured_at >= count // 4
    )


def is_curvature_stale(state: State, iterate: Iterate) -> bool:
    """In a long run the Hessian changes faster than updates follow, so it is measured, ever more often."""
    n, count = iterate.taylor.n, len(state.history)
    if count < FRESH or count < STALE * (n + 1) or n > WHOLE or state.stall.rejections:
        return False
    cost = n if iterate.run.oracle.order else n / 2 + 1
    is_due = count - state.decrease.measured_at >= cost * STALE * (n + 1) / count
    return is_due and iterate.derivatives.kind is Curvature.QUASI_NEWTON


def with_measured_curvature(state: State, iterate: Iterate, is_final: bool = False) -> Iterate:
    """A final measurement is made again while it changes the lengths that it was made with."""
    oracle, z = iterate.run.oracle, iterate.point.z
    state.decrease.measured_at = len(state.history)
    for _ in range(REMEASUREMENTS if is_final else 1):
        before = state.scale
        measured = oracle.curvature(z, iterate.derivatives, _tangent(state, iterate))
        iterate = state.iterate(oracle.revised(z, state.rescale(measured, is_final)))
        assert before is not None and state.scale is not None
        if abs(np.log(state.scale.spans / before.spans)).max() < np.log(MISJUDGED):
            break
    return iterate


def _tangent(state: State, iterate: Iterate) -> Tangent:
    """Projects a move, in the scale's units, onto the face of the constraints that hold firmly."""
    scaling, scale, n = iterate.scaling, state.scale, iterate.taylor.n
    assert scale is not None
    is_free, rows = firm_face(iterate, scale.lengths, scale.size)
    if not len(rows):
        return lambda vector: vector * is_free
    face, shift = scaling.feasibility.face(iterate.origin, is_free, rows), np.ones(len(is_free))
    shift[:n] = scale.units / scaling.units[:n]
    return lambda vector: face.tangent(vector * shift) / shift
