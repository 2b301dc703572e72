"""Searches, by values, the directions in which the Hessian is too weak to tell how far f falls.

A line fitted over Unix times has such a valley. Its curvature is lost in the rounding of the Hessian's
entries, or in the error of measuring them, so the Newton decrement says nothing of it.
"""

from collections.abc import Iterator
from operator import itemgetter

import numpy as np
from scipy.linalg import null_space

from iarqp_con.algorithm.constants import FELT, FIRM, SLIGHT, UNRESOLVED, VALLEY_SIZE, WEAK, WIDENING, WIDEST
from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.arrays import Array, dense, largest
from iarqp_con.derivatives import Curvature
from iarqp_con.errors import Escape
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.geometry.point import Point

RISE = itemgetter(0)


def firm_face(iterate: Iterate, lengths: Array, size: float) -> tuple[Array, Array]:
    """The free variables and the rows of the constraints that hold firmly. The others may hide a way down."""
    point, here, least = iterate.point, iterate.here, FIRM * size
    (bounds, rows), lengths = point.sides(), np.append(lengths, np.ones(point.set.size - len(lengths)))
    is_free = (bounds != 2) & ~(-bounds * here.left.vector * lengths > least)
    if not point.count:
        return is_free, np.empty(0, int)
    is_firm = (rows == 2) | ((rows != 0) & (abs(here.duals.rows) * (point.magnitudes @ lengths) > least))
    return is_free, np.flatnonzero(is_firm | iterate.run.feasibility.tight)


def valley_step(iterate: Iterate, scale: Scale, threshold: float, sigma: float) -> Proposal | None:
    """A step that the values have shown to gain more than the threshold, if there is one."""
    derivatives, n = iterate.derivatives, iterate.taylor.n
    level = scale.level(iterate.total)
    if type(derivatives.hessian) is not np.ndarray or n > VALLEY_SIZE or not FELT * level > threshold:
        return None
    for curvature, d in _weak_directions(iterate, scale, level):
        slope = float(iterate.here.left.vector[:n] @ d)
        is_known = derivatives.kind is Curvature.SUPPLIED and curvature > SLIGHT * n
        negligible = (2 * curvature * level * threshold) ** 0.5 if is_known else SLIGHT * level
        if abs(slope) + derivatives.blur(d) > negligible and _is_repeatable(iterate, scale, d, slope):
            move = iterate.taylor.pad(d * (4 * FELT / curvature) ** 0.5 * (-1 if slope > 0 else 1))
            gain, end = _search(iterate, move, FELT * level, WIDEST * (curvature / FELT) ** 0.5)
            if end is not None and gain > threshold:
                return iterate.step_to(end, gain, sigma, "values")
    return None


def _weak_directions(iterate: Iterate, scale: Scale, level: float) -> Iterator[tuple[float, Array]]:
    """Eigenpairs on the firm face, in lengths that make the Hessian's diagonal ``level``, weakest last."""
    derivatives, point, n = iterate.derivatives, iterate.point, iterate.taylor.n
    hessian, root = derivatives.hessian, derivatives.root
    if (bent := point.curvature(iterate.here.duals)) is not None:
        hessian, root = hessian + dense(bent)[:n, :n], None
    diagonal = abs(hessian.diagonal())
    lengths = np.where(diagonal > 0, np.sqrt(level / diagonal), scale.lengths)
    hessian = hessian * lengths * (lengths / level)[:, None]
    if cholesky(hessian, -WEAK) is not None or not np.isfinite(hessian).all():
        return
    is_free, rows = firm_face(iterate, lengths, level)
    basis = np.eye(n)[:, is_free[:n]]
    if len(rows) and point.set.size == n and basis.size:
        normals = dense(point.matrix[rows]) * lengths @ basis
        basis = basis @ null_space(
            normals / np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)[:, None]
        )
    if not basis.size:
        return
    if root is None:
        values, axes = np.linalg.eigh(basis.T @ hessian @ basis)
        floor = UNRESOLVED * max(1.0, largest(values))
    else:
        _, sizes, turned = np.linalg.svd(root * (lengths / level**0.5) @ basis, full_matrices=False)
        values, axes, floor = sizes[::-1] ** 2, turned[::-1].T, UNRESOLVED**2
    for index in np.flatnonzero(values < WEAK)[::-1]:
        yield max(float(values[index]), floor), lengths * (basis @ axes[:, index])


def _is_repeatable(iterate: Iterate, scale: Scale, d: Array, slope: float) -> bool:
    """A supplied slope that is mere rounding differs at a point near by. That spares the values far away."""
    run, derivatives = iterate.run, iterate.derivatives
    if not run.oracle.order:
        return True
    near = run.feasibility.admit(
        iterate.point.z + iterate.taylor.pad(d) * min(1.0, FELT / largest(d / scale.lengths))
    )
    there = None if near is None else run.oracle.derivatives(near.z, 1)
    return there is None or abs(float((there.gradient - derivatives.gradient) @ d)) < 0.5 * abs(slope)


def _search(iterate: Iterate, move: Array, felt: float, widest: float) -> tuple[float, Point | None]:
    """Widens the move until f rises clearly, both ways unless it fell. A parabola tells where it is least."""
    samples: list[tuple[float, float, Point | None]] = [(0.0, 0.0, None)]
    t = 1.0
    for sign in (1.0, -1.0):
        while (sample := _sample(iterate, move, sign * t)) is not None:
            samples.append(sample)
            if abs(sample[1]) < t or sample[0] > min(samples, key=RISE)[0] + felt or t * WIDENING > widest:
                break
            t *= WIDENING
        if min(samples, key=RISE)[0] < -felt:
            break
    if len(samples) > 2:
        (rise, one, _), (other_rise, other, _) = sorted(samples, key=lambda sample: abs(sample[1]))[-2:]
        curvature = (rise / one - other_rise / other) / ((one - other) or np.inf)
        least = (curvature * one - rise / one) / (2 * curvature) if curvature > 0 else 0.0
        promise = curvature * least * least
        if promise > iterate.allowance and (sample := _sample(iterate, move, least)) is not None:
            if abs(sample[0] + promise) < 0.5 * promise and sample[0] <= min(samples, key=RISE)[0] + felt:
                return -sample[0], sample[2]
            samples.append(sample)
    rise, _, end = min(samples, key=RISE)
    return (-rise, end) if rise < -felt else (0.0, None)


def _sample(iterate: Iterate, move: Array, t: float) -> tuple[float, float, Point] | None:
    """The rise of f as far toward t times the move as the set allows; that multiple; and that point."""
    run, point = iterate.run, iterate.point
    t *= min(1.0, point.longest(t * move, point.active()[1]))
    if not t or (end := run.feasibility.admit(point.z + t * move)) is None:
        return None
    try:
        rise = run.oracle.value(end.z) + run.auxiliary_cost(end.z) - iterate.total
    except Escape as carrier:  # the user did not choose this far point, so an overflow there ends no run
        if not isinstance(carrier.args[0], ArithmeticError | RuntimeWarning):
            raise
        return None
    return (rise, t, end) if rise == rise else None
