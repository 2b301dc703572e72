"""A decay with noise, for the tests of fitting, and an independent formula for error bars."""

import numpy as np
from scipy.linalg import null_space

T = np.linspace(0, 4, 40)
TRUTH, START = np.array([2.5, 1.3, 0.5]), np.ones(3)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def decay_jacobian(t, height, rate, floor):
    return np.column_stack([np.exp(-rate * t), -height * t * np.exp(-rate * t), np.ones(len(t))])


Y = decay(T, *TRUTH) + 0.05 * np.random.default_rng(0).standard_normal(len(T))


def residuals(p):
    return decay(T, *p) - Y


def jacobian(p):
    return decay_jacobian(T, *p)


def covariance(matrix, misfit, normals=None):
    """s² Z (ZᵀJᵀJZ)⁻¹ Zᵀ, where Z spans the moves that the normals allow."""
    basis = np.eye(matrix.shape[1]) if normals is None else null_space(np.atleast_2d(normals))
    inverse = np.linalg.inv(basis.T @ matrix.T @ matrix @ basis)
    return misfit @ misfit / (len(misfit) - basis.shape[1]) * basis @ inverse @ basis.T
