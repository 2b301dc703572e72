"""Puts the end of a run to the check of ``verdict``, and takes back whatever claim lacks its evidence."""

from contextlib import suppress
from dataclasses import replace
from math import inf, isfinite, nan

from iarqp_con.algorithm.termination import Termination
from iarqp_con.arrays import Array
from iarqp_con.convex_set import ConvexSet
from iarqp_con.errors import Halt, StartError
from iarqp_con.modeling.expressions.graph import HUGE
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.reporting.messages import (
    NO_POINT_IN_TIME,
    NO_POINT_OR_PROOF,
    REASONS,
    SHOWN,
    empty_set_message,
    without_order,
)
from iarqp_con.result import Result, Status
from iarqp_con.running.verdict import INSIDE, holds_as_written, is_inside, proves_empty, recedes
from iarqp_con.subproblems.backends.clock import halting_at
from iarqp_con.subproblems.geometry.conflicts import Conflict, find_conflict
from iarqp_con.subproblems.geometry.feasibility import Feasibility

OUTSIDE = (
    "The last point breaks a constraint as it was written, by more than rounding, so nothing is claimed for "
    "it. Rescale the constraints, or loosen those that leave no slack."
)
NOT_FINITE = (
    "The value or the bound on its decrease is not finite at the last point, so nothing is claimed for it. "
    "Rescale the objective, or bound the variables away from where it is undefined."
)
NO_RAY = (
    "The values decreased very far, but no direction was found in which the set never ends. Add the missing "
    "bound, or rescale the variables."
)
AS_PROBED = (
    "No point was found, and as probed these constraints conflict: {}. Probes prove nothing of the places "
    "between them, so start inside the set, or give what is linear in a LinearConstraint."
)
AS_ASSUMED = " A constraint that is assumed convex can give no such proof: start inside the set."
UNDEFINED = (
    "No point was found at which every constraint has a value: {} is undefined, as 0 / 0 and log(0) are, "
    "even in the middle of what the constraints leave. The set may be empty: loosen them."
)
OVERFLOW = (
    "{} overflows at this point or near it: its value or a derivative does not fit a double. Rescale it, "
    "take its logarithm, or bound the variables."
)


def without_a_point(translation: Translation, feasibility: Feasibility) -> Solution:
    """Phase I has found none. The set is called empty only with a proof about the user's own constraints."""
    seeming = proved = _conflict(translation.set, feasibility.deadline)
    if seeming is not None and translation.certain is not None:
        proved = _conflict(translation.certain, feasibility.deadline)
    if proved is not None:
        status, message = Status.INFEASIBLE, empty_set_message(proved.names)
    elif feasibility.is_late:
        status, message = Status.TIME_LIMIT, NO_POINT_IN_TIME
    elif seeming is not None:
        status, message = Status.STALLED, AS_PROBED.format("; ".join(seeming.names[:SHOWN]))
    else:
        status, message = Status.STALLED, NO_POINT_OR_PROOF + AS_ASSUMED * translation.set.is_assumed_convex
    result = Result(translation.point(translation.start), nan, status, message)
    return Solution(result, None, None, proved.ray if proved is not None and proved is seeming else None)


def _conflict(convex_set: ConvexSet, deadline: float) -> Conflict | None:
    with suppress(Halt), halting_at(deadline):
        return find_conflict(
            convex_set, deadline, lambda ray: proves_empty(convex_set, ray.multipliers, ray.at)
        )
    return None


def undefined_throughout(translation: Translation, feasibility: Feasibility, z: Array) -> str:
    """Why the point z is no evidence that the user's set has one, if neither it nor the interior point is."""
    undefined, n = translation.undefined, translation.set.n
    if undefined is not None and undefined(z[:n]):
        with suppress(Halt), halting_at(feasibility.deadline):
            if (name := undefined(feasibility.interior()[:n])) and not feasibility.is_late:
                return UNDEFINED.format(name)
    return ""


def with_overflow_named(error: BaseException, translation: Translation, z: Array) -> BaseException:
    if isinstance(error, StartError) and (why := _overflow(translation, z[: translation.set.n])):
        error.args = (f"{error} {why}",)
    return error


def _overflow(translation: Translation, x: Array, value: float = 0.0) -> str:
    name = translation.overflow(x) if translation.overflow else ""
    return OVERFLOW.format(name or "The objective") if name or abs(value) > HUGE else ""


def judged(
    translation: Translation, ending: Termination, z: Array, value: float, reconciled: float
) -> Termination:
    """``value`` is the model's whole objective at z, and rows were moved by ``reconciled`` of their terms."""
    is_unbounded, certificate = ending.status is Status.UNBOUNDED, ending.certificate
    if not (is_unbounded or ending.status.is_success):
        return ending
    if not is_inside(translation.set, z, INSIDE + reconciled):
        return Termination(Status.STALLED, None, OUTSIDE)
    if is_unbounded:
        if ending.direction is None or not recedes(translation.set, z, ending.direction):
            return Termination(Status.STALLED, None, NO_RAY)
    elif certificate is None or not all(map(isfinite, (value, certificate.brackets[0].upper))):
        return Termination(Status.STALLED, None, NOT_FINITE)
    return ending


def judged_as_written(translation: Translation, solution: Solution, reconciled: float) -> Solution:
    """The part of the check that reads the user's own expressions, and so never runs in a worker."""
    result, x, written = solution.result, solution.x, translation.written
    if x is None:
        return solution
    is_claimed = result.success or result.status is Status.UNBOUNDED
    if not is_claimed and (why := _overflow(translation, x, result.fun)):
        result.message = f"{why} {result.message.replace(REASONS[Status.STALLED], '').strip()}".strip()
    if is_claimed and written is not None and not holds_as_written(written, x, INSIDE + reconciled):
        result.status, result.message, result.certificate = Status.STALLED, OUTSIDE, []
        return replace(solution, multipliers=None)
    order = inf if translation.smooth_order is None else translation.smooth_order(x)
    while len(result.certificate) > order:
        result.message = without_order(result.message, result.certificate.pop().order)
    return solution
