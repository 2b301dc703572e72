"""Puts the end of a run to the check of ``verdict``, and takes back whatever claim lacks its evidence."""

from dataclasses import replace
from math import inf, isfinite

from iarqp_con.algorithm.termination import Termination
from iarqp_con.arrays import Array
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.reporting.messages import without_order
from iarqp_con.result import Status
from iarqp_con.running.verdict import INSIDE, holds_as_written, is_inside, recedes

OUTSIDE = (
    "The last point breaks a constraint as it was written, by more than rounding, so nothing is claimed for "
    "it. Rescale the constraints, or loosen those that leave no room."
)
NOT_FINITE = (
    "The value or the bound on its fall is not finite at the last point, so nothing is claimed for it. "
    "Rescale the objective, or bound the variables away from where it is undefined."
)
NO_RAY = (
    "The values fell very far, but no direction was found in which the set never ends. Add the missing "
    "bound, or rescale the variables."
)


def judged(
    translation: Translation, ending: Termination, z: Array, value: float, reconciled: float
) -> Termination:
    """``value`` is the model's whole objective at z, and rows were moved by ``reconciled`` of their terms."""
    share, certificate = INSIDE + reconciled, ending.certificate
    if ending.status is Status.UNBOUNDED:
        if not is_inside(translation.set, z, share):
            return Termination(Status.STALLED, None, OUTSIDE)
        if ending.direction is None or not recedes(translation.set, z, ending.direction):
            return Termination(Status.STALLED, None, NO_RAY)
    elif ending.status.is_success:
        if not is_inside(translation.set, z, share):
            return Termination(Status.STALLED, None, OUTSIDE)
        if certificate is None or not all(map(isfinite, (value, certificate.brackets[0].upper))):
            return Termination(Status.STALLED, None, NOT_FINITE)
    return ending


def judged_as_written(translation: Translation, solution: Solution, reconciled: float) -> Solution:
    """The part of the check that reads the user's own expressions, and so never runs in a worker."""
    result, x, written = solution.result, solution.x, translation.written
    if x is None:
        return solution
    is_claimed = result.success or result.status is Status.UNBOUNDED
    if is_claimed and written is not None and not holds_as_written(written, x, INSIDE + reconciled):
        result.status, result.message, result.certificate = Status.STALLED, OUTSIDE, []
        return replace(solution, multipliers=None)
    order = inf if translation.smooth_order is None else translation.smooth_order(x)
    while len(result.certificate) > order:
        result.message = without_order(result.message, result.certificate.pop().order)
    return solution
