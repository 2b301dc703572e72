"""What an estimate offers beside intervals: fixed parameters, bands, resamples, its report and its pickle."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import OptimizeWarning

import iarqp_con as iq
from iarqp_con.fitting.estimates.report import rounded
from iarqp_con.reporting import progress

X = np.linspace(0, 5, 30)
Y = 1 + 2 * X + 0.3 * np.random.default_rng(0).standard_normal(30)
START = {"offset": 0.0, "slope": 1.0}


def line(x, offset, slope):
    return offset + slope * x


def spread(data, mean):
    return 0.5 * np.sum((data - mean) ** 2)


LINE = iq.Curve(line, X, Y)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_fixed_parameters_keep_their_values_and_cost_no_freedom():
    def f(x, terms, degree):
        return sum(terms[k] * x**k for k in range(degree + 1))

    estimate = iq.fit(iq.Curve(f, X, Y), {"terms": [1.0, 0.0], "degree": 1}, fixed=["degree", "terms[0]"])
    slope = X @ (Y - 1) / (X @ X)
    error = np.linalg.norm(Y - 1 - slope * X) / (29 * X @ X) ** 0.5
    assert estimate.params["degree"] == 1 and estimate.params["terms"] == pytest.approx([1, slope])
    assert estimate.cov == pytest.approx(np.diag([0, error**2, 0])) and np.array_equal(
        estimate.corr, np.eye(3)
    )
    half = stats.t.ppf(0.975, 29) * error
    assert np.array(estimate.interval("terms")) == pytest.approx(
        np.array([[1, slope - half], [1, slope + half]])
    )
    assert str(estimate).count("fixed") == 2 and "1 free parameter to 30" in str(estimate)


def test_with_every_parameter_fixed_there_is_still_a_report():
    for model, start in ((LINE, START), (iq.Likelihood(spread, Y), {"mean": 1.0})):
        estimate = iq.fit(model, start, fixed=list(start))
        assert estimate.params == start and not estimate.cov.any() and "0 free" in str(estimate)


@pytest.mark.parametrize("prediction", [False, True])
@pytest.mark.parametrize("profile", [None, True])
def test_a_lines_band_is_students(prediction, profile):
    at, terms = np.array([-1.0, 2.0, 9.0]), np.polyfit(X, Y, 1)
    variance = np.sum((Y - np.polyval(terms, X)) ** 2) / 28
    half = stats.t.ppf(0.95, 28) * np.sqrt(variance * (prediction + (1 + (at - 2.5) ** 2 / X.var()) / 30))
    band = iq.fit(LINE, START).band(list(at), 0.9, prediction, profile=profile)
    assert np.array(band) - np.polyval(terms, at) == pytest.approx(np.array([-half, half]), rel=1e-4)


def test_a_prediction_has_the_deviation_at_its_x():
    estimate = iq.fit(iq.Curve(line, X, Y, 0.1 + X, absolute_sigma=True), START)
    plain = np.ptp(estimate.band(2.0))
    for given, sigma in (({}, 2.1), ({"sigma": 0.5}, 0.5)):
        width = np.ptp(estimate.band(2.0, prediction=True, **given))
        assert width == pytest.approx(np.hypot(plain, 2 * stats.norm.ppf(0.975) * sigma))


@pytest.mark.parametrize("offset", [-0.1, 0.1])
def test_a_band_stays_in_the_set_and_keeps_a_width_at_its_edge(offset):
    y = Y - np.polyfit(X, Y, 1)[1] + offset
    estimate = iq.fit(iq.Curve(line, X, y), START, bounds={"offset": (0, None)})
    low, high = estimate.band([0.0, 5.0])
    assert (low[0], high[0]) == pytest.approx(estimate.interval("offset"), abs=1e-3) and high[0] > 0.1


def test_masked_and_missing_observations_are_left_out():
    kept, y = np.arange(30) != 3, np.where(np.arange(30) != 3, Y, np.nan)
    for model in (iq.Curve(line, X, np.ma.masked_invalid(y)), iq.Curve(line, X, y, nan_policy="omit")):
        assert iq.fit(model, START).params["slope"] == pytest.approx(np.polyfit(X[kept], Y[kept], 1)[0])


@pytest.mark.parametrize(
    "given", [{}, {"sigma": 3.0, "absolute_sigma": True}, {"loss": "huber", "f_scale": 0.4}]
)
def test_a_curves_resamples_scatter_as_its_errors_say(given):
    estimate = iq.fit(iq.Curve(line, X, Y, **given), START)
    samples = estimate.bootstrap(120, seed=0)
    assert samples.failed == 0 and samples["slope"].shape == (120,)
    for name, error in estimate.stderr.items():
        assert samples[name].std() == pytest.approx(error, rel=0.25)
        assert samples[name].mean() == pytest.approx(estimate.params[name], abs=0.35 * error)


@pytest.mark.parametrize(
    ("data", "columns"),
    [
        (np.column_stack([X, Y]), lambda data: data.T),
        ((X, Y), lambda data: data),
        ({"x": X, "y": list(Y), "unit": "m"}, lambda data: (data["x"], np.array(data["y"]))),
        (pd.DataFrame({"x": X, "y": Y}), lambda data: (data["x"].to_numpy(), data["y"].to_numpy())),
    ],
)
def test_a_likelihood_is_resampled_by_rows_and_each_refit_is_the_minimiser(data, columns):
    drawn = {}

    def nll(data, offset, slope):
        x, y = columns(data)
        drawn[x.tobytes()] = x, y
        return spread(y, line(x, offset, slope)) / 0.09

    estimate = iq.fit(iq.Likelihood(nll, data), START)
    drawn.clear()
    slopes = estimate.bootstrap(8, seed=0)["slope"]
    assert all(
        np.array_equal(y, Y[X.searchsorted(x)]) and len(set(x)) < len(x) == 30 for x, y in drawn.values()
    )
    least = [np.polyfit(x, y, 1)[0] for x, y in drawn.values()]
    assert slopes == pytest.approx(least, abs=0.03 * estimate.stderr["slope"])
    assert estimate.bic - estimate.aic == pytest.approx(2 * (np.log(30) - 2))


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_changes_no_resample_and_all_lie_in_the_set(kind):
    ordered = {"type": "ineq", "fun": lambda p: p["offset"] - 0.48 * p["slope"]}
    estimate = iq.fit(LINE, START, constraints=ordered)
    with kind(2) as executor:
        samples = estimate.bootstrap(12, seed=1, executor=executor)
    assert samples["slope"] == pytest.approx(estimate.bootstrap(12, seed=1)["slope"], rel=1e-9)
    assert (samples["offset"] - 0.48 * samples["slope"]).min() == pytest.approx(0, abs=1e-9)


def test_failed_refits_are_counted_and_a_bar_shows_progress(monkeypatch):
    def nll(data, mean):
        if Y[0] not in data:
            raise np.linalg.LinAlgError("singular")
        return spread(data, mean)

    shares = []
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress.Bar, "show", lambda _, share, text: shares.append(share))
    estimate = iq.fit(iq.Likelihood(nll, Y), {"mean": 1.0})
    with pytest.warns(OptimizeWarning, match=r"\d+ of 20 refits failed.*LinAlgError: singular"):
        samples = estimate.bootstrap(20, seed=0)
    assert 0 < samples.failed < 20 and list(samples.failures) == list(
        np.flatnonzero(np.isnan(samples["mean"]))
    )
    assert shares[-20:] == pytest.approx(np.arange(1, 21) / 20)


@pytest.mark.parametrize(
    ("value", "error", "texts", "power"),
    [
        (2.01349, 0.0312, ["2.013", "0.031"], ""),
        (2.01349, 0.0996, ["2.01", "0.10"], ""),
        (12345.6, 780, ["12350", "780"], ""),
        (-1e-5, 0.5, ["0.00", "0.50"], ""),
        (1.2341e-9, 5.6e-11, ["1.234", "0.056"], "e-09"),
        (1720000000.123, 0.25, ["1720000000.12", "0.25"], ""),
        (3.14159e20, 2e17, ["3.1416", "0.0020"], "e+20"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, texts, power):
    assert rounded([value, error], error) == (texts, power)


def test_the_report_has_the_misfit_the_correlations_and_the_known_intervals():
    estimate = iq.fit(iq.Curve(line, X, Y, 0.3, absolute_sigma=True), START)
    squares, (low, high) = np.polyfit(X, Y, 1, full=True)[1][0] / 0.09, estimate.interval("slope")
    for part in (
        f"χ² = {squares:.5g} with 28 degrees",
        f"p = {stats.chi2.sf(squares, 28):.2g}",
        f"offset, slope  {-X.mean() / np.mean(X**2) ** 0.5:.3f}",
        f"{estimate.params['slope']:.3f} ± 0.037  [{low:.3f}, {high:.3f}]",
        f"AIC = {squares + 4:.2f}",
    ):
        assert part in str(estimate)


def test_plots_show_the_data_the_band_and_the_profiles():
    estimate = iq.fit(LINE, START)
    top, bottom = estimate.plot().axes
    outline = top.collections[0].get_paths()[0].vertices
    assert np.unique(outline[outline[:, 0] == 5, 1]) == pytest.approx(np.ravel(estimate.band(5.0)))
    assert bottom.lines[-1].get_ydata() == pytest.approx(Y - line(X, **estimate.params))
    profile = estimate.profile("slope")
    assert np.array_equal(profile.plot().axes[0].lines[0].get_ydata(), profile.deviance)
    assert iq.fit(iq.Likelihood(spread, Y), {"mean": 1.0}).plot().axes[0].get_xlabel() == "mean"


@pytest.mark.parametrize("f", [line, lambda x, offset, slope: line(x, offset, slope)])
def test_a_pickle_goes_on_working(f):
    estimate = iq.fit(
        iq.Curve(f, X, Y), START, constraints={"type": "ineq", "fun": lambda p: p["offset"] - 0.9}
    )
    estimate.interval("slope")
    copy = pickle.loads(pickle.dumps(estimate))
    assert str(copy) == str(estimate) and np.array_equal(copy.cov, estimate.cov)
    assert copy.band(0.0) == pytest.approx(estimate.interval("offset"), rel=1e-3) and copy.plot().axes


def test_a_pickle_opens_without_its_model(monkeypatch):
    estimate = iq.fit(LINE, START)
    saved = pickle.dumps(estimate)
    monkeypatch.delitem(globals(), "line")
    copy = pickle.loads(saved)
    assert str(copy) == str(estimate) and copy.plot().axes
    with pytest.raises(RuntimeError, match="model cannot be loaded"):
        copy.interval("slope")


def test_a_run_that_fails_says_so():
    with pytest.warns(OptimizeWarning, match="not proved"):
        assert "iteration_limit" in str(iq.fit(LINE, START, maxiter=0))
    with pytest.raises(RuntimeError, match="slope") as caught:
        iq.fit(
            LINE,
            START,
            bounds={"slope": (0, 1)},
            constraints={"type": "ineq", "fun": lambda p: p["slope"] - 2},
        )
    assert caught.value.partial_result.status == "infeasible"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: iq.fit(LINE, START | {"slop": 1}),
            "'slop', but f has no such parameter. Did you mean 'slope'",
        ),
        (lambda: iq.fit(LINE, {"slope": 1}), "start lacks 'offset'"),
        (lambda: iq.fit(LINE, [0, 1]), "start is .* dict"),
        (lambda: iq.fit(LINE, START | {"slope": np.nan}), "start of slope is nan"),
        (lambda: iq.fit(LINE, START | {"slope": None}), "start's slope is None"),
        (lambda: iq.fit(line, START), "model is a function"),
        (lambda: iq.fit(LINE, START, fixed=["width"]), "fixed names 'width'"),
        (lambda: iq.fit(LINE, START, bounds={"width": (0, 1)}), "bounds names 'width', but start"),
        (
            lambda: iq.fit(LINE, START, bounds={"slope": (2, 3)}, fixed="slope"),
            "slope is fixed at 1, outside",
        ),
        (lambda: iq.fit(LINE, START, maxitr=3), "maxitr"),
        (lambda: iq.fit(iq.Curve(line, X, Y[1:]), START), r"x of shape \(30,\), but y has shape \(29,\)"),
        (lambda: iq.fit(iq.Curve(line, X, [1.0]), START), r"x of shape \(30,\), but y has shape \(1,\)"),
        (lambda: iq.Curve(line, X, Y, sigma=Y[1:]), r"sigma has shape \(29,\), but y has 30"),
        (lambda: iq.Curve(line, X, Y * np.nan), r"y\[0\] is nan"),
        (lambda: iq.Curve(line, X, Y, loss="l1"), "loss='l1'"),
        (lambda: iq.fit(iq.Likelihood(spread), {"mean": 1}), "start lacks 'data'.*Likelihood\\(nll, data\\)"),
        (lambda: iq.fit(iq.Likelihood(lambda mean: mean**2, Y), {"mean": 1}), "first argument of nll"),
        (lambda: iq.fit(iq.Likelihood(lambda mean: mean**2), {"mean": 1}).bootstrap(5), "no data"),
        (
            lambda: iq.fit(iq.Likelihood(lambda _, a: a**2, (X, Y[1:])), {"a": 1}).bootstrap(5),
            r"data\[1\] has 29",
        ),
        (lambda: iq.fit(iq.Likelihood(spread, Y), {"mean": 1}).band(X), "no curve"),
        (lambda: iq.fit(LINE, START).interval("width"), "'width'"),
        (lambda: iq.fit(LINE, START).interval("slope", 95), "level is 95"),
        (lambda: iq.fit(LINE, START).interval(lambda p: None), "gives None"),
        (lambda: iq.fit(LINE, START).profile(lambda p: np.ones(2)), "one number"),
        (lambda: iq.fit(LINE, START).bootstrap(0), "n is 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_conflict_tells_a_fixed_value_from_a_bound():
    model = iq.Curve(lambda x, a, b: a + b * x, [0, 1, 2], [0.1, 0.9, 2.1])
    equal = {"type": "eq", "fun": lambda p: p["a"] - p["b"]}
    with pytest.raises(RuntimeError, match="the fixed value of b") as caught:
        iq.fit(model, {"a": 0.0, "b": 1.0}, bounds={"a": (None, 0)}, fixed=["b"], constraints=equal)
    assert "the upper bound of a" in str(caught.value)


def test_the_report_calls_the_rounding_floor_a_success():
    estimate = iq.fit(iq.Curve(lambda x, a: a * x, [1, 2, 3], [2.1, 3.9, 6.0]), {"a": 1.0})
    estimate.result.status = iq.Status.PRECISION_LIMIT
    assert "converged" in str(estimate) and "limit" not in str(estimate)
