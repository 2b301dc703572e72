"""Upper bounds on φ₁, from multipliers.

Valid multipliers give a cut w·d ≤ gap that every feasible d obeys. With v = gradient + w,
φ₁ ≤ gap + max{−v·d : ‖d‖ ≤ δ, d within the bounds}, and the last term has a closed form.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.optimize import nnls

from iarqp_con.arrays import EPS, Array, Matrix, dense, is_explicit, norm
from iarqp_con.subproblems.backends.clock import halt_if_late
from iarqp_con.subproblems.geometry.faces import Face
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import MEDIUM, Duals, can_cross_over
from iarqp_con.tolerances import ROUNDING

DEAREST_MARGIN = 1e-6  # the most that margins may excuse beyond the gap, relative to the gradient
CONIC_ACCURACY = 1e-9
"""What an interior-point solve can be relied on for, relative to the gradient."""


@dataclass(frozen=True)
class Residual:
    """−gradient·d ≤ gap − vector·d + error·|d| for every feasible d."""

    vector: Array
    error: Array
    gap: float
    gap_rounding: float
    """The part of ``gap`` that is an allowance for rounding."""


def residual(point: Point, gradient: Array, duals: Duals, tangent: Point | None = None) -> Residual:
    """The curved rows are cut by their tangents at ``tangent``, which is the point itself by default."""
    at = tangent or point
    vector, sizes, gap, rounding = gradient, 0.0 * gradient, 0.0, 0.0
    used = duals.rows.nonzero()[0]
    if len(used):
        y, weights = duals.rows[used], np.abs(duals.rows)
        normal = at.matrix.T @ duals.rows
        vector, sizes = gradient + normal, np.abs(gradient) + at.magnitudes.T @ weights
        gap = float(np.abs(y * np.where(y > 0, at.above[used], at.below[used])).sum())
        rounding = float(weights @ at.terms)
        if at is not point:
            gap = max(0.0, gap + float(normal @ (at.z - point.z)))
            rounding += float(sizes @ np.abs(at.z - point.z))
    for cone, dual in zip(point.set.cones, duals.cones, strict=True):
        magnitudes = cone.magnitudes.T @ np.abs(dual)
        vector, sizes = vector - cone.matrix.T @ dual, sizes + magnitudes + np.abs(gradient)
        gap += abs(float(dual @ cone.slack(point.z)))
        rounding += float(magnitudes @ np.abs(point.z) + np.abs(dual) @ np.abs(cone.offset))
    return Residual(vector, 2 * EPS * sizes, gap + 2 * EPS * rounding, 2 * EPS * rounding)


def _rates_and_room(point: Point, left: Residual) -> tuple[Array, Array]:
    """For each variable, how fast −v·d can grow, and for how far."""
    down, up, size = point.z - point.set.lower, point.set.upper - point.z, np.abs(left.vector)
    room = np.where(left.vector > 0, down, up)
    if np.count_nonzero(unsure := size < left.error):
        room = np.where(unsure, np.maximum(down, up), room)
    return (size + left.error) * (room > 0), room


def _fill(rates: Array, room: Array, delta: float) -> Array:
    """The t that maximises rates·t with 0 ≤ t ≤ room and ‖t‖ ≤ δ: t = min(room, level · rates)."""
    largest = float(rates.max(initial=0.0))
    if not largest:
        return rates
    rates = rates / largest  # so that no norm overflows, or vanishes
    t = rates * (delta / norm(rates))
    capped, count = t > room, 0
    if not np.count_nonzero(capped):
        return t
    while count < (count := int(np.count_nonzero(capped))):  # the level only rises, so the count does
        spent, rest = room[capped], np.where(capped, 0.0, rates)
        length = norm(rest)
        t = rest * (max(delta * delta - float(spent @ spent), 0.0) ** 0.5 / length if length else 0.0)
        capped |= t > room
    return np.where(capped, room, t)


def auxiliary_gain(point: Point, left: Residual, proved: bool, sizes: Array | None = None) -> float:
    """What the residual can gain through the auxiliary variables, which the δ-ball does not hold.

    Without ``proved``, they are taken to move by their sizes at most. With it, that is granted only
    to a residual at the level of rounding, and any other must be stopped by a bound.
    """
    n = point.set.n
    if n == point.set.size:
        return 0.0
    rates, room = (part[n:] for part in _rates_and_room(point, left))
    rounding = rates <= 32 * left.error.max() if proved else True
    reach = np.where(rounding, np.minimum(room, (point.sizes if sizes is None else sizes)[n:]), room)
    return float(rates[rates > 0] @ reach[rates > 0])


def upper_bound(point: Point, left: Residual, proved: bool = False, sizes: Array | None = None) -> float:
    """The bound on φ₁ for δ = 1. ``sizes`` stand in for the point's own, which are costly among cones."""
    n = point.set.n
    if n and point.set.is_whole_space:
        gain = float(dnrm2(np.abs(left.vector[:n]) + left.error[:n]))
    else:
        rates, room = _rates_and_room(point, left)
        gain = float(rates[:n].dot(_fill(rates[:n], room[:n], 1.0)))
    bound = left.gap + gain * (1 + 8 * EPS) + auxiliary_gain(point, left, proved, sizes)
    return bound if bound >= 0 else np.inf  # NaN proves nothing


def steepest_move(point: Point, left: Residual) -> Array:
    """The displacement that attains the closed-form part of the bound."""
    exact = Residual(left.vector, 0.0 * left.error, 0.0, 0.0)
    rates, room = _rates_and_room(point, exact)
    return -np.sign(left.vector) * _fill(rates, room, 1.0)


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
    rates, room = (part[:n] for part in _rates_and_room(point, left))
    reach, is_tied = np.minimum(room, 1.0), (left.vector != gradient)[:n]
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
    if not len(face.rows):
        return point.no_duals()
    bounds, rows = point.sides()
    y = face.multipliers(gradient)
    wrong = (y * rows < 0) & (rows != 2)
    if face.is_degenerate and point.set.size <= MEDIUM:
        pushed = (gradient + point.matrix.T @ y) * bounds * (bounds != 2)
        if wrong.any() or pushed.max() > ROUNDING * np.abs(gradient).max():
            try:
                return Duals(_nonnegative_multipliers(point, gradient), point.no_duals().cones)
            except RuntimeError:  # the iteration limit: clipped multipliers are valid too
                pass
    y[wrong] = 0.0
    return Duals(y, point.no_duals().cones if point.set.cones else ())


def active_normals(point: Point) -> tuple[Array, Array, Array]:
    """The outward normal of each active side, as a column; its index among bounds and rows; and its sign."""
    size, sides = point.set.size, np.concatenate(point.sides())
    tops, bottoms = (sides > 0).nonzero()[0], ((sides == -1) | (sides == 2)).nonzero()[0]
    indices = np.concatenate([tops, bottoms])
    signs = np.concatenate([np.ones(len(tops)), -np.ones(len(bottoms))])
    normals, is_bound = np.zeros((len(indices), size)), indices < size
    normals[is_bound, indices[is_bound]] = 1.0
    normals[~is_bound] = dense(point.matrix[indices[~is_bound] - size])
    return normals.T * signs, indices, signs


def _nonnegative_multipliers(point: Point, gradient: Array) -> Array:
    normals, indices, signs = active_normals(point)
    halt_if_late(normals.size)
    weights = nnls(normals, -gradient, maxiter=10 * len(signs) + 100)[0]
    return np.bincount(indices, weights * signs, point.set.size + point.count)[point.set.size :]
