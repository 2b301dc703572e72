"""Plain functions with noise, and calls that would be wasted."""

import re

import cvxpy as cp
import numpy as np
import pytest
from objective_sets import SHAPES, TRUTH, hashed_noise
from scipy.optimize import LinearConstraint, minimize, rosen

import iarqp_con as iq
from harness.coordinates import make

WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
ROWS = LinearConstraint([[1] * 6, [1, -1, 0, 0, 0, 0]], -np.inf, [3, 0.5])
LEAST = np.array([0.3, -0.2, 0.6])


def hartmann(x):
    return -np.array([1, 1.2, 3, 3.2]) @ np.exp(-(WIDTHS * (x - CENTRES) ** 2).sum(axis=1))


def bowl(x):
    d = x - LEAST
    return 1 + np.cosh(d[0] + d[1]) + 2 * d[1] ** 2 + np.exp(d[2]) - d[2]


def logged(fun):
    calls = []
    return calls, lambda x: calls.append(tuple(x)) or fun(x)


def stated(result):
    """The noise, the distance and the error in value that the message gives."""
    return [float(number) for number in re.findall(r"about (\d\.\de[-+]\d+)", result.message)]


@pytest.mark.parametrize("noise", [1e-3, 1e-5])
def test_hartmann_under_two_rows(noise):
    calls, fun = logged(lambda x: hartmann(x) + noise * hashed_noise(x))
    result = iq.minimize(fun, [0.4] * 6, bounds=[(0, 1)] * 6, constraints=ROWS, maxfev=300)
    assert hartmann(result.x) < -3.32237 + 10 * noise
    assert result.history[0].nfev <= 2 * 6 + 7
    assert len(set(calls)) == len(calls) == result.nfev
    assert np.min(calls) >= 0 and np.max(calls) <= 1 and (calls @ ROWS.A.T <= ROWS.ub + 1e-9).all()


KINDS = {
    "random": (lambda x, rng: bowl(x) + 1e-3 * rng.standard_normal(), 1e-3),
    "relative": (lambda x, rng: bowl(x) * (1 + 1e-3 * rng.standard_normal()), 3e-3),
    "ripples": (lambda x, rng: bowl(x) + 1e-3 * np.sin(1e5 * x @ [1, 2, 3]), 7e-4),
    "decimals": (lambda x, rng: round(bowl(x), 3), 3e-4),
    "digits": (lambda x, rng: float(f"{bowl(x):.4g}"), 3e-4),
    "rounded inside": (lambda x, rng: np.pi * round(bowl(x) / np.pi, 4), 9e-5),
    "offset": (lambda x, rng: 1e6 + bowl(x) + 1e-3 * rng.standard_normal(), 1e-3),
    "small unit": (lambda x, rng: 1e-12 * (bowl(x) + 1e-3 * rng.standard_normal()), 1e-15),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_ending_tells_the_noise_and_how_well_the_point_is_known(kind):
    (fun, deviation), rng = KINDS[kind], np.random.default_rng(1)
    result = iq.minimize(lambda x: fun(x, rng), [1.0, 1.0, -1.0])
    assert result.status == "noise_limit" and result.nfev < 300
    noise, distance, error = stated(result)
    assert deviation / 3 < noise < 3 * deviation
    assert abs(result.x - LEAST).max() < distance < 0.2
    assert (bowl(result.x) - 3) * (1e-12 if kind == "small unit" else 1) < error < 5 * deviation


def test_the_answer_is_not_the_luckiest_draw():
    luck, excess = [], []
    for rng in map(np.random.default_rng, range(8)):
        result = iq.minimize(lambda x, rng=rng: bowl(x) + 0.01 * rng.standard_normal(), [1.0, 1.0, -1.0])
        luck.append(bowl(result.x) - result.fun)
        excess.append(bowl(result.x) - 3)
    assert np.mean(luck) < 0.01  # the lowest of a hundred draws is 0.025 too low
    assert np.mean(excess) < 0.002


def test_relative_noise_vanishes_with_the_function():
    result = iq.minimize(lambda x: rosen(x) * (1 + 0.01 * hashed_noise(x)), [-1.2, 1])
    assert result.x == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("name", SHAPES)
def test_noise_from_a_corner_of_each_set(name):
    shape = SHAPES[name]

    def fun(x):
        return TRUTH[0](x) + 4 * np.sum((x - 0.3) ** 2)

    best = iq.minimize(fun, shape.corner, constraints=shape.written())
    noisy = shape.guarded(lambda x: fun(x) + 1e-3 * hashed_noise(x))
    result = iq.minimize(noisy, shape.corner, constraints=shape.written(), maxfev=80)
    assert best.success and not result.success and fun(result.x) < best.fun + 2e-3


def test_a_noisy_function_beside_a_model_that_is_maximised():
    x = cp.Variable(3, value=np.zeros(3))
    problem = cp.Problem(cp.Maximize(-0.1 * cp.norm1(x) - cp.sum_squares(x)), [x >= -1])
    result = iq.solve(problem, objective=lambda x: 1e-4 * hashed_noise(x) - bowl(x), variables=x)

    def whole(x):
        return bowl(x) + 0.1 * abs(x).sum() + x @ x

    assert whole(result.x) < minimize(whole, np.ones(3), method="Nelder-Mead", tol=1e-9).fun + 2e-4


def test_noise_with_failures_and_an_idle_variable():
    rng = np.random.default_rng(0)
    result = iq.minimize(
        lambda x: np.nan if rng.random() < 0.1 else bowl(x[1:]) + 1e-3 * rng.standard_normal(), np.ones(4)
    )
    assert bowl(result.x[1:]) < 3.003 and abs(result.x[0]) < 1e3


@pytest.mark.parametrize("maxfev", [2, 8, 13, 25])
def test_maxfev_holds_under_noise(maxfev):
    result = iq.minimize(lambda x: bowl(x) + 1e-3 * hashed_noise(x), np.ones(3), maxfev=maxfev)
    assert (result.status, result.nfev) == ("evaluation_limit", maxfev)
    assert result.fun == bowl(result.x) + 1e-3 * hashed_noise(result.x)


def test_a_noisy_run_resumes_as_it_would_have_gone_on(tmp_path):
    def run(**options):
        return iq.minimize(lambda x: bowl(x) + 1e-3 * hashed_noise(x), np.ones(3), **options)

    whole, _ = run(), run(maxiter=6, checkpoint=tmp_path / "run")
    resumed = run(checkpoint=tmp_path / "run")
    assert resumed.x == pytest.approx(whole.x) and resumed.nfev == whole.nfev + 1


@pytest.mark.parametrize(
    ("fun", "start"), [(rosen, [-1.2, 1]), (lambda x: x @ x + x[0] ** 4, [1e6, 1e3]), (bowl, [1, 1, 1])]
)
def test_a_smooth_function_is_never_asked_twice(fun, start):
    calls, counted = logged(fun)
    assert iq.minimize(counted, start, q=2).success
    assert len(set(calls)) == len(calls)


def test_order_two_of_a_likelihood_from_values():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((300, 2))
    times = rng.weibull(1.7, 300) * np.exp(1 + features @ [0.3, -0.5])

    def weibull(p):
        scaled = times / np.exp(p[0] + features @ p[1:3])
        return -np.sum(np.log(p[3] / times) + p[3] * np.log(scaled) - scaled ** p[3])

    result = iq.minimize(weibull, [0, 0, 0, 1], bounds=[(None, None)] * 3 + [(0.1, None)], q=2)
    assert result.certified_order == 2 and result.nfev < 1000
    assert result.x == pytest.approx([1, 0.3, -0.5, 1.7], abs=0.15)


def test_a_zero_that_cancellation_reaches_is_no_noise():
    def rastrigin(x):
        return np.sum((x - 0.7) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 0.7)))

    result = iq.minimize(rastrigin, 0.7 + np.array([1e-3, -2e-3, 3e-3, 1e-4]), bounds=[(-5, 5)] * 4)
    assert result.success and result.x == pytest.approx(0.7, abs=1e-7)


@pytest.mark.parametrize("index", [78, 84])
def test_the_rounding_of_a_far_larger_value_excuses_no_success(index):
    fit = make(0, index)
    result = iq.minimize(fit.cost, fit.start)
    assert fit.judge(result) != "false"


@pytest.mark.parametrize("seed", range(4))
def test_a_staircase_beside_a_smooth_term(seed):
    """Each tread is smooth, and its slope is that of the other term alone."""

    def whole(x):
        return bowl(x) + 4 * np.sum((x - 0.3) ** 2)

    start = np.random.default_rng(seed).uniform(-1, 1, 3)
    result = iq.minimize(lambda x: round(bowl(x), 4) + 4 * np.sum((x - 0.3) ** 2), start)
    assert whole(result.x) < minimize(whole, start).fun + 1e-3
