"""``curve_fit`` reads data as SciPy's does, and gives its numbers."""

import numpy as np
import pandas as pd
import pytest
from fit_cases import TIGHT, T, Y, decay, decay_jacobian
from scipy import optimize

import iarqp_con as iq

DEVIATIONS = 0.03 + 0.02 * T
CORRELATED = np.outer(DEVIATIONS, DEVIATIONS) * 0.5 ** np.abs(np.subtract.outer(range(40), range(40)))
HOLED = np.where(np.arange(40) == 7, np.nan, Y)
PROGRAMS = {
    "plain": {},
    "lists": {"xdata": list(T), "ydata": list(Y), "p0": [2, 1, 0]},
    "pandas": {"xdata": pd.Series(T, index=range(5, 45)), "ydata": pd.Series(Y)},
    "deviations": {"sigma": DEVIATIONS},
    "absolute": {"sigma": DEVIATIONS, "absolute_sigma": True},
    "one deviation": {"sigma": 0.05, "absolute_sigma": True},
    "covariance": {"sigma": CORRELATED},
    "jac": {"sigma": CORRELATED, "absolute_sigma": True, "jac": decay_jacobian},
    "bounds": {"bounds": (0, [5, 5, np.inf])},
    "loss": {"method": "trf", "loss": "soft_l1", "f_scale": 0.05},
    "omit": {"ydata": HOLED, "sigma": DEVIATIONS, "nan_policy": "omit"},
    "maxfev": {"maxfev": 5000},
    "two predictors": {"f": lambda x, a, b: a * np.exp(-b * x[0]) + x[1], "xdata": (T, 0.5 + 0 * T)},
    "starred": {"f": lambda t, *p: decay(t, *p), "p0": np.ones(3)},
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_for_scipy_gets_the_same_numbers(name):
    given = {"f": decay, "xdata": T, "ydata": Y} | PROGRAMS[name]
    ours, theirs = iq.curve_fit(**given), optimize.curve_fit(**given, **TIGHT)
    assert ours[0] == pytest.approx(theirs[0], rel=1e-4)
    if "loss" not in given:  # which gets the sandwich
        assert ours[1] == pytest.approx(theirs[1], rel=1e-4)


def test_full_output_has_scipys_five_items():
    popt, pcov, result, message, flag = iq.curve_fit(decay, T, Y, full_output=True)
    assert result["fvec"] == pytest.approx(decay(T, *popt) - Y) and result["nfev"] > 0
    assert flag == 1 and "proved" in message and np.array_equal(result.cov, pcov)


def test_a_limit_raises_as_in_scipy():
    with pytest.raises(RuntimeError, match="Optimal parameters not found") as caught:
        iq.curve_fit(decay, T, Y, maxfev=6)
    assert caught.value.partial_result.status == "evaluation_limit"


def test_a_noisy_model_returns_with_a_warning():
    with pytest.warns(optimize.OptimizeWarning, match="not proved optimal"):
        popt, _ = iq.curve_fit(lambda t, a, b, c: decay(t, a, b, c).round(5), T, Y)
    assert popt == pytest.approx(optimize.curve_fit(decay, T, Y)[0], abs=1e-3)


@pytest.mark.parametrize("count", [2, 3])
def test_too_few_points_are_fitted_with_infinite_errors(count):
    x = T[::13][:count]
    with pytest.warns(optimize.OptimizeWarning, match="Covariance"):
        popt, pcov = iq.curve_fit(decay, x, Y[::13][:count])
    assert decay(x, *popt) == pytest.approx(Y[::13][:count]) and np.isinf(pcov).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ydata": HOLED}, r"ydata\[7\] is nan.*nan_policy"),
        ({"xdata": pd.Series(HOLED).astype("Float64")}, r"xdata\[7\] is nan"),
        ({"xdata": T[1:]}, r"\(39,\), but ydata has shape \(40,\)"),
        ({"sigma": DEVIATIONS[1:]}, r"sigma has shape \(39,\), but ydata has 40"),
        ({"sigma": T}, r"sigma\[0\] is 0"),
        ({"sigma": -CORRELATED}, "not positive definite"),
        ({"ydata": []}, "ydata is empty"),
        ({"p0": [1, np.nan, 1]}, r"p0\[1\] is nan"),
        ({"f": lambda t, *p: t}, "Give p0"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        iq.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | arguments)


@pytest.mark.parametrize(("centre", "width"), [(5e9, 1e5), (5e9, 3e4), (1.7e9, 3600), (1550, 0.01)])
def test_a_narrow_peak_far_from_zero_has_the_errors_of_one_at_zero(centre, width):
    def peak(x, height, middle, spread, floor):
        return floor + height / (1 + ((x - middle) / spread) ** 2)

    u = np.linspace(-10, 10, 101)
    y = peak(u, 3, 1, 1, 0.1) + 0.05 * np.random.default_rng(1).standard_normal(101)
    expected, covariance = optimize.curve_fit(peak, u, y, [2, 0, 2, 0])
    units, errors = np.array([1, width, width, 1]), np.sqrt(np.diag(covariance))
    popt, pcov = iq.curve_fit(peak, centre + width * u, y, [2, centre, 2 * width, 0])
    assert (np.abs((popt - [0, centre, 0, 0]) / units - expected) < 0.01 * errors).all()
    assert np.sqrt(np.diag(pcov)) / units == pytest.approx(errors, rel=1e-3)
