"""Upper bounds on φ₁, from multipliers.

Valid multipliers give a cut w·d ≤ gap that every feasible d obeys. With v = gradient + w,
φ₁ ≤ gap + max{−v·d : ‖d‖ ≤ δ, d within the bounds}, and the last term has a closed form.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.optimize import nnls

from iarqp_con.arrays import EPS, Array, Matrix, any_of, dense, is_explicit, largest, norm
from iarqp_con.subproblems.backends.clock import halt_if_late
from iarqp_con.subproblems.geometry.faces import Face
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import MEDIUM, Duals, can_cross_over
from iarqp_con.tolerances import ROUNDING

DEAREST_MARGIN = 1e-6  # the most that margins may excuse beyond the gap, relative to the gradient
CONIC_ACCURACY = 1e-9
"""What an interior-point solve can be relied on for, relative to the gradient."""


@dataclass(slots=True)
class Residual:
    """−gradient·d ≤ gap − vector·d + error·|d| for every feasible d."""

    vector: Array
    error: Array
    gap: float
    gap_rounding: float
    """The part of ``gap`` that is an allowance for rounding."""
    is_exact: bool = False
    """Whether ``error`` is known to be zero."""


def residual(point: Point, gradient: Array, duals: Duals, tangent: Point | None = None) -> Residual:
    """The curved rows are cut by their tangents at ``tangent``, which is the point itself by default."""
    at, y = tangent or point, duals.rows
    if not (y.size or duals.cones):
        return Residual(gradient, 0.0 * gradient, 0.0, 0.0, is_exact=True)
    vector, sizes, gap, rounding = gradient, 0.0 * gradient, 0.0, 0.0
    if any_of(used := y != 0):
        normal, weights = at.transposes[0] @ y, abs(y)
        vector, sizes = gradient + normal, abs(gradient) + at.transposes[1] @ weights
        gap = float(weights[used].dot(abs(np.where(y > 0, at.above, at.below)[used])))
        rounding = float(weights.dot(at.terms))
        if at is not point:
            gap = max(0.0, gap + float(normal @ (at.z - point.z)))
            rounding += float(sizes @ np.abs(at.z - point.z))
    for cone, dual in zip(point.set.cones, duals.cones, strict=True):
        magnitudes = cone.transposes[1] @ np.abs(dual)
        vector, sizes = vector - cone.transposes[0] @ dual, sizes + magnitudes + np.abs(gradient)
        gap += abs(float(dual @ cone.slack(point.z)))
        rounding += float(magnitudes @ np.abs(point.z) + np.abs(dual) @ np.abs(cone.offset))
    return Residual(vector, 2 * EPS * sizes, gap + 2 * EPS * rounding, 2 * EPS * rounding)


def _rates_and_slacks(point: Point, left: Residual) -> tuple[Array, Array]:
    """For each variable, how fast −v·d can grow, and for how far."""
    rates, slack = abs(left.vector), point.slack_against(left.vector)
    if not left.is_exact:
        if any_of(unsure := rates < left.error):
            slack = np.where(unsure, np.maximum(point.z - point.set.lower, point.set.upper - point.z), slack)
        rates += left.error
    return rates * (slack > 0), slack


def _fill(rates: Array, slack: Array, size: float) -> Array:
    """The t that maximises rates·t with 0 ≤ t ≤ slack and ‖t‖ ≤ 1, for rates of norm ``size``."""
    t = rates / size
    while any_of(t > slack):  # each pass stops one more entry, and lengthens the rest
        t = np.minimum(t, slack)
        rest = t * (t < slack)
        if not (length := dnrm2(rest)):
            break
        t += rest / length * ((max(1 - t.dot(t), 0.0) + length * length) ** 0.5 - length)
    return t


def auxiliary_gain(point: Point, left: Residual, proved: bool, sizes: Array | None = None) -> float:
    """What the residual can gain through the auxiliary variables, which the δ-ball does not hold.

    Without ``proved``, they are taken to move by their sizes at most. With it, that is granted only
    to a residual at the level of rounding, and any other must be stopped by a bound.
    """
    n = point.set.n
    if n == point.set.size:
        return 0.0
    rates, slack = (part[n:] for part in _rates_and_slacks(point, left))
    rounding = rates <= 32 * left.error.max() if proved else True
    reach = np.where(rounding, np.minimum(slack, (point.sizes if sizes is None else sizes)[n:]), slack)
    return float(rates[rates > 0] @ reach[rates > 0])


def upper_bound(
    point: Point, left: Residual, proved: bool = False, sizes: Array | None = None, enough: float = 0.0
) -> float:
    """The bound on φ₁ for δ = 1, which is not sharpened once it is below ``enough``.

    ``sizes`` stand in for the point's own, which are costly among cones.
    """
    n, bound = point.set.n, left.gap
    if n < point.z.size:
        bound += auxiliary_gain(point, left, proved, sizes)
    if n and left.is_exact and point.set.is_whole_space:
        bound += dnrm2(left.vector, n) * (1 + 8 * EPS)
    elif n:
        rates, slack = _rates_and_slacks(point, left)
        if (gain := dnrm2(rates, n)) and bound + gain > enough:
            gain = float(rates[:n].dot(_fill(rates[:n], slack[:n], gain)))
        bound += gain * (1 + 8 * EPS)
    return bound if bound >= 0 else np.inf  # NaN proves nothing


def steepest_move(point: Point, left: Residual) -> Array:
    """The displacement that attains the closed-form part of the bound."""
    rates, slack = _rates_and_slacks(point, Residual(left.vector, left.error, 0.0, 0.0, is_exact=True))
    size = dnrm2(rates) if rates.size else 0.0
    return -np.sign(left.vector) * _fill(rates, slack, size) if size else rates


def rounding_floor(
    point: Point, gradient: Array, left: Residual, hessian: Matrix | None, tolerance: float
) -> float:
    """The least bound that the floating-point numbers around this point can be expected to reach.

    It has three parts: the rounding of the residual, the change in the gradient from one float to the
    next, and the cost of the margin that rows keep. Margins excuse the gap and little else, so that a point
    that has run far along an unbounded ray is never mistaken for a solution. A variable counts only as far
    as it can move, and is excused only for the rounding of its own terms.
    """
    n, z = point.set.n, point.z
    free = ((z > point.set.lower) & (z < point.set.upper))[:n]
    grain = left.error[:n]
    if hessian is not None:
        spread = np.abs(z[:n]) * free
        grain = grain + EPS * (abs(hessian) @ spread if is_explicit(hessian) else np.abs(hessian @ spread))
    rates, slack = (part[:n] for part in _rates_and_slacks(point, left))
    reach, is_tied = np.minimum(slack, 1.0), (left.vector != gradient)[:n]
    margins, slope = 8 * left.gap_rounding, gradient * np.append(free, np.ones(len(z) - n))
    if n < point.set.size:
        margins += 4 * float(left.error[n:] @ point.sizes[n:])
    blur = 0.0
    if point.set.cones:
        blur = CONIC_ACCURACY * norm(slope * point.extents(1.0 if can_cross_over(point.set) else point.scale))
        margins *= 8
    if norm(np.maximum(rates - 8 * grain, 0.0) * reach * ~is_tied) > tolerance + blur:
        return 0.0
    gap = min(margins, left.gap + auxiliary_gain(point, left, proved=False))
    return 4 * norm(grain * reach * free) + min(margins + blur, gap + DEAREST_MARGIN * norm(slope))


def face_duals(point: Point, face: Face, gradient: Array) -> Duals:
    """Least-squares multipliers on the active face, with the signs that make them valid."""
    if not face.rows.size:
        return point.no_duals()
    lower, upper, below, above = point.touching()
    y, cones = face.multipliers(gradient), point.no_duals().cones if point.set.cones else ()
    valid = y * np.where(y > 0, above, below)
    if face.is_degenerate and point.z.size <= MEDIUM:
        pushed = (gradient + point.transposes[0] @ y) * (1.0 * upper - lower)
        if any_of(valid != y) or any_of(pushed > ROUNDING * largest(gradient)):
            with suppress(RuntimeError):  # the iteration limit: clipped multipliers are valid too
                valid = _nonnegative_multipliers(point, gradient)
    return Duals(valid, cones)


def _nonnegative_multipliers(point: Point, gradient: Array) -> Array:
    """By nonnegative least squares on the outward normals of the active sides."""
    lower, upper, below, above = point.touching()
    bounds = np.eye(point.z.size)
    rising, falling = above.nonzero()[0], below.nonzero()[0]
    rows = dense(point.matrix[rising]), -dense(point.matrix[falling])
    normals = np.concatenate([*rows, bounds[upper], -bounds[lower]])
    halt_if_late(normals.size)
    weights, y = nnls(normals.T, -gradient, maxiter=10 * len(normals) + 100)[0], np.zeros(point.count)
    y[rising] = weights[: rising.size]
    y[falling] -= weights[rising.size : rising.size + falling.size]
    return y
