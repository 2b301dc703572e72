"""Results that the releases pickled open, with their inverse Hessians, multipliers and error bars."""

import pickle

import numpy as np
import pytest
from released_cases import DECAY, TIMES, bowl, gradient, hessian, residuals, stored

import iarqp_con as iq

FILES = stored(".pickle")


def opened(name, release="97ffae5"):
    return pickle.loads(FILES[release, name])


@pytest.mark.parametrize("key", FILES, ids="-".join)
def test_it_opens_prints_and_can_be_stored_again(key):
    result = pickle.loads(FILES[key])
    assert isinstance(result, iq.Result) and result.success and result.certificate[0].proved
    assert result.nit == len(result.history) > 0 and result.message[:20] in str(result)
    again = pickle.loads(pickle.dumps(result))
    assert np.array_equal(again.x, result.x) and str(again) == str(result)


@pytest.mark.parametrize("release", ["af9e7eb", "97ffae5"])
def test_the_answer(release):
    result = opened("bounds", release)
    assert result.x == pytest.approx([1, 0.5, 1], abs=1e-6) and result.fun == pytest.approx(bowl(result.x))


def test_the_inverse_hessian_and_the_multipliers_of_bounds():
    result = opened("bounds")
    expected = np.diag([0, 1 / hessian(result.x)[1, 1], 0])
    assert result.hess_inv.todense() == pytest.approx(expected)
    assert result.hess_inv.matvec(np.ones(3)) == pytest.approx(expected.sum(axis=1))
    assert np.abs(result.multipliers.bounds) == pytest.approx(np.abs(gradient(result.x)), abs=1e-6)


def test_the_multiplier_of_a_ball():
    result = opened("ball")
    assert 2 * result.multipliers[0] * result.x == pytest.approx(-gradient(result.x), abs=1e-5)


def test_the_error_bars_of_a_fit():
    result = opened("fit")
    (height, rate, _), misses = result.x, residuals(result.x)
    jacobian = np.column_stack([np.exp(-rate * TIMES), -height * TIMES * np.exp(-rate * TIMES), TIMES**0])
    covariance = np.linalg.inv(jacobian.T @ jacobian) * (misses @ misses) / (len(DECAY) - 3)
    assert result.fun == pytest.approx(misses) and result.cov == pytest.approx(covariance, rel=1e-4)
    assert result.stderr == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-4)
    assert result.status > 0


def test_a_parameter_on_its_bound_has_no_error():
    result = opened("bounded-fit")
    assert result.x[1] == 1 and result.stderr[1] == 0 and (result.stderr[::2] > 0).all()
