"""Large problems whose derivatives are cheap, so that wall time is the measure."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from harness.problem import Polyhedron, Problem


def laplacian(side: int) -> sparse.csr_array:
    """The five-point Laplacian of a square grid with zeros round it."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


def double_well(side: int) -> Problem:
    """½uᵀLu + Σ(u² − 1)²/4 − tᵀu over |u| ≤ 0.9, from zero, with a random tilt t."""
    size, matrix = side * side, laplacian(side)
    tilt = 0.3 * np.random.default_rng(0).standard_normal(size)
    return Problem(
        Polyhedron.box(np.full(size, -0.9), np.full(size, 0.9)),
        np.zeros(size),
        fun=lambda u: u @ (matrix @ u) / 2 + np.sum((u * u - 1) ** 2) / 4 - tilt @ u,
        grad=lambda u: matrix @ u + u * (u * u - 1) - tilt,
        hess=lambda u: matrix + sparse.diags_array(3 * u * u - 1),
        hessp=lambda u, v: matrix @ v + (3 * u * u - 1) * v,
        pattern=sparse.tril(matrix).nonzero(),
    )


def balanced_double_well(side: int) -> Problem:
    """The double well, with each row of the grid summing to zero."""
    problem = double_well(side)
    sums = sparse.csr_array(sparse.kron(sparse.eye_array(side), np.ones((1, side))))
    region = replace(problem.region, rows=sums, row_lower=np.zeros(side), row_upper=np.zeros(side))
    return replace(problem, region=region)


def portfolio(assets: int) -> Problem:
    """−μᵀw + mean(z² − 4z³ + z⁴) over the simplex, where z = Rw holds heavy-tailed scenarios."""
    rng, scenarios = np.random.default_rng(0), 2 * assets
    factors = rng.standard_t(4, (scenarios, 3)) @ rng.normal(0.5, 0.5, (3, assets))
    returns = 0.1 * (factors + rng.standard_t(4, (scenarios, assets)))
    returns -= returns.mean(axis=0)
    means = rng.uniform(0.0, 0.1, assets)

    def fun(weights: np.ndarray) -> float:
        z = returns @ weights
        return np.mean(z * z * (1 + z * (z - 4))) - means @ weights

    def grad(weights: np.ndarray) -> np.ndarray:
        z = returns @ weights
        return returns.T @ (z * (2 + z * (4 * z - 12))) / scenarios - means

    def curvatures(weights: np.ndarray) -> np.ndarray:
        z = returns @ weights
        return (2 + z * (12 * z - 24)) / scenarios

    return Problem(
        Polyhedron(np.zeros(assets), np.full(assets, np.inf), np.ones((1, assets)), np.ones(1), np.ones(1)),
        np.full(assets, 1 / assets),
        fun,
        grad,
        hess=lambda weights: (returns.T * curvatures(weights)) @ returns,
        hessp=lambda weights, v: returns.T @ (curvatures(weights) * (returns @ v)),
        pattern=np.tril_indices(assets),
    )
