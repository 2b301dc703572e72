"""Searches, by values, the directions in which the Hessian is too weak to tell how far f falls.

A line fitted over Unix times has such a valley. Its curvature is lost in the rounding of the Hessian's
entries, or in the error of measuring them, so the Newton decrement says nothing of it.
"""

from collections.abc import Iterator
from math import inf, nan

import numpy as np
from scipy.linalg import null_space

from iarqp_con.algorithm.constants import FELT, FIRM, SLIGHT, UNRESOLVED, VALLEY_SIZE, WEAK, WIDENING, WIDEST
from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.arrays import Array, dense, largest
from iarqp_con.derivatives import Curvature
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.geometry.point import Point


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
        if abs(slope) + derivatives.blur(d) > negligible:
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


def _search(iterate: Iterate, move: Array, felt: float, widest: float) -> tuple[float, Point | None]:
    """Widens the move, both ways, until the values feel it. A parabola then tells where they are least."""
    t = 1.0
    while t <= widest:
        ahead, rise, end = _rise(iterate, move, t)
        if rise < -felt:
            while (farther := _rise(iterate, move, WIDENING**0.5 * ahead))[1] < rise and ahead < widest:
                ahead, rise, end = farther
            return -rise, end
        if ahead == t and rise <= felt:
            t *= WIDENING
            continue
        behind, other, _ = _rise(iterate, -move, t)
        if other < -felt or (ahead < t and behind == t and other <= felt):
            return _search(iterate, -move * t, felt, widest / t)
        if not (ahead and behind and (curvature := (rise / ahead + other / behind) / (ahead + behind)) > 0):
            break
        least = (curvature * ahead - rise / ahead) / (2 * curvature)
        if (promise := curvature * least * least) <= iterate.allowance:
            break
        _, rise, end = _rise(iterate, move * np.sign(least), abs(least))
        return (-rise, end) if abs(rise + promise) < 0.5 * promise else (0.0, None)
    return 0.0, None


def _rise(iterate: Iterate, move: Array, t: float) -> tuple[float, float, Point | None]:
    """How far toward t times the move the set lets one go, and how much f has risen there."""
    run, point = iterate.run, iterate.point
    t = min(t, point.longest(move, point.active()[1]))
    if not 0 < t < inf or (end := run.feasibility.admit(point.z + t * move)) is None:
        return 0.0, nan, None
    return t, run.oracle.value(end.z) + run.auxiliary_cost(end.z) - iterate.total, end
