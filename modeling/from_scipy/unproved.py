"""Callbacks whose convexity is not proved: which are refused, and what a verdict then rests on."""

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.errors import ModelError
from iarqp_con.modeling.from_scipy.callbacks.assumed import kink_message
from iarqp_con.modeling.from_scipy.callbacks.differences import shortfalls
from iarqp_con.modeling.from_scipy.callbacks.nonconvexity import Search
from iarqp_con.modeling.from_scipy.callbacks.probing import roughly_polynomial
from iarqp_con.modeling.from_scipy.callbacks.reading import Reading
from iarqp_con.modeling.from_scipy.constraint_set import ConstraintSet, Row
from iarqp_con.result import Result, Status

NAMED = 3
"""The constraints that a sentence names, before it counts the rest."""


def check_unproved(
    own: ConstraintSet, readings: dict[int, Reading], assume_convex: bool, is_whole: bool
) -> None:
    """Points show a set to be nonconvex only if ``own`` is the whole of it. No assumption overrules them."""
    if is_whole:
        linear = {block.position: len(block.rows) for block in own.blocks}
        curved = [one.callback for k, one in readings.items() if linear.get(k, 0) < len(one.callback.limited)]
        suspects = [(readings[row.position].callback, row.row, limit) for row, limit in own.unproved]
        if (witness := Search(own.linear.set, curved, curved[0].region).witness(suspects)) is not None:
            raise witness.error()
    for row, _ in own.unproved:
        reading = readings[row.position]
        if reading.callback.lower[row.row] == reading.callback.upper[row.row]:
            raise ModelError(_curved_equality(row, reading))
    if not assume_convex:
        row = own.unproved[0][0]
        raise ModelError(
            f"{row.name} {_obstacle(row, readings[row.position])}. If the set is convex, pass "
            "assume_convex=True. If not, penalise the constraint: only the objective may be nonconvex."
        )


def _curved_equality(row: Row, reading: Reading) -> str:
    remedy = "Relax it to an inequality, or substitute it into the objective, which may be nonconvex."
    if row.row in reading.opaque and roughly_polynomial(reading.callback, 1)[row.row]:
        return (
            f"{row.name} is an equality that is nearly linear, but not to within rounding, as when an "
            "integrator computes it. If it is meant to be linear, give its matrix in a LinearConstraint."
        )
    return (
        f"{row.name} is an equality that is not linear, and cannot be proved to leave a convex set. {remedy}"
    )


def _obstacle(row: Row, reading: Reading) -> str:
    if row.row in reading.opaque:
        return f"cannot be traced ({reading.why}), and probes do not show it to be linear or quadratic"
    return "cannot be proved convex within the bounds"


def kink(own: ConstraintSet, multipliers: dict[int, Array], x: Array) -> str:
    """Why the differences of an active row prove nothing at x, if they do not."""
    for position, block in own.assumed:
        if (y := multipliers[position][block.rows] * block.signs).max() > 0:
            below, above = shortfalls(block.callback, x)
            is_cut = np.where(block.signs > 0, below[block.rows], above[block.rows]) & (y > 0)
            if is_cut.any():
                return kink_message(block.callback, block.rows[is_cut][0])
    return ""


def noise_limit(own: ConstraintSet, multipliers: dict[int, Array], result: Result) -> str:
    """A floor that an active row's noise has raised is no limit of precision, and so no success."""
    held = [block.callback for k, block in own.assumed if multipliers[k][block.rows].any()]
    noisy = [callback.name for callback in held if callback.is_noisy]
    if not (noisy and result.status is Status.PRECISION_LIMIT):
        return ""
    reached = 2 * result.certificate[0].upper
    return f"Noise in {_listed(noisy)} makes tol unreachable. About tol={reached:.1e} can be reached."


def caveats(readings: dict[int, Reading], result: Result) -> list[str]:
    callbacks = [one.callback for one in readings.values() if not one.traced]
    probed = [one.callback.name for one in readings.values() if one.probed is not None]
    if not (callbacks or probed):
        return []
    differenced = [one.callback.name for one in readings.values() if len(one.opaque) and not one.callback.jac]
    sentences = []
    if probed:
        checked = "" if result.status is Status.INFEASIBLE else " and checked again at the answer"
        sentences.append(
            f"This rests on the linear or quadratic form of {_listed(probed)}, as probed{checked}."
        )
    if wrong := [callback.name for callback in callbacks if callback.has_wrong_jac]:
        sentences.append(f"The values of {_listed(wrong)} contradict the jac, which was not used.")
    if differenced and result.certificate:
        sentences.append(f"It takes finite differences of {_listed(differenced)} for exact derivatives.")
    if noisy := [callback.name for callback in callbacks if callback.is_noisy]:
        sentences.append(f"The values of {_listed(noisy)} are noisy, and the point keeps that far inside.")
    return sentences


def _listed(names: list[str]) -> str:
    return ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED:,} more" if len(names) > NAMED else "")
