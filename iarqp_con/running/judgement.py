"""Puts the end of a run to the check of ``verdict``, and takes back whatever claim lacks its evidence."""

from math import isfinite

from iarqp_con.algorithm.stopping import Ending
from iarqp_con.arrays import Array
from iarqp_con.modeling.translation import Translation
from iarqp_con.result import Status
from iarqp_con.running.verdict import INSIDE, is_inside, recedes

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


def judged(translation: Translation, ending: Ending, z: Array, value: float, reconciled: float) -> Ending:
    """``value`` is the model's whole objective at z, and rows were moved by ``reconciled`` of their terms."""
    share, certificate = INSIDE + reconciled, ending.certificate
    if ending.status is Status.UNBOUNDED:
        if not is_feasible(translation, z, share):
            return Ending(Status.STALLED, None, OUTSIDE)
        if ending.direction is None or not recedes(translation.set, z, ending.direction):
            return Ending(Status.STALLED, None, NO_RAY)
    elif ending.status.is_success:
        if not is_feasible(translation, z, share):
            return Ending(Status.STALLED, None, OUTSIDE)
        if certificate is None or not all(map(isfinite, (value, certificate.brackets[0].upper))):
            return Ending(Status.STALLED, None, NOT_FINITE)
    return ending


def is_feasible(translation: Translation, z: Array, share: float) -> bool:
    return is_inside(translation.set, z, share)
