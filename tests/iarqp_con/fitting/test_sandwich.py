"""The errors of a robust fit are the scatter of its answers, whatever the outliers cost."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import optimize

import iarqp_con as iq

T, TRUTH, NOISE = np.linspace(0, 5, 200), np.array([2.5, 1.3, 0.5]), 0.05


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def spoilt(rng, deviations):
    return decay(T, *TRUTH) + deviations * rng.standard_normal(200) * np.where(rng.random(200) < 0.1, 20, 1)


@pytest.mark.parametrize(
    ("loss", "deviations"), [("soft_l1", NOISE), ("cauchy", NOISE), ("huber", NOISE * decay(T, *TRUTH))]
)
def test_errors_are_the_scatter_over_repeated_data(loss, deviations):
    rng, given = np.random.default_rng(0), {"loss": loss, "f_scale": NOISE, "method": "trf"}
    sets = [spoilt(rng, deviations) for _ in range(200)]
    scatter = np.std([optimize.curve_fit(decay, T, y, TRUTH, **given)[0] for y in sets], axis=0)
    errors = [np.sqrt(iq.curve_fit(decay, T, y, TRUTH, **given)[1].diagonal()) for y in sets[:40]]
    assert np.mean(errors, axis=0) == pytest.approx(scatter, rel=0.2)


def test_a_large_sparse_fit_has_the_sandwich_of_each_of_its_means():
    y = np.random.default_rng(0).standard_t(2, (2001, 12))
    rows = sp.kron(sp.eye_array(2001), np.ones((12, 1)), "csr")
    large = iq.least_squares(lambda p: rows @ p - y.ravel(), np.zeros(2001), lambda p: rows, loss="soft_l1")
    r = large.fun.reshape(y.shape)
    squares, slopes = r**2 / (1 + r**2), (1 + r**2) ** -1.5
    variances = (squares + squares.mean() / 11).sum(axis=1) / slopes.sum(axis=1) ** 2
    assert large.stderr**2 == pytest.approx(variances, rel=1e-6)
    assert large.cov @ np.ones(2001) == pytest.approx(variances, rel=1e-6)


def test_a_parameter_that_one_observation_sets_has_that_observations_error():
    y = np.random.default_rng(0).standard_normal(400)
    result = iq.least_squares(lambda p: p[[0] * 399 + [1]] - y, [0, 0], loss="huber", f_scale=10)
    assert result.stderr == pytest.approx([0.05, 1.0], rel=0.1)


def test_exact_data_hold_no_parameter():
    result = iq.least_squares(lambda p: np.repeat(p, 3), [0.0], loss="huber")
    assert result.stderr[0] < 1e-100 and "held" not in str(result)
