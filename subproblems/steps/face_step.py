"""Moves on one face: crossing over to it, and the secular equation there."""

from math import inf

import numpy as np

from iarqp_con.arrays import Array, any_of, dense, norm
from iarqp_con.convex_set import MARGIN
from iarqp_con.subproblems.backends.secular import eigen, eigen_of_square, secular_move
from iarqp_con.subproblems.geometry.faces import DenseFace
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import SUFFICIENT, Subproblem
from iarqp_con.tolerances import TINY


def polish(problem: Subproblem, point: Point, blocks: int = 1) -> Point:
    """Minimises the model on the active face, going on along ``blocks`` more constraints that get in the way.

    One solve is exact when the face is flat and the Taylor polynomial is quadratic. Otherwise it is Newton's
    method, with the regulariser kept whole.
    """
    model = problem.model
    for attempt in range(30):
        face = problem.feasibility.dense_face(point, *point.active())
        is_curved, at = face.rows.size and face.rows[-1] >= point.linear, model.at(point.z)
        is_exact = not (is_curved or model.higher)
        if attempt and not is_exact and norm(face.tangent(at.gradient)) < problem.goal(at.z) / 2:
            break
        if (d := _face_move(problem, point, face)) is None:
            break
        longest = inf if point.set.is_whole_space else point.longest(d, face.rows)
        share = longest if longest < 1 else 1.0
        if point.set.curved:
            share = min(share, _curved_limit(point, d))
        found = line_search(problem, point, d, share) if share > 0 else None
        if found is None:
            break
        point, taken = found
        if taken == share < 1 and (share == longest or not is_curved):
            if (blocks := blocks - 1) < 0:
                break
        elif is_exact or at.value - model.value(point.z) <= model.noise(point.z):
            break
    return point


def face_spectrum(problem: Subproblem, point: Point, face: DenseFace) -> tuple[Array, Array] | None:
    """The eigenvalues and axes, on the face, of the Taylor polynomial's Lagrangian.

    None at a vertex, or if a curved row of the face should be left. A flat face keeps its spectrum after a
    rejected step.
    """
    model, memory = problem.model, problem.model.memory
    if memory.spectrum and memory.spectrum[0] is face:
        return memory.spectrum[1:]
    if not (face.is_whole or face.basis.shape[1]):
        return None
    user, curvature = None if face.is_whole else face.basis[: model.n], None
    if face.rows.size and face.rows[-1] >= point.linear:
        weights = face.multipliers(model.gradient(point.z))[point.linear :]
        if any_of(weights < 0):
            return None
        curvature = face.basis.T.dot(point.set.curved_hessian(point.z, weights) @ face.basis)
    if model.root is not None and not model.higher:
        root = model.root if user is None else model.root.dot(user)
        if curvature is not None:
            values, axes = eigen(curvature)
            root = np.concatenate([root, (axes * np.sqrt(np.maximum(values, 0.0))).T])
        values, axes = eigen_of_square(root)
    else:
        hessian = np.zeros((model.n, model.n)) if model.hessian is None else model.hessian
        hessian = model.taylor_hessian(point.z) if model.higher else hessian
        reduced = dense(hessian) if user is None else user.T.dot(hessian @ user)
        values, axes = eigen(reduced if curvature is None else reduced + curvature)
    axes = axes if user is None else face.basis.dot(axes)
    if curvature is None and not model.higher:
        memory.spectrum = face, values, axes
    return values, axes


def _face_move(problem: Subproblem, point: Point, face: DenseFace) -> Array | None:
    """The global minimiser, on the face's tangent space, of the regulariser plus a quadratic."""
    if (spectrum := face_spectrum(problem, point, face)) is None:
        return None
    model, (values, axes) = problem.model, spectrum
    at, start, offset = model.at(point.z), None, 0.0
    if at.length:
        start = at.s.dot(axes[: model.n])
        offset = norm(at.s - axes[: model.n].dot(start))
    d = axes.dot(secular_move(values, at.taylor_gradient.dot(axes), start, offset, model.sigma, model.p))
    return d if 0 < d.dot(d) < inf else None


def released(problem: Subproblem, point: Point, free: Array, rows: Array) -> Point | None:
    """A lower point on this wider face, less the active sides that its minimiser would cross."""
    lower, upper, below, above = point.touching()
    while (d := _face_move(problem, point, problem.feasibility.dense_face(point, free, rows))) is not None:
        rates = point.matrix @ d
        rates[rows] = 0.0
        bounds = np.where(d < 0, lower, upper) & (d != 0)
        crossed = np.where(rates < 0, below, above) & (rates != 0)
        if not (any_of(bounds) or any_of(crossed)):
            found = line_search(problem, point, d, min(1.0, point.longest(d, rows)))
            level = problem.model.value(point.z) - problem.model.noise(point.z)
            return found[0] if found and problem.model.value(found[0].z) < level else None
        free, rows = free & ~bounds, np.union1d(rows, crossed.nonzero()[0])
    return None


def _curved_limit(point: Point, d: Array) -> float:
    """The share of d that reaches an inactive curved row, or that turns too far from an active one."""
    length = norm(d)
    probe = min(1.0, point.scale / length)
    d, first = probe * d, point.linear
    slack, slope = point.above[first:], (point.matrix @ d)[first:]
    excess = np.maximum(point.set.curved_values(point.z + d) + slack - slope, 0.0)
    reaches = 2 * slack / (slope + np.sqrt(slope * slope + 4 * excess * slack))
    turns = np.asarray(point.lengths)[first:] * (probe * length) / excess
    limits = np.where(point.touching()[3][first:], turns, reaches)
    return probe * float(np.minimum.reduce(limits, initial=inf, where=limits > 0))


def line_search(
    problem: Subproblem, point: Point, d: Array, share: float = 1.0
) -> tuple[Point, float] | None:
    """Backtracks from z + share·d, brought back into the set, until the model decreases."""
    at = problem.model.at(point.z)
    slope = min(0.0, float(at.gradient.dot(d)))
    for _ in range(40):
        if (trial := problem.feasibility.admit(point.z + (d if share == 1 else share * d))) is not None:
            excess = problem.model.at(trial.z).value - at.value - SUFFICIENT * share * slope
            if excess <= 0 or excess <= at.noise:
                return trial, share
            if -share * slope <= at.noise:
                return None
        share /= 4
    return None


def cross_over(problem: Subproblem, start: Point, z: Array, duals: Duals) -> Point | None:
    """Puts a back end's answer exactly on the constraints whose multipliers outweigh their slacks."""
    lower, upper = start.set.lower, start.set.upper
    if start.set.cones or duals.bounds is None:
        return problem.feasibility.admit(z)
    rate = max(norm(z - start.z), TINY) / max(norm(problem.model.gradient(start.z)), TINY)
    pushed = z + rate * duals.bounds
    z = np.where(pushed >= upper, upper, np.where(pushed <= lower, lower, z))
    if start.count:
        point = problem.feasibility.point(np.minimum(np.maximum(z, lower), upper))
        pull, equal = rate * duals.rows * point.lengths**2, point.below == point.above
        below, above = (pull < 0) & (point.below >= pull), (pull > 0) & (point.above <= pull)
        rows, free = (below | above | equal).nonzero()[0], (point.z > lower) & (point.z < upper)
        margin = (2 * MARGIN) * point.terms * ~problem.feasibility.tight
        change = np.where(above, point.above - margin, point.below + margin)[rows]
        z = point.z + problem.feasibility.face(point, free, rows).correction(change)
    return problem.feasibility.admit(z)
