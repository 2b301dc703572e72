"""Measures a point with NumPy and SciPy alone, whichever solver found it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from harness.problem import Polyhedron, Problem

VIOLATION_LIMIT = 1e-6
PHI_LIMIT = 1e-4
CURVATURE_LIMIT = -1e-4
ROW_ALLOWANCE = 1e-9
ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Verdict:
    value: float = np.nan
    violation: float = np.nan
    phi: float = np.nan
    solved: bool = False
    saddle: bool = False


def judge(problem: Problem, x: np.ndarray, start_gradient_norm: float) -> Verdict:
    """Solved means nearly feasible with a small φ₁; a saddle is solved but curves down on its face."""
    if not np.isfinite(x).all():
        return Verdict()
    region = problem.region
    error = violation(region, x)
    phi = phi_bound(region, x, problem.grad(x))
    solved = error <= VIOLATION_LIMIT and phi <= PHI_LIMIT * max(1.0, 1e-6 * start_gradient_norm)
    saddle = solved and face_curvature(region, x, problem.hess(x)) < CURVATURE_LIMIT
    return Verdict(float(problem.fun(x)), error, phi, bool(solved), bool(saddle))


def is_outside(region: Polyhedron, x: np.ndarray) -> bool:
    """Whether x crosses a bound at all, or breaks a row by more than the allowance."""
    values = region.rows @ x
    return not (
        np.all((region.lower <= x) & (x <= region.upper))
        and np.all(np.maximum(region.row_lower - values, values - region.row_upper) <= ROW_ALLOWANCE)
    )


def relative_slacks(region: Polyhedron, x: np.ndarray) -> np.ndarray:
    """The slack of each bound and row on its nearer side, over the size of its terms (at least 1)."""
    matrix, lower, upper = region.stacked()
    values = matrix @ x
    return np.minimum(values - lower, upper - values) / np.maximum(1.0, np.abs(matrix) @ np.abs(x))


def violation(region: Polyhedron, x: np.ndarray) -> float:
    return max(0.0, -float(relative_slacks(region, x).min()))


def phi_bound(region: Polyhedron, x: np.ndarray, gradient: np.ndarray) -> float:
    """An upper bound on φ₁ with δ = 1: ‖g + Aᵀy‖ + rᵀy, in the equalities' null space, for some y ≥ 0.

    As (a + b)² is the least of a²/w + b²/(1 − w) over 0 < w < 1, the best y solves a nonnegative
    least-squares problem for the right w. The first pass, with w = ½, is within √2 of the best.
    """
    if not np.isfinite(gradient).all():
        return np.inf
    matrix, lower, upper = region.stacked()
    norms = _row_norms(matrix)
    values, equal = matrix @ x, lower == upper
    basis = _null_space(matrix[equal])
    normals = (matrix / norms[:, None])[~equal] @ basis
    normals = np.vstack([normals, -normals])
    slacks = np.concatenate([((upper - values) / norms)[~equal], ((values - lower) / norms)[~equal]])
    reached = slacks < 1.0
    # The rounding term stops a huge multiplier from cancelling the gradient with rounding errors.
    normals, slacks = normals[reached], np.maximum(slacks[reached], 0.0) + ROUNDING
    gradient = basis.T @ gradient
    best = float(np.linalg.norm(gradient))
    if best == 0.0 or slacks.size == 0:
        return best
    weight = 1.0
    for _ in range(30):
        system = np.vstack([normals.T, weight * slacks])
        multipliers = nnls(system, np.append(-gradient, 0.0), maxiter=100 * max(system.shape))[0]
        residual, gap = np.linalg.norm(gradient + normals.T @ multipliers), slacks @ multipliers
        best = min(best, float(residual + gap))
        if residual == 0.0 or gap == 0.0:
            break
        weight = np.clip(np.sqrt(residual / gap), 1e-4, 1e4)
    return best


def face_curvature(region: Polyhedron, x: np.ndarray, hessian: np.ndarray) -> float:
    """The Hessian's least eigenvalue on the active face, over its largest entry there (at least 1)."""
    basis = _null_space(region.stacked()[0][relative_slacks(region, x) <= VIOLATION_LIMIT])
    if basis.shape[1] == 0:
        return np.inf
    moving = np.abs(basis).max(axis=1) > ROUNDING  # a variable on its bound may have infinite curvature
    reduced = basis[moving].T @ hessian[np.ix_(moving, moving)] @ basis[moving]
    if not np.isfinite(reduced).all():
        return np.nan
    return float(np.linalg.eigvalsh(reduced)[0] / max(1.0, np.abs(reduced).max()))


def _row_norms(matrix: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=1)
    return np.where(norms > 0.0, norms, 1.0)


def _null_space(matrix: np.ndarray) -> np.ndarray:
    if matrix.shape[0] == 0:
        return np.eye(matrix.shape[1])
    return null_space(matrix / _row_norms(matrix)[:, None])
