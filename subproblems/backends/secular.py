"""The global minimiser of a regularised quadratic, from its eigenvalues."""

from math import exp, factorial, log

import numpy as np
from scipy.linalg import lapack

from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.subproblems.backends.clock import halt_if_late
from iarqp_con.tolerances import TINY_ROOT

SOLVED = 1e-13  # the secular equation's relative error, near the rounding of its logarithms


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors of a symmetric matrix. Negative ones at the level of rounding become zero."""
    halt_if_late(matrix.size)
    values, vectors, failed = lapack.dsyevd(matrix)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    if values[0] < 0:
        values[(values < 0) & (values > -8 * EPS * values[-1])] = 0.0
    return values, vectors


def secular_move(values: Array, slope: Array, start: Array, offset: float, sigma: float, p: int) -> Array:
    """The d that minimises slope·d + ½ Σ values d² + σ (offset² + ‖start + d‖²)^((p+1)/2) / (p+1)!.

    With u = start + d, the minimiser has (values + λ) u = −linear and λ = σ length^(p−1) / p! ≥ −values[0]
    (Cartis, Gould and Toint, 2011, Theorem 3.1). The unknown is μ, the distance of λ from its least value,
    which keeps its digits next to the hard case.
    """
    weight = sigma / factorial(p)
    if p == 1:
        return -(slope + weight * start) / (values + weight)
    linear = slope - values * start
    least = max(0.0, -float(values[0]))
    gaps = values + least
    size = norm(linear)
    low = EPS * least if least else TINY_ROOT
    if least:
        u = -linear / (gaps + low)
        missing = (least / weight) ** (2 / (p - 1)) - offset * offset - float(u @ u)
        if missing >= 0:  # the hard case: the leftmost eigenvector makes up the length
            u[0] = np.copysign((u[0] ** 2 + missing) ** 0.5, u[0] or start[0] or 1.0)
            return u - start
    if not size:
        return -start
    high = 2 * max(weight ** (1 / p) * (2 * size) ** (1 - 1 / p), weight * (2 * offset) ** (p - 1))
    mu = _solve_shift(gaps, linear, least, offset, weight, p, low, max(high, low))
    return -(slope + (least + mu) * start) / (gaps + mu)


def _solve_shift(
    gaps: Array, linear: Array, least: float, offset: float, weight: float, p: int, low: float, high: float
) -> float:
    """Newton's method on log(weight · length^(p−1) / λ) against log μ, which is nearly piecewise linear."""
    mu = high
    for _ in range(100):
        shifted = gaps + mu
        u = linear / shifted
        squared = float(u.dot(u)) + offset * offset
        if not 0 < squared < np.inf:
            low, high = (mu, high) if squared else (low, mu)
            mu = low**0.5 * high**0.5
            continue
        excess = log(weight) + 0.5 * (p - 1) * log(squared) - log(least + mu)
        if abs(excess) < SOLVED:
            break
        low, high = (mu, high) if excess > 0 else (low, mu)
        rate = (p - 1) * float(u.dot(u * (mu / shifted))) / squared + mu / (least + mu)
        mu *= exp(max(-100.0, min(100.0, excess / rate)))
        if not low < mu < high:
            mu = low**0.5 * high**0.5
        if high - low <= 4 * EPS * high:
            break
    return mu
