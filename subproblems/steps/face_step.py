"""Moves on one face: crossing over to it, and the secular equation there."""

import numpy as np

from iarqp_con.arrays import Array, dense, norm
from iarqp_con.convex_set import MARGIN
from iarqp_con.subproblems.backends.secular import eigen, secular_move
from iarqp_con.subproblems.geometry.faces import DenseFace
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import SUFFICIENT, Subproblem
from iarqp_con.tolerances import TINY

ARRIVED = 1e-14  # a variable is on a bound once less than this share of its move is left


def line_search(problem: Subproblem, point: Point, d: Array, share: float = 1) -> tuple[Point, float] | None:
    """Backtracks from z + share·d, brought back into the set, until the model falls."""
    model = problem.model
    value, noise = model.value(point.z), model.noise(point.z)
    slope = min(0.0, float(model.gradient(point.z) @ d))
    for _ in range(40):
        z = point.z + share * d
        if point.count and not point.set.cones:
            z = _hold_rows(problem, point, z)
        trial = problem.feasibility.admit(_snap_bounds(point, z))
        shrink = 0.25
        if trial is not None:
            change = model.value(trial.z) - value
            if change <= SUFFICIENT * share * slope + noise:
                return trial, share
            if -share * slope <= noise:
                return None
            if change < np.inf:
                shrink = min(0.5, max(0.02, -0.5 * share * slope / (change - share * slope)))
        share *= shrink
    return None


def _snap_bounds(point: Point, z: Array) -> Array:
    lower, upper, blur = point.set.lower, point.set.upper, ARRIVED * np.abs(z - point.z)
    return np.where(z <= lower + blur, lower, np.where(z >= upper - blur, upper, z))


def _hold_rows(problem: Subproblem, point: Point, z: Array) -> Array:
    """Removes the rounding of a move from the rows that it ends on."""
    moved = problem.feasibility.point(_snap_bounds(point, z))
    bounds, rows = moved.sides()
    return _onto_face(problem, moved, bounds == 0, rows) if rows.any() and not point.set.curved else moved.z


def _onto_face(problem: Subproblem, point: Point, free: Array, sides: Array) -> Array:
    rows = sides.nonzero()[0]
    side = sides[rows]
    margin = 2 * MARGIN * point.terms[rows] * ((side != 2) & ~problem.feasibility.tight[rows])
    change = np.where(side > 0, point.above[rows] - margin, point.below[rows] + margin)
    return point.z + problem.feasibility.face(point, free, rows).correction(change)


def cross_over(problem: Subproblem, start: Point, z: Array, duals: Duals) -> Point | None:
    """Puts a back end's answer exactly on the constraints whose multipliers outweigh their slacks."""
    convex_set = start.set
    if convex_set.cones or duals.bounds is None:
        return problem.feasibility.admit(z)
    rate = max(norm(z - start.z), TINY) / max(norm(problem.model.gradient(start.z)), TINY)
    on_upper = (duals.bounds > 0) & (convex_set.upper - z <= rate * duals.bounds)
    on_lower = (duals.bounds < 0) & (convex_set.lower - z >= rate * duals.bounds)
    z = np.where(on_upper, convex_set.upper, np.where(on_lower, convex_set.lower, z))
    if start.count:
        point = problem.feasibility.point(np.minimum(np.maximum(z, convex_set.lower), convex_set.upper))
        pull = rate * duals.rows * point.lengths**2
        sides = ((pull > 0) & (point.above <= pull)).astype(int) - ((pull < 0) & (point.below >= pull))
        sides[point.below == point.above] = 2
        if sides.any():
            z = _onto_face(problem, point, (point.z > convex_set.lower) & (point.z < convex_set.upper), sides)
    return problem.feasibility.admit(z)


def polish(problem: Subproblem, point: Point, blocks: int = 1) -> Point:
    """Minimises the model on the active face, going on along ``blocks`` more constraints that get in the way.

    One solve is exact when the face is flat and the Taylor polynomial is quadratic. Otherwise it is Newton's
    method, with the regulariser kept whole.
    """
    model = problem.model
    for _ in range(30):
        face = problem.feasibility.dense_face(point)
        if not face.basis.shape[1]:
            break
        is_curved, d = _is_curved(point, face), _face_move(problem, point, face)
        if d is None:
            break
        longest = point.longest(d, face.rows)
        share = min(1.0, longest, _curved_limit(point, face, d))
        found = line_search(problem, point, d, share) if share > 0 else None
        if found is None:
            break
        decrease = model.value(point.z) - model.value(found[0].z)
        point, taken = found
        if taken == share < 1 and (share == longest or not is_curved):
            blocks -= 1
            if blocks < 0:
                break
        elif not (is_curved or model.higher) or decrease <= model.noise(point.z):
            break
    return point


def face_spectrum(problem: Subproblem, point: Point, face: DenseFace) -> tuple[Array, Array] | None:
    """The eigenvalues and axes, on the face, of the Taylor polynomial's Lagrangian.

    None if a curved row of the face should be left. A flat face keeps its spectrum after a rejected step.
    """
    model, z = problem.model, point.z
    if model.memory.spectrum and model.memory.spectrum[0] is face:
        return model.memory.spectrum[1:]
    basis, hessian = face.basis, model.taylor_hessian(z)
    user = basis[: model.n]
    reduced = np.zeros((basis.shape[1],) * 2) if hessian is None else user.T @ (hessian @ user)
    if is_curved := _is_curved(point, face):
        weights = face.multipliers(model.gradient(z))[point.linear :]
        if (weights < 0).any():
            return None
        reduced += basis.T @ dense(point.set.curved_hessian(z, weights)) @ basis
    values, vectors = eigen(reduced)
    spectrum = values, basis @ vectors
    if not (is_curved or model.higher):
        model.memory.spectrum = face, *spectrum
    return spectrum


def _is_curved(point: Point, face: DenseFace) -> bool:
    return bool(len(face.rows)) and face.rows[-1] >= point.linear


def _face_move(problem: Subproblem, point: Point, face: DenseFace) -> Array | None:
    """The global minimiser, on the face's tangent space, of the regulariser plus a quadratic."""
    if (spectrum := face_spectrum(problem, point, face)) is None:
        return None
    model, (values, axes) = problem.model, spectrum
    s = model.step(point.z)
    start = s @ axes[: model.n]
    offset = norm(s - axes[: model.n] @ start)
    slope = model.taylor_gradient(point.z) @ axes
    d = axes @ secular_move(values, slope, start, offset, model.sigma, model.p)
    return d if 0 < d @ d < np.inf else None


def _curved_limit(point: Point, face: DenseFace, d: Array) -> float:
    """The share of d that reaches an inactive curved row, or that turns too far from an active one."""
    if not point.set.curved:
        return np.inf
    probe = min(1.0, point.scale / norm(d))
    d = probe * d
    slack, slope = point.above[point.linear :], (point.matrix @ d)[point.linear :]
    bend = np.maximum(point.set.curved_values(point.z + d) + slack - slope, 0.0)
    limits = 2 * slack / (slope + np.sqrt(slope * slope + 4 * bend * slack))
    active = face.rows[face.rows >= point.linear]
    turns = np.broadcast_to(point.lengths, point.above.shape)[active] * norm(d) / bend[active - point.linear]
    limits[active - point.linear] = turns
    return probe * float(limits.min(initial=np.inf, where=limits > 0))
