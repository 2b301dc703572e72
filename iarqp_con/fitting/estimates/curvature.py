"""A likelihood's errors, from its curvature on the active face, measured anew at the minimiser."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np
from scipy.linalg import null_space

from iarqp_con.arrays import EPS, Array, dense, norm, row_norms
from iarqp_con.objectives.estimation.curvature import Survey
from iarqp_con.objectives.least_squares.error_bars import Face, face_basis
from iarqp_con.objectives.least_squares.fit import Fit
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.running.problem import Problem
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.kkt import ActiveSet
from iarqp_con.tolerances import TINY

MARGIN = 30.0  # times the values' noise: what differences allow for, to get more digits than a step needs
FAINT = 1e8  # times that noise over a squared length: the least curvature by which a variable is scaled
VAGUE = 0.1  # the least of that, in deviance, so that an error of a hundred lengths is never taken on trust
WEAK = 1e-3  # a curvature in that scale that may be the differences' own error, until values bear it out
PROBED = 1e-4  # the deviance at which they are asked to: a hundredth of an error away
STRAY = 0.1  # the share of a probe's move that the set may alter
TILTED = 1e-4  # the error of a flat direction, relative to its length


def measured(problem: Problem, oracle: Oracle) -> tuple[Fit, Array]:
    """The fit whose Jacobian is a root of that curvature; and an estimate of the whole Hessian."""
    assert problem.last is not None
    (state, duals), translation = problem.last, problem.translation
    n, point, known = translation.set.n, state.at.point, state.at.derivatives
    if known is not None and state.scale is None:  # a descent on noisy values keeps none
        state.rescale(known)
    fit = Fit(translation.shape, np.empty(0), embedding=translation.embedding, is_absolute=True)
    if (scale := state.scale) is None or known is None or known.hessian is None:
        return fit, np.zeros((n, n))
    active = ActiveSet.at(point, known.gradient, duals or point.no_duals())
    is_idle = (known.gradient == 0) & (point.set.lower < point.set.upper)[:n]  # it only began on its bound
    free = active.free | np.pad(is_idle & ~dense(active.normals)[:, :n].any(axis=0), (0, len(point.z) - n))
    fit.face = face = Face(free, active.normals)
    noise = MARGIN * max(state.run.oracle.noise, EPS * scale.size, EPS * abs(state.at.value))

    def values(points: Array) -> Array:
        return np.array([oracle.value(z) for z in points])

    tangent = _tangent(face, np.pad(scale.units, (0, len(free) - n), constant_values=1.0))
    survey = Survey(problem.feasibility, point.z, scale, tangent, values, np.zeros_like, noise, 0.0)
    own = dense(survey.measure(replace(known, hessian=dense(known.hessian)), inf).hessian)
    hessian = _without_auxiliaries(dense(active.lagrangian(own)), face, n)
    norms = np.sqrt(np.maximum(np.abs(hessian.diagonal()), max(FAINT * noise, VAGUE) / scale.spans**2))
    basis = face_basis(face, norms)[0]
    curvatures, turn = np.linalg.eigh(basis.T @ hessian @ basis)
    axes, second = (basis @ turn).T, partial(_second_difference, problem.feasibility, point.z, values, norms)
    is_flat = np.array(
        [
            c < WEAK and not _is_borne_out(second, own, axis, c, noise)
            for c, axis in zip(curvatures, axes, strict=True)
        ]
    )
    root = np.sqrt(np.where(is_flat, 0.0, curvatures))[:, None] * axes * norms**2
    fit.jacobian, fit.misses = np.pad(root, ((0, n - len(root)), (0, 0))), TILTED * norms * is_flat.any()
    return fit, own


def _tangent(face: Face, units: Array) -> Callable[[Array], Array]:
    """Projects a move, in these units, onto the face."""
    normals = (dense(face.normals) * units)[:, face.free]
    normals /= np.maximum(row_norms(normals), TINY)[:, None]
    basis = np.eye(len(units))[:, face.free]
    basis = basis @ null_space(normals) if normals.size else basis
    return lambda move: basis @ (move @ basis)


def _without_auxiliaries(hessian: Array, face: Face, n: int) -> Array:
    """Over the first n variables, as the others follow them along the face."""
    (others,), normals, lift = face.free[n:].nonzero(), dense(face.normals), np.eye(len(hessian), n)
    if others.size and normals.size:
        lift[n + others] = np.linalg.lstsq(normals[:, n + others], -normals[:, :n])[0]
    return lift.T @ hessian @ lift


def _is_borne_out(
    second: Callable[[Array], tuple[Array, float] | None],
    own: Array,
    axis: Array,
    curvature: float,
    noise: float,
) -> bool:
    """Whether values at a distance that statistics cares for show the curvature that close ones did."""
    deviance = max(PROBED, MARGIN * noise)
    while curvature > 0 and deviance > noise:
        move = axis * (deviance / curvature) ** 0.5
        if (found := second(move) or second(-move)) is not None:
            return bool(abs(found[1] - found[0] @ own @ found[0]) < deviance / 2)
        deviance /= MARGIN
    return False


def _second_difference(
    feasibility: Feasibility, z: Array, values: Callable[[Array], Array], norms: Array, move: Array
) -> tuple[Array, float] | None:
    """The move that the set allows, and the curvature along it. None if that move is another."""
    n = len(move)
    end = feasibility.nearest(z[:n] + move)
    if end is None or norm(((end.z - z)[:n] - move) * norms) > STRAY * norm(move * norms):
        return None
    if (middle := feasibility.settle((z + end.z) / 2)) is None:
        return None
    curvature = float(values(np.array([z, middle, end.z])) @ [4, -8, 4])
    return ((end.z - z)[:n], curvature) if curvature == curvature else None
