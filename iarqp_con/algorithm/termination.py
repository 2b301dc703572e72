"""When to stop, and why. Each reason is one test, which changes nothing.

A small step, or a small change in f, is never a reason for success.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np

from iarqp_con.algorithm.constants import AIMED, BLURRED, IDLE, LOST, PASSED, PATIENCE, SPARED
from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.algorithm.stall import patience
from iarqp_con.algorithm.state import State
from iarqp_con.algorithm.valleys import flat_variables
from iarqp_con.arrays import Array
from iarqp_con.objectives.estimation.noise import DEVIATIONS
from iarqp_con.result import Status
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.proofs.certificate import Certificate
from iarqp_con.tolerances import ROUNDING, TINY_ROOT

FAILING = (
    "The derivatives promise a lower value nearby, but the objective fails or overflows there. If it is "
    "unbounded, add the missing bound; if not, add its domain to the constraints."
)


class NoiseReport(NamedTuple):
    """How well a noisy function's minimum is known."""

    noise: float
    """The standard deviation of a value."""
    distance: float = inf
    """To the minimiser, in the variable that is least sure."""
    error: float = inf
    """By how much the true value may lie above the least."""
    values: int = 0
    """How many values a regression rests on; 0 for differences."""


@dataclass(frozen=True)
class Termination:
    status: Status
    certificate: Certificate | None = None
    reason: str = ""
    """Why the run has stalled, if more is known than that no step gains."""
    direction: Array | None = None
    """Of an unbounded problem: the ray along which the values fall."""
    is_gaining: bool = True
    """At a limit: whether to go on would be of use."""
    flat: tuple[int, ...] = ()
    """The variables that the objective does not feel."""
    noise: NoiseReport | None = None


@dataclass
class Evidence:
    """What the examination of a point has found."""

    iterate: Iterate
    """With the best derivatives known, and any witness against it."""
    step: Proposal | None
    """The step that made the point a candidate; None at a limit."""
    certificate: Certificate | None
    error: float = 0.0
    """Of the certificate's gradient, as far as no greater accuracy can remove it."""
    next_step: Proposal | None = None
    """Newton's step, if it was measured."""
    is_promising: bool = False
    """Whether that step promises a significant decrease."""
    new_start: Point | None = None
    """Where terms that cancelled are gone."""
    has_new_curvature: bool = False
    objection: str = ""
    """How the values contradict the derivatives."""


def reached_limit(state: State) -> Status | None:
    run = state.run
    if run.feasibility.is_late:
        return Status.TIME_LIMIT
    if len(state.history) >= run.options.maxiter:
        return Status.ITERATION_LIMIT
    return Status.EVALUATION_LIMIT if run.oracle.counts.nfev >= (run.options.maxfev or inf) else None


def may_measure_at(limit: Status, iterate: Iterate) -> bool:
    """A certificate costs time and calls, which the other limits grant only to a point that may pass."""
    return limit is Status.ITERATION_LIMIT or _is_near(iterate)


def is_candidate(state: State, iterate: Iterate, step: Proposal) -> bool:
    """Whether the point is worth the cost of an examination."""
    stall, run, derivatives, scale = state.stall, iterate.run, iterate.derivatives, state.scale
    if step.is_searched:
        return False
    if step.decrement <= iterate.resolution and not _is_spared(state, iterate, step):
        return True
    if stall.idle and stall.has_stalled(iterate, len(state.history)):
        return True
    if scale is None:
        return iterate.is_within_tolerance
    if iterate.is_within_tolerance and (run.oracle.sample is None or run.oracle.sample.is_whole):
        share = AIMED if run.oracle.sample is None else PASSED  # each further step is a pass over the data
        if state.decrease.is_crawling or step.decrement <= state.decrease.threshold(iterate, scale, share):
            return True
    return step.decrement <= (derivatives.blur(step.s) if derivatives.error(1) else 0.0)


def status_of(state: State, evidence: Evidence) -> Status | None:
    """What the evidence so far supports."""
    if evidence.is_promising:
        return None
    if has_converged(evidence):
        return Status.CONVERGED
    if is_at_rounding_floor(state, evidence):
        return Status.PRECISION_LIMIT
    if is_at_noise_floor(state, evidence):
        if is_noise_mere_rounding(state, evidence):
            return Status.PRECISION_LIMIT
        return None if evidence.has_new_curvature else Status.NOISE_LIMIT
    return Status.STALLED if has_stalled(state, evidence) and not evidence.has_new_curvature else None


def verdict(state: State, evidence: Evidence, limit: Status | None) -> Termination | None:
    status, certificate = status_of(state, evidence), evidence.certificate
    if evidence.objection:
        return Termination(Status.STALLED, reason=evidence.objection)
    if status is None:
        return None if limit is None else at_limit(state, evidence.iterate, limit, certificate)
    if status is Status.PRECISION_LIMIT and certificate is not None:
        if state.decrease.promise and state.decrease.is_untested:
            return Termination(Status.STALLED, reason=FAILING)
        certificate = replace(certificate, floor=max(certificate.floor, certificate.brackets[0].upper))
    noise = _noise_report(state, evidence.iterate) if status is Status.NOISE_LIMIT else None
    return Termination(status, certificate, flat=tuple(flat_variables(evidence.iterate)), noise=noise)


def _noise_report(state: State, iterate: Iterate) -> NoiseReport | None:
    """From the Newton step that the gradient's errors could cause."""
    noise, derivatives = max(state.run.oracle.noise, state.stall.noise) / DEVIATIONS, iterate.derivatives
    hessian, spread = derivatives.hessian, derivatives.spread
    if spread is None or type(hessian) is not np.ndarray or not np.isfinite(hessian).all():
        return NoiseReport(noise) if noise else None
    sizes = np.sqrt(abs(hessian.diagonal())) + TINY_ROOT
    moves = abs(np.linalg.pinv(hessian / sizes / sizes[:, None])) @ (spread / sizes) / sizes
    return NoiseReport(noise, float(moves.max()), float(moves @ spread) / 2 + noise) if noise else None


def at_limit(
    state: State, iterate: Iterate, limit: Status, certificate: Certificate | None = None
) -> Termination:
    """Gains are judged over the last quarter of the run, and at least as long as it takes to stall."""
    span = max(PATIENCE, len(state.history) // 4)
    decrease = state.history[-span].fun - iterate.total if len(state.history) > span else inf
    is_spent = decrease <= max(iterate.resolution, PASSED * abs(iterate.total))
    return Termination(limit, certificate, is_gaining=not is_spent)


def has_converged(evidence: Evidence) -> bool:
    return (found := _unrefuted(evidence)) is not None and found.brackets[0].proved


def is_at_rounding_floor(state: State, evidence: Evidence) -> bool:
    """Whether φ₁ is as small as floating point allows, and steps have ceased to gain."""
    iterate, step = evidence.iterate, evidence.step
    if (found := _unrefuted(evidence)) is None or not found.is_stationary:
        return False
    if step is None or not np.count_nonzero(step.s):
        return True
    return state.stall.idle >= (IDLE if iterate.is_rounding(step) else patience(iterate) // 2)


def is_at_noise_floor(state: State, evidence: Evidence) -> bool:
    """Whether the gradient's error is all that the bound on φ₁ is made of, and steps have ceased to gain."""
    if (found := evidence.certificate) is None:
        return False
    first, step, error = found.brackets[0], evidence.step, evidence.error
    if has_stalled(state, evidence) and first.upper <= BLURRED * error:
        return True
    is_spent = step is not None and step.decrement <= evidence.iterate.resolution
    is_hopeless = (error > first.threshold and is_spent) or state.stall.idle >= IDLE
    is_lost = error > 0.5 * first.threshold and first.upper <= LOST * error
    return _unrefuted(evidence) is not None and is_lost and is_hopeless


def is_noise_mere_rounding(state: State, evidence: Evidence) -> bool:
    """Whether only rounding blurs the differences, and no significant decrease can hide in it."""
    iterate, scale, oracle = evidence.iterate, state.scale, state.run.oracle
    if scale is None or oracle.counts.precision or state.decrease.promise:
        return False
    rounding = scale.roughest(iterate.point.z[: iterate.taylor.n], iterate.total)
    rounding = max(rounding, ROUNDING**2 * scale.swing)  # where f is zero, x's last digits still move it
    return max(oracle.noise, state.stall.noise) <= rounding and not state.decrease.may_hide(iterate, scale)


def has_stalled(state: State, evidence: Evidence) -> bool:
    return evidence.step is not None and state.stall.has_stalled(evidence.iterate, len(state.history))


def _unrefuted(evidence: Evidence) -> Certificate | None:
    found = evidence.certificate
    return None if found is None or found.is_refuted or found.is_cut_short else found


def _is_near(iterate: Iterate) -> bool:
    blur = 0.0 if iterate.run.is_random else 2 * iterate.derivatives.error(1)
    return iterate.is_within_tolerance or iterate.here.phi <= blur


def _is_spared(state: State, iterate: Iterate, step: Proposal) -> bool:
    """While a run converges linearly, few of its idle iterations get a certificate, which costs gradients."""
    is_converging = iterate.converges_linearly and not (iterate.run.is_random or _is_near(iterate))
    return is_converging and state.stall.idle % SPARED != IDLE and bool(np.count_nonzero(step.s))
