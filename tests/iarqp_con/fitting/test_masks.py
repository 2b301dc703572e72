"""Masked arrays. The judge is SciPy's fit of the observations that stay."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import optimize
from scipy.sparse.linalg import aslinearoperator

import iarqp_con as iq

RNG = np.random.default_rng(0)
X = np.linspace(1, 5, 24)
SIGMA = RNG.uniform(0.05, 0.1, 24)
Y = 2 * np.sqrt(X) + 1 + SIGMA * RNG.standard_normal(24)
HIDDEN = np.arange(24) % 5 == 0
DESIGN = np.c_[np.sqrt(X), np.ones(24)]


def root(x, a, b):
    return a * np.sqrt(x) + b


def masked(values, junk=-999.0, hidden=HIDDEN):
    return np.ma.array(np.where(hidden, junk, values), mask=hidden)


def assert_as_scipy(found, sigma=None, kept=~HIDDEN):
    parameters, covariance = optimize.curve_fit(root, X[kept], Y[kept], sigma=sigma)
    assert found[0] == pytest.approx(parameters, 1e-6) and found[1] == pytest.approx(covariance, 1e-4)


@pytest.mark.parametrize("junk", [-999.0, np.nan, np.inf, 0.0])
@pytest.mark.parametrize("name", ["xdata", "ydata", "sigma"])
def test_a_mask_on_any_argument_leaves_the_observation_out(name, junk):
    given = {"xdata": X, "ydata": Y + 50 * HIDDEN, "sigma": SIGMA}
    given[name] = masked(given[name], junk)
    assert_as_scipy(iq.curve_fit(root, **given), SIGMA[~HIDDEN])
    assert np.array_equal(given[name].mask, HIDDEN)


def test_with_a_jacobian_a_covariance_and_omitted_nans():
    covariance, y = np.diag(SIGMA**2) + 1e-3, masked(Y)
    y[1], kept = np.nan, ~HIDDEN & (np.arange(24) != 1)
    given = {"sigma": covariance, "jac": lambda x, a, b: np.c_[np.sqrt(x), x**0], "nan_policy": "omit"}
    assert_as_scipy(iq.curve_fit(root, X, y, **given), covariance[np.ix_(kept, kept)], kept)


def test_an_image_a_pair_of_variables_and_a_model_that_needs_every_x():
    assert_as_scipy(iq.curve_fit(root, X.reshape(4, 6), masked(Y).reshape(4, 6)))
    assert_as_scipy(iq.curve_fit(lambda x, a, b: root(x[0], a, b * x[1]), (masked(X), X**0), Y))
    *found, result, _, _ = iq.curve_fit(lambda x, a, b: DESIGN @ [a, b], X, masked(Y), full_output=True)
    assert_as_scipy(found)
    assert np.array_equal(result.fit.curve.y, Y[~HIDDEN]) and np.array_equal(result.fit.curve.x, X[~HIDDEN])


def test_what_cannot_be_fitted_is_named():
    with pytest.raises(ValueError, match="Every observation is masked"):
        iq.curve_fit(root, X, np.ma.array(Y, mask=True))
    with pytest.raises(ValueError, match="mask of xdata"):
        iq.curve_fit(root, masked(X)[:, None], Y)
    with pytest.raises(ValueError, match="no longer masks"):
        iq.least_squares(lambda p: np.ma.log(X - p[0]) - 2, [2.0])


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jac": lambda p: DESIGN},
        {"jac": lambda p: sp.csr_array(DESIGN)},
        {"jac": lambda p: aslinearoperator(DESIGN)},
        {"jac_sparsity": np.ones((24, 2))},
    ],
)
@pytest.mark.parametrize("junk", [-999.0, np.nan])
def test_masked_residuals_count_nowhere(given, junk):
    def residuals(p):
        return masked(Y, junk) * -1 + DESIGN @ p

    result = iq.least_squares(residuals, [1, 1], **given)
    assert_as_scipy((result.x, result.cov))
    assert len(result.fun) == (~HIDDEN).sum()
    assert iq.minimize(iq.LeastSquares(residuals, **given), [1, 1]).x == pytest.approx(result.x)


def test_a_point_that_masks_more_has_failed_and_is_no_better_fit():
    y = np.log(X - 0.95)
    result = iq.least_squares(lambda p: np.ma.log(X - p[0]) - y, [-30.0])
    assert result.success and result.x == pytest.approx([0.95]) and len(result.fun) == 24
