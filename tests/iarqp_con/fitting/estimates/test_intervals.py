"""Errors and profile intervals are those of closed forms, of iminuit and of lmfit, and stay in the set."""

import cvxpy as cp
import lmfit
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.optimize import OptimizeWarning

import iarqp_con as iq
from harness.estimate_models import NOISE, cases, normal

CASES, Z = cases(), stats.norm.ppf(0.975)
X = np.linspace(0, 5, 12)
Y = 1 + 2 * X + 0.3 * np.random.default_rng(0).standard_normal(12)
SIMPLEX = {"bounds": {"p": (0, 1)}, "constraints": {"type": "eq", "fun": lambda q: q["p"].sum() - 1}}


def line(x, offset, slope):
    return offset + slope * x


def means(seen, deviation, kind="curve", inside=lambda p: True):
    """Normal observations of each entry of p. The model refuses a point outside the set."""

    def f(_, p):
        assert inside(p)
        return p

    if kind == "curve":
        return iq.Curve(f, None, seen, deviation, absolute_sigma=True)
    return iq.Likelihood(lambda p: 0.5 * np.sum(((f(None, p) - seen) / deviation) ** 2))


@pytest.mark.parametrize("name", CASES)
def test_errors_and_intervals_are_iminuits(name):
    estimate, minuit = CASES[name].fit(), CASES[name].minuit().minos(cl=0.95).hesse()
    for key, minos in minuit.merrors.items():
        allowed, value = 0.01 * (minos.upper - minos.lower), minuit.values[key]
        assert estimate.interval(key) == pytest.approx(
            (value + minos.lower, value + minos.upper), abs=allowed
        )
        assert estimate.stderr[key] == pytest.approx(minuit.errors[key], abs=allowed)
    assert estimate.corr == pytest.approx(np.array(minuit.covariance.correlation()), abs=0.02)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.x is not None])
def test_with_an_estimated_variance_they_are_lmfits(name):
    case = CASES[name]
    estimate, (model, start) = case.fit(absolute_sigma=False), case.lmfit()
    theirs = model.fit(case.data, start, x=case.x, weights=1 / NOISE)
    for key, ((_, low), _, (_, high)) in lmfit.conf_interval(theirs, theirs, sigmas=[0.95]).items():
        assert estimate.interval(key) == pytest.approx((low, high), abs=0.01 * (high - low))
        assert estimate.stderr[key] == pytest.approx(theirs.params[key].stderr, rel=1e-3)
    assert (estimate.aic, estimate.bic) == pytest.approx((theirs.aic, theirs.bic))


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (2000, 1e-9), (0, 1e12)])
def test_a_line_gets_students_intervals(level, origin, unit):
    x, y = X + origin, unit * Y
    estimate, theirs = iq.fit(iq.Curve(line, x, y), {"offset": 1, "slope": 1}), stats.linregress(x, y)
    sides = stats.t.ppf((1 + level) / 2, 10) * np.array([-1, 1])
    for what, value, error in [
        ("slope", theirs.slope, theirs.stderr),
        ("offset", theirs.intercept, theirs.intercept_stderr),
        (lambda p: line(x.mean(), **p), y.mean(), theirs.stderr * X.std()),
    ]:
        assert (np.array(estimate.interval(what, level)) - value) / error == pytest.approx(sides, rel=1e-4)


@pytest.mark.parametrize("count", [0, 1, 4, 1000])
def test_a_poisson_mean_has_its_skewed_interval(count):
    def nll(mean):
        return mean - count * np.log(mean) if count else mean

    def excess(mean):
        return 2 * (nll(mean) - nll(count)) - Z**2

    estimate = iq.fit(iq.Likelihood(nll), {"mean": 2.0}, bounds={"mean": (1e-9 * count, None)})
    ends = optimize.brentq(excess, 1e-6, count) if count else 0, optimize.brentq(excess, count, 2000)
    assert estimate.interval("mean") == pytest.approx(ends, abs=1e-3 * (ends[1] - ends[0]))
    assert estimate.stderr["mean"] == pytest.approx(count**0.5, rel=1e-3)


def test_an_interval_follows_a_change_of_variables():
    estimate = CASES["decay"].fit()
    low, high = estimate.interval("rate")
    assert estimate.interval(lambda p: np.log(2) / p["rate"]) == pytest.approx(
        np.log(2) / [high, low], rel=1e-4
    )


@pytest.mark.parametrize("kind", ["curve", "likelihood"])
@pytest.mark.parametrize("seen", [-30.0, -1.0, -1e-3, 0.0, 0.5, 1.95])
@pytest.mark.parametrize(
    "given",
    [{"bounds": {"p": (0, None)}}, {"constraints": {"type": "ineq", "fun": lambda q: q["p"][0] - q["p"][1]}}],
)
def test_an_interval_ends_on_the_edge_and_has_a_width(kind, seen, given):
    is_bound = "bounds" in given
    what, deviation = ("p[0]", 1.0) if is_bound else (lambda q: q["p"][0] - q["p"][1], 0.5**0.5)
    model = means(
        [seen, 9.0] if is_bound else [seen + 1, 1],
        deviation,
        kind,
        lambda p: p[0] >= (0 if is_bound else p[1] - 1e-9),
    )
    low, high = iq.fit(model, {"p": [2.0, 1.0]}, **given).interval(what)
    assert low == pytest.approx(0, abs=1e-8) and (low == 0 or not is_bound)
    assert high == pytest.approx(seen + np.hypot(Z, min(seen, 0)), rel=2e-3)


@pytest.mark.parametrize("kind", ["curve", "likelihood"])
def test_on_a_simplex_the_ends_are_those_of_a_convex_programme(kind):
    seen, p = np.array([0.62, 0.35, 0.06, -0.05]), cp.Variable(4, nonneg=True)
    model = means(seen, 0.05, kind, lambda p: p.min() >= 0 and abs(p.sum() - 1) < 1e-9)
    estimate = iq.fit(model, {"p": np.ones(4)}, **SIMPLEX)
    misfit = cp.sum_squares((p - seen) / 0.05)
    within = [cp.sum(p) == 1, misfit <= cp.Problem(cp.Minimize(misfit), [cp.sum(p) == 1]).solve() + Z**2]
    ends = [[cp.Problem(way(entry), within).solve() for entry in p] for way in (cp.Minimize, cp.Maximize)]
    assert np.array(estimate.interval("p")) == pytest.approx(np.array(ends), abs=2e-4)
    assert estimate.stderr["p"] == pytest.approx([0.05 * (2 / 3) ** 0.5] * 3 + [0], rel=1e-3)
    assert estimate.interval(lambda q: q["p"].sum()) == pytest.approx((1, 1), abs=1e-8)
    assert str(estimate).count("tied to others") == 3 and str(estimate).count("held by") == 1
    assert estimate.aic == pytest.approx(2 * estimate.result.fun + 6)


@pytest.mark.parametrize("kind", ["curve", "likelihood"])
def test_a_curved_edge_ends_an_interval(kind):
    model = means([0.9, 0.1], 0.2, kind, lambda p: p @ p <= 1 + 1e-9)
    estimate = iq.fit(
        model, {"p": [0, 0]}, constraints={"type": "ineq", "fun": lambda q: 1 - q["p"] @ q["p"]}
    )
    assert estimate.interval("p[0]") == pytest.approx((0.9 - 0.2 * Z, 1), abs=1e-5)


@pytest.mark.parametrize("kind", ["curve", "likelihood"])
def test_a_semidefinite_matrix_on_its_edge(kind):
    seen, matrix = np.array([[1.0, 1.05], [1.05, 1.0]]), cp.Variable((2, 2), PSD=True, name="p")
    model = means(
        seen, 0.1, kind, lambda p: np.linalg.eigvalsh(p)[0] > -1e-8 and abs(p[0, 1] - p[1, 0]) < 1e-9
    )
    estimate = iq.fit(model, {"p": np.eye(2)}, constraints=[matrix >> 0])
    misfit = cp.sum_squares((matrix - seen) / 0.1)
    within = [misfit <= cp.Problem(cp.Minimize(misfit)).solve() + Z**2]
    for label, entry in (("p[0, 0]", matrix[0, 0]), ("p[0,1]", matrix[0, 1])):
        ends = [cp.Problem(way(entry), within).solve() for way in (cp.Minimize, cp.Maximize)]
        assert estimate.interval(label) == pytest.approx(ends, abs=1e-3)


@pytest.mark.parametrize("kind", ["curve", "likelihood"])
def test_what_the_data_leave_open_is_named_and_has_no_ends(kind):
    def f(x, a, b, offset, idle):
        return offset + a * b * x

    def nll(**params):
        return 0.5 * np.sum(((f(X, **params) - Y) / 0.3) ** 2)

    model = iq.Curve(f, X, Y, 0.3, absolute_sigma=True) if kind == "curve" else iq.Likelihood(nll)
    estimate = iq.fit(model, {"a": 1, "b": 1.5, "offset": 0, "idle": 1}, bounds={"idle": (0, None)})
    assert "cannot separate a, b, idle" in str(estimate) and estimate.stderr["a"] == np.inf
    assert estimate.interval("a") == (-np.inf, np.inf) and estimate.interval("idle") == (0, np.inf)
    slope, half = np.polyfit(X, Y, 1)[0], Z * 0.3 / (X.std() * 12**0.5)
    assert estimate.interval(lambda p: p["a"] * p["b"]) == pytest.approx(
        (slope - half, slope + half), rel=1e-3
    )


def test_one_side_may_be_open():
    x = np.linspace(1, 5, 8)
    y = 100 * x / (20 + x) + np.array([1, -1, -1, 1, 1, -1, 1, -1])
    estimate = iq.fit(
        iq.Curve(lambda x, top, half: top * x / (half + x), x, y, 1.5, True), {"top": 50, "half": 5}
    )

    def excess(half):
        return np.linalg.lstsq((x / (half + x))[:, None], y)[1][0] / 1.5**2 - 2 * estimate.result.fun - Z**2

    assert excess(1e12) < 0 < estimate.stderr["half"] < np.inf
    assert estimate.interval("half") == pytest.approx((optimize.brentq(excess, 1, 15), np.inf), rel=2e-3)


def test_a_lower_minimum_is_told():
    estimate = iq.fit(iq.Likelihood(lambda a: 0.5 * (a * a - 1) ** 2 + 0.3 * a), {"a": 1.0})
    with pytest.warns(OptimizeWarning, match="lower minimum") as caught:
        estimate.interval("a")
    assert caught[0].filename == __file__ and "lower minimum" in str(estimate)
    assert iq.fit(iq.Likelihood(lambda a: 0.5 * (a * a - 1) ** 2 + 0.3 * a), estimate.lower).params["a"] < -1


def test_exact_data_close_every_interval_and_too_few_close_none():
    start = {"offset": 0, "slope": 0}
    assert iq.fit(iq.Curve(line, X, 2 * X), start).interval("offset") == pytest.approx((0, 0), abs=1e-9)
    assert iq.fit(iq.Curve(line, X[:2], Y[:2]), start).interval("slope") == (-np.inf, np.inf)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_a_robust_interval_has_the_sandwichs_width(loss):
    rng, x = np.random.default_rng(0), np.linspace(0, 5, 2000)
    y = line(x, 1, 2) + 0.1 * rng.standard_normal(2000) * np.where(rng.random(2000) < 0.1, 30, 1)
    estimate = iq.fit(iq.Curve(line, x, y, loss=loss, f_scale=0.1), {"offset": 1, "slope": 2})
    theirs = iq.curve_fit(line, x, y, [1, 2], loss=loss, f_scale=0.1)[1]
    assert estimate.cov == pytest.approx(theirs, rel=1e-4)
    assert np.ptp(estimate.interval("slope")) == pytest.approx(2 * Z * theirs[1, 1] ** 0.5, rel=0.03)


def test_a_profile_is_the_least_deviance_at_each_value():
    case = CASES["saturation"]
    estimate = case.fit()
    profile = estimate.profile("half")
    least = [np.linalg.lstsq((case.x / (half + case.x))[:, None], case.data) for half in profile.values]
    assert profile.deviance == pytest.approx(
        [one[1][0] / NOISE**2 - 2 * estimate.result.fun for one in least], abs=1e-3
    )
    assert profile.params["top"] == pytest.approx([one[0][0] for one in least], rel=1e-4)
    assert profile.values[0] < profile.interval[0] < profile.interval[1] < profile.values[-1]
    assert (
        profile.interval == pytest.approx(estimate.interval("half")) and (np.diff(profile.values) > 0).all()
    )


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("kind", ["curve", "likelihood"])
def test_an_estimate_on_a_plateau_has_the_end_at_its_foot(kind):
    x, y = np.array([1.0, 2.0, 3.0]), np.array([1.02, 1.01, 0.99])

    def rise(x, rate):
        return 1 - np.exp(-rate * x)

    def nll(rate):
        return 0.5 * np.sum(((rise(x, rate) - y) / 0.05) ** 2)

    model = iq.Curve(rise, x, y, 0.05, absolute_sigma=True) if kind == "curve" else iq.Likelihood(nll)
    low = optimize.brentq(lambda rate: 2 * (nll(rate) - nll(np.inf)) - Z**2, 0.1, 10)
    assert iq.fit(model, {"rate": 1.0}).interval("rate") == pytest.approx((low, np.inf), abs=0.03)


@pytest.mark.filterwarnings("ignore:The estimate is not proved")
def test_a_likelihood_in_single_precision_has_errors():
    data = np.random.default_rng(0).normal(1, 2, 400).astype(np.float32)

    def nll(mean, deviation):
        return normal(data, np.float32(mean), np.float32(deviation))

    estimate = iq.fit(iq.Likelihood(nll), {"mean": 0, "deviation": 1}, bounds={"deviation": (0.1, 20)})
    assert estimate.stderr["mean"] == pytest.approx(data.std() / 20, rel=0.03)
    assert np.ptp(estimate.interval("mean")) == pytest.approx(2 * Z * data.std() / 20, rel=0.02)


@pytest.mark.parametrize("kind", ["curve", "likelihood"])
def test_an_end_at_which_the_model_begins_to_fail_is_warned_of(kind):
    def walled(x, offset, slope):
        return line(x, offset, slope) * (np.nan if slope > wall else 1.0)

    wall = np.polyfit(X, Y, 1)[0] + 0.05
    model = iq.Curve(walled, X, Y, 0.3, absolute_sigma=True)
    squares = iq.Likelihood(lambda **params: np.sum(model(params) ** 2) / 2)
    estimate = iq.fit(model if kind == "curve" else squares, {"offset": 0.0, "slope": 1.0})
    with pytest.warns(OptimizeWarning, match="high end for slope may be too near"):
        assert estimate.interval("slope")[1] == pytest.approx(wall, abs=1e-3)
