"""The common start: a projection onto a polyhedron, checked by the judge."""

import daqp
import numpy as np

from harness.judge import is_outside, phi_bound
from harness.problem import Polyhedron

DAQP_EQUALITY = 5


def project(region: Polyhedron, point: np.ndarray) -> np.ndarray:
    """The nearest point of the region, or an error if it cannot be shown feasible and nearest."""
    nearest = np.clip(point, region.lower, region.upper)
    if not is_outside(region, nearest):
        return nearest
    matrix, lower, upper = region.stacked()
    scale = np.maximum(np.linalg.norm(matrix, axis=1), np.finfo(float).tiny)
    matrix, lower, upper = matrix / scale[:, None], lower / scale, upper / scale
    sense = np.where(lower == upper, DAQP_EQUALITY, 0).astype(np.intc)
    nearest = daqp.solve(np.eye(point.size), -point, matrix, upper, lower, sense, primal_tol=1e-11)[0]
    nearest = np.clip(nearest, region.lower, region.upper)
    error = phi_bound(region, nearest, nearest - point) / max(1.0, np.linalg.norm(nearest - point))
    if is_outside(region, nearest) or not error <= 1e-8:
        raise RuntimeError(f"The start could not be projected accurately (optimality error {error:.1e}).")
    return nearest
