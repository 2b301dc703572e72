"""Eigenvalues, estimates of them, and from them the global minimiser of a regularised quadratic."""

from collections.abc import Callable
from math import factorial, hypot, inf

import numpy as np
from scipy.linalg import lapack

from iarqp_con.arrays import EPS, Array, Matrix, norm
from iarqp_con.subproblems.backends.clock import halt_if_late
from iarqp_con.tolerances import ROUNDING, TINY, TINY_ROOT

SOLVED = 1e-7  # the secular equation's relative error before a last Newton step, which squares it
FARTHEST = 1e40  # the most by which one such step multiplies or divides the shift


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors of a symmetric matrix. Negative ones at the level of rounding become zero."""
    halt_if_late(matrix.size)
    values, vectors, failed = lapack.dsyevd(matrix)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    if values[0] < 0:
        values[(values < 0) & (values > -8 * EPS * values[-1])] = 0.0
    return values, vectors


def eigen_of_square(root: Array) -> tuple[Array, Array]:
    """The same for rootᵀ root, from singular values, so that the small ones keep their digits."""
    halt_if_late(root.size)
    if (missing := root.shape[1] - root.shape[0]) > 0:
        root = np.concatenate([root, np.zeros((missing, root.shape[1]))])
    _, values, turn, failed = lapack.dgesdd(root, full_matrices=False)
    if failed:
        raise np.linalg.LinAlgError("the singular values did not converge")
    return (values * values)[::-1], turn[::-1].T


def estimated_norm(product: Callable[[Array], Array], vector: Array) -> float:
    """Of a symmetric matrix, by a few steps of the power method."""
    for _ in range(8):
        vector = product(vector / max(norm(vector), TINY))
    return max(norm(vector), TINY)


def dominating_shifts(matrix: Matrix) -> Array:
    """What each diagonal entry lacks to dominate its row, and so to make the matrix semidefinite."""
    diagonal = matrix.diagonal()
    return np.maximum(abs(matrix) @ np.ones(len(diagonal)) - abs(diagonal) - diagonal, 0.0)


def secular_move(
    values: Array, slope: Array, start: Array | None, offset: float, sigma: float, p: int
) -> Array:
    """The d that minimises slope·d + ½ Σ values d² + σ (offset² + ‖start + d‖²)^((p+1)/2) / (p+1)!.

    With u = start + d, the minimiser has (values + λ) u = −linear and λ = σ length^(p−1) / p! ≥ −values[0]
    (Cartis, Gould and Toint, 2011, Theorem 3.1). The unknown is μ, the distance of λ from its least value,
    which keeps its digits next to the hard case. No ``start`` means zero.
    """
    weight, origin = sigma / factorial(p), 0.0 if start is None else start
    linear = slope if start is None else slope - values * start
    if p == 1:
        return -linear / (values + weight) - origin
    least = -float(values[0]) if values[0] < 0 else 0.0
    gaps, low = (values + least, EPS * least) if least else (values, TINY_ROOT)
    if least:
        u = -linear / (gaps + low)
        missing = (least / weight) ** (2 / (p - 1)) - offset * offset - float(u.dot(u))
        if missing >= 0:  # the hard case: the leftmost eigenvector makes up the length
            u[0] = np.copysign((u[0] ** 2 + missing) ** 0.5, u[0] or (start is not None and start[0]) or 1.0)
            return u - origin
    mu = _solve_shift(gaps.tolist(), linear.tolist(), least, offset, weight, p, low)
    return (slope if start is None else slope + (least + mu) * start) / (-mu - gaps)


def _solve_shift(
    gaps: list[float], linear: list[float], least: float, offset: float, weight: float, p: int, low: float
) -> float:
    """Newton's method on log(weight · length^(p−1) / λ) against log μ, which is nearly piecewise linear.

    Plain floats are quicker than arrays at any size at which the eigenvalues do not cost far more.
    """
    high = 2 * (weight ** (1 / p) * (2 * hypot(*linear)) ** (1 - 1 / p) + weight * (2 * offset) ** (p - 1))
    mu = high = high if high > low else low
    for _ in range(100):
        squared, softness = offset * offset, 0.0
        for gap, entry in zip(gaps, linear, strict=False):
            u = entry / (gap + mu)
            squared += u * u
            softness += u * u * (mu / (gap + mu))
        ratio = weight * squared ** (0.5 * (p - 1)) / (least + mu)
        if -ROUNDING < ratio - 1 < ROUNDING:
            break
        low, high = (mu, high) if ratio > 1 else (low, mu)
        if 0 < ratio < inf:
            rate = (p - 1) * softness / squared + mu / (least + mu) + TINY
            limit = FARTHEST**rate if rate < 1 else FARTHEST
            mu *= (limit if ratio > limit else ratio if ratio * limit > 1 else 1 / limit) ** (1 / rate)
            if -SOLVED * rate < ratio - 1 < SOLVED * rate:
                break
        if not low < mu < high:
            mu = low**0.5 * high**0.5
        if high - low <= 4 * EPS * high:
            break
    return mu
