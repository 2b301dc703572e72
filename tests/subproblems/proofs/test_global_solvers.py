"""The small global solvers, against brute force and closed forms."""

from math import factorial

import numpy as np
import pytest
from random_problems import Region
from scipy.optimize import minimize

from iarqp_con.subproblems.backends.secular import secular_move
from iarqp_con.subproblems.proofs.enumeration import global_maximum
from iarqp_con.subproblems.proofs.sum_of_squares import moment_bound


@pytest.mark.parametrize("seed", range(24))
def test_the_secular_equation_gives_the_global_minimiser(seed):
    rng, p = np.random.default_rng(seed), 2 + seed % 3
    values, slope = np.sort(rng.standard_normal(3)), rng.standard_normal(3)
    start, offset, sigma = rng.standard_normal(3) * (seed % 2), rng.choice([0, 0.5]), 10 ** rng.uniform(-1, 1)
    if seed % 4 == 0:
        slope[0] = 0  # the hard case

    def model(d):
        length = np.hypot(offset, np.linalg.norm(start + d))
        return slope @ d + 0.5 * values @ d**2 + sigma * length ** (p + 1) / factorial(p + 1)

    least = min(minimize(model, 3 * rng.standard_normal(3)).fun for _ in range(6))
    assert model(secular_move(values, slope, start, offset, sigma, p)) <= least + 1e-9 * (1 + abs(least))


def test_enumeration_finds_a_maximiser_that_is_only_local_on_its_face():
    """d² − 0.1 d on −0.1 ≤ d ≤ 1. The sphere's global maximiser, d = −1, is cut off."""
    with np.errstate(all="ignore"):
        value, where = global_maximum(
            np.array([-0.1]), np.array([[-2.0]]), np.array([[-1.0]]), np.array([0.1])
        )
    assert (value, where[0]) == pytest.approx((0.9, 1.0))


@pytest.mark.parametrize("seed", range(30))
def test_enumeration_agrees_with_a_global_solver(seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 3
    rows = rng.standard_normal((n + 2, n))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    limits, linear = rng.choice([0, 0.1, 0.5], n + 2), rng.standard_normal(n) * rng.choice([0, 0.1, 1])
    matrix = rng.standard_normal((n, n))
    matrix = matrix + matrix.T if seed % 5 else -np.eye(n)
    with np.errstate(all="ignore"):
        value, where = global_maximum(linear, matrix, rows, limits)
    least, most = Region.of(n, rows=rows, limits=limits).second_measure(np.zeros(n), -linear, matrix, 1.0)
    assert least <= value <= most
    assert linear @ where - 0.5 * where @ matrix @ where == pytest.approx(value, abs=1e-9)


def test_the_moment_bound_is_valid_and_tight_on_a_quartic():
    """x²y² is at most 1/4 on the unit disc."""
    with np.errstate(all="ignore"):
        bound, _ = moment_bound({(0, 0, 1, 1): 1.0}, [], 2, np.inf)
    assert 0.25 <= bound <= 0.25 + 1e-7
