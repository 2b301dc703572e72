"""An indefinite model is minimised well, for no call, and without leaving a minimiser that is near."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog

import iarqp_con as iq
from iarqp_con.algorithm import proposal

CORNERS = np.array(list(product([0.0, 1.0], repeat=14)))


def bilinear(seed, n=14):
    """With a zero diagonal, the least value on a cube is at a corner."""
    rng = np.random.default_rng(seed)
    half = np.triu(rng.standard_normal((n, n)), 1)
    return half + half.T, rng.standard_normal(n)


def minimise(matrix, slope, start, **problem):
    parts = lambda x: (matrix @ x / 2 + slope) @ x, lambda x: matrix @ x + slope, lambda x: matrix
    return iq.minimize(iq.Function(*parts), start, **{"bounds": (0, 1)} | problem)


def test_one_step_ends_near_the_lowest_corner():
    gaps = []
    for matrix, slope in map(bilinear, range(30)):
        result = minimise(matrix, slope, np.full(14, 0.5))
        assert result.success and result.nfev == 2
        gaps.append(1 - result.fun / ((CORNERS @ matrix / 2 + slope) * CORNERS).sum(axis=1).min())
    assert np.mean(gaps) < 0.01 and np.mean(np.array(gaps) < 1e-9) >= 0.7


def test_a_start_near_a_higher_minimiser_stays_with_it():
    tried = 0
    for matrix, slope in map(bilinear, range(20)):
        pressures = (CORNERS @ matrix + slope) * (1 - 2 * CORNERS)
        for corner in CORNERS[pressures.min(axis=1) > 0.2]:
            assert np.allclose(minimise(matrix, slope, 0.02 + 0.96 * corner).x, corner)
            tried += 1
    assert tried > 25


def test_a_concave_transport_is_no_dearer_than_the_linear_ones_vertex():
    side, rng = 20, np.random.default_rng(0)
    costs, start = rng.uniform(1, 10, side**2), np.outer(*rng.uniform(1, 3, (2, side))).ravel() / side
    rows = np.vstack([np.kron(np.eye(side), np.ones(side)), np.kron(np.ones(side), np.eye(side))])[:-1]
    parts = lambda x: costs @ np.log1p(x), lambda x: costs / (1 + x), lambda x: np.diag(-costs / (1 + x) ** 2)
    totals = LinearConstraint(rows, rows @ start, rows @ start)
    result = iq.minimize(iq.Function(*parts), start, bounds=(0, None), constraints=totals)
    assert result.success and result.fun <= 1.02 * parts[0](linprog(costs, A_eq=rows, b_eq=rows @ start).x)


@pytest.mark.parametrize("n", [14, 400])
def test_a_convex_model_follows_no_path(n, monkeypatch):
    monkeypatch.delattr(proposal, "follow_path")
    matrix, slope = bilinear(0, n)
    result = minimise(matrix @ matrix / n, 5 * slope, np.full(n, 0.5))
    assert result.success and np.isin(result.x, [0, 1]).mean() > 0.3
