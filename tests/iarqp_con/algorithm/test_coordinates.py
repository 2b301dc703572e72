"""Fits in the units that instruments give. The judge is the same fit in centred units."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import iarqp_con as iq
from harness.coordinates import make

RNG = np.random.default_rng
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def polynomial(x, degree, size=1.0):
    """Its design matrix, noisy data, and the least cost."""
    u = (x - x[0]) / np.ptp(x)
    y = np.polyval(np.linspace(2, 1, degree + 1), u) + 0.03 * RNG(degree).standard_normal(len(x))
    return np.vander(x, degree + 1), size * y, 0.5 * size**2 * np.polyfit(u, y, degree, full=True)[1][0]


AXES = {
    "dates": (np.linspace(738000, 738030, 50), 2, 1.0),
    "kelvin": (np.linspace(293.15, 293.16, 30), 2, 1e-6),
    "hertz": (np.linspace(5e9, 5.0001e9, 40), 2, 1e4),
    "years": (np.arange(1990.0, 2021), 3, 1.0),
    "wavelengths": (np.linspace(588e-9, 590e-9, 40), 3, 1e5),
    "depths": (np.linspace(4000, 4020, 25), 3, 1e-9),
    "milliseconds": (1.72e12 + 60 * np.arange(60), 1, 1.0),
    "Julian days": (2459000.5 + np.linspace(0, 0.01, 40), 1, 1e-3),
    "nanoseconds": (1.7e18 + 1e9 * np.arange(50), 1, 10.0),
    "large data": (np.linspace(0, 1, 30), 1, 1e17),
    "larger data": (np.linspace(1, 9, 30), 2, 1e30),
    "small data": (np.linspace(-3, 5, 30), 1, 1e-25),
}


@pytest.mark.parametrize("has_jacobian", [True, False])
@pytest.mark.parametrize("name", AXES)
def test_a_linear_fit_takes_a_few_iterations(name, has_jacobian):
    matrix, y, least = polynomial(*AXES[name])
    jac = {"jac": lambda p: matrix} if has_jacobian else {}
    result = iq.least_squares(lambda p: matrix @ p - y, np.ones(matrix.shape[1]), **jac)
    assert result.success and result.cost == pytest.approx(least, rel=1e-3, abs=0) and result.nit < 30


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("name", AXES)
def test_the_same_as_a_sum_of_squares_is_no_false_success(name, order):
    matrix, y, least = polynomial(*AXES[name])
    callbacks = (
        lambda p: 0.5 * np.sum((matrix @ p - y) ** 2),
        lambda p: (matrix @ p - y) @ matrix,
        lambda p: matrix.T @ matrix,
    )
    result = iq.minimize(iq.Function(*callbacks[: order + 1]), np.ones(matrix.shape[1]), maxiter=150)
    assert not result.success or result.fun == pytest.approx(least, rel=1e-2, abs=0)


@pytest.mark.parametrize("side", ["lower", "upper", "row"])
def test_a_valley_that_ends_on_a_face(side):
    x = 1.72e9 + np.arange(40.0)
    matrix, y, _ = polynomial(x, 1)
    slope = np.polyfit(x - x[0], y, 1)[0] * (2 if side == "lower" else 0.5)
    limits = {
        "lower": {"bounds": ([slope, -np.inf], np.inf)},
        "upper": {"bounds": (-np.inf, [slope, np.inf])},
        "row": {"constraints": optimize.LinearConstraint([2, 0], ub=2 * slope)},
    }
    start = [1.0, 1.0] if side == "lower" else [0.0, 1.0]
    result = iq.least_squares(lambda p: matrix @ p - y, start, **limits[side])
    assert result.success and result.cost == pytest.approx(
        0.5 * 40 * np.var(y - slope * (x - x[0])), rel=1e-3
    )


@pytest.mark.parametrize(
    "times", [1.7e9 + np.arange(6.0), 1.6e9 + 5 * np.arange(12.0), 2.46e6 + np.arange(9) / 1440]
)
def test_a_line_has_the_error_of_the_centred_regression(times):
    y = np.linspace(2, 5, len(times)) + 0.1 * RNG(0).standard_normal(len(times))
    (slope, _), cov = iq.curve_fit(lambda t, a, b: a * t + b, times, y)
    centred = stats.linregress(times - times[0], y)
    assert slope == pytest.approx(centred.slope, rel=1e-3)
    assert cov[0, 0] ** 0.5 == pytest.approx(centred.stderr, rel=1e-2)


@pytest.mark.parametrize("size", [1e-13, 1e-19, 1e16])
def test_a_decay_of_any_size_from_the_default_start(size):
    def decay(x, a, b, c):
        return a * np.exp(-b * x) + c

    x = np.linspace(0, 4, 50)
    y = decay(x, 2.5, 1.3, 0.5) + 0.05 * RNG(0).standard_normal(50)
    expected = optimize.curve_fit(decay, x, y)[0] * [size, 1, size]
    assert iq.curve_fit(decay, x, size * y)[0] == pytest.approx(expected, rel=1e-4, abs=0)


PLATEAUS = {
    "Planck": (lambda x, t: x**-5 / np.expm1(1.44e-2 / (x * t)), np.linspace(2e-7, 2e-6, 40), 1e4),
    "Arrhenius": (lambda x, t: np.exp(-x / t), np.linspace(4e3, 9e3, 30), 2e3),
    "a rate": (lambda x, k: np.exp(-k * x), np.linspace(1e4, 1e6, 30), 3e-6),
}


@pytest.mark.parametrize("entry", ["least_squares", "minimize"])
@pytest.mark.parametrize("name", PLATEAUS)
def test_a_start_on_a_plateau_is_left_or_blamed(name, entry):
    model, x, truth = PLATEAUS[name]
    y = model(x, truth)

    def residuals(p):
        return (model(x, p[0]) - y) / y.max()

    fun = residuals if entry == "least_squares" else lambda p: np.sum(residuals(p) ** 2)
    result = getattr(iq, entry)(fun, [1.0], bounds=(1e-12, np.inf))
    is_found = result.success and result.x[0] == pytest.approx(truth, rel=1e-4)
    assert is_found or ("x[0]" in result.message and "start" in result.message)


@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_variable_that_stays_flat_is_named(has_gradient):
    jac = (lambda x: np.array([2 * (x[0] - 3), 0])) if has_gradient else None
    result = iq.minimize(lambda x: (x[0] - 3) ** 2 + 1, [1.0, 5.0], jac=jac)
    assert result.x == pytest.approx([3, 5]) and "x[1]" in result.message and "start" in result.message


def test_a_variable_of_the_constraints_alone_is_no_plateau():
    row = optimize.LinearConstraint([1, -1], lb=0)
    result = iq.minimize(lambda x: x[0], [3, 2], jac=lambda x: [1, 0], bounds=(1, 9), constraints=row)
    assert result.fun == pytest.approx(1) and "plateau" not in result.message


@pytest.mark.parametrize("index", range(24))
def test_seeded_fits_are_never_false(index):
    fit = make(7, index)
    result = iq.least_squares(fit.residuals, fit.start)
    assert fit.judge(result) != "false"


@pytest.mark.parametrize("size", [1e-16, 1e-19, 1e-22])
@pytest.mark.parametrize("degree", [1, 2])
def test_an_answer_below_the_rounding_of_the_start_is_reached(degree, size):
    design, y, least = polynomial(np.linspace(15000, 15001, 40), degree, size)
    result = iq.least_squares(lambda p: design @ p - y, np.ones(degree + 1), jac=lambda p: design)
    assert result.success and result.cost <= 1.01 * least


@pytest.mark.parametrize(
    ("order", "seed", "index"),
    [
        pytest.param(0, 1, 69, id="mixed weak curvatures, from values"),
        pytest.param(1, 1, 21, id="mixed weak curvatures, from gradients"),
        pytest.param(1, 1, 261, id="a coefficient that is never felt"),
        pytest.param(1, 0, 26, id="a steady fall over 1e20 starts"),
        pytest.param(2, 0, 86, id="amplitudes that cancel"),
        pytest.param(2, 0, 176, id="amplitudes that cancel at some phase"),
    ],
)
def test_a_sum_of_squares_gets_no_false_verdict(order, seed, index):
    fit = make(seed, index)
    result = iq.minimize(iq.Function(*fit.callbacks[: order + 1]), fit.start, maxiter=150)
    assert fit.judge(result) != "false"


def test_a_valley_that_the_hessian_cannot_resolve_is_crossed():
    matrix, y, least = polynomial(*AXES["milliseconds"])
    result = iq.minimize(
        lambda p: 0.5 * np.sum((matrix @ p - y) ** 2),
        [1.0, 1.0],
        jac=lambda p: (matrix @ p - y) @ matrix,
        hess=lambda p: matrix.T @ matrix,
    )
    assert result.success and result.fun == pytest.approx(least, rel=1e-3)


def test_minimisers_in_a_line_through_zero_keep_the_start_in_view():
    result = iq.minimize(lambda x: (0.3 * x[0] - 0.7 * x[1]) ** 2, [5.0, 3.0])
    assert result.success and result.x.min() > 1


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize(
    "times", [np.arange(1990.0, 2021), 1.7e9 + np.arange(40.0)], ids=["years", "seconds"]
)
def test_a_rate_that_overflows_beside_a_good_start(times, has_gradient):
    u = (times - times[0]) / np.ptp(times)
    counts = RNG(0).poisson(np.exp(1 + 2 * u))

    def nll(p, t):
        return np.sum(np.exp(p[0] + p[1] * t) - counts * (p[0] + p[1] * t))

    def gradient(p, t):
        return np.vander(t, 2, increasing=True).T @ (np.exp(p[0] + p[1] * t) - counts)

    start = np.array([np.ptp(times) - times[0], 1]) / np.ptp(times)
    result = iq.minimize(nll, start, args=(times,), jac=gradient if has_gradient else None, maxiter=150)
    least = optimize.minimize(nll, [1, 1], args=(u,), jac=gradient).fun
    assert result.fun <= nll(start, times)
    assert not result.success or result.fun == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(("n", "strong"), [(4, 1), (8, 5), (20, 14)])
def test_a_logistic_regression_under_a_random_change_of_variables(n, strong):
    rng = RNG(n)
    plain, labels = rng.standard_normal((10 * n, n)), rng.integers(2, size=10 * n)
    left, right = (np.linalg.qr(rng.standard_normal((n, n))).Q for _ in range(2))
    mixed = plain @ (left * np.where(np.arange(n) < strong, 1, 1e-8)) @ right

    def loss(x, features):
        u = features @ x
        return np.sum(np.logaddexp(0, u) - labels * u), (special.expit(u) - labels) @ features

    result = iq.minimize(loss, np.zeros(n), args=(mixed,), jac=True, maxiter=150)
    least = optimize.minimize(loss, np.zeros(n), args=(plain,), jac=True).fun
    assert not result.success or result.fun == pytest.approx(least, rel=1e-4)
