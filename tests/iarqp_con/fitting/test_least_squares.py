"""``least_squares`` gives SciPy's numbers, takes its arguments, and keeps the solver's promises."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from fit_cases import START, TIGHT, TRUTH, T, Y, decay, jacobian, residuals
from run_cases import Log, raising
from scipy import optimize
from scipy.sparse.linalg import aslinearoperator

import iarqp_con as iq

BEST = optimize.least_squares(residuals, START, jacobian, **TIGHT)
FORMS = {
    "none": None,
    "word": "3-point",
    "dense": jacobian,
    "sparse": lambda p: sp.coo_array(jacobian(p)),
    "operator": lambda p: aslinearoperator(jacobian(p)),
    "single": lambda p: jacobian(p).astype(np.float32),
}


def broyden(x):
    wide = np.pad(x, 1)
    return (3 - 2 * x) * x + 1 - wide[:-2] - 2 * wide[2:]


def broyden_jacobian(x):
    return sp.diags_array([-np.ones(len(x) - 1), 3 - 4 * x, -2 * np.ones(len(x) - 1)], offsets=[-1, 0, 1])


@pytest.mark.parametrize("form", FORMS)
def test_the_fields_are_scipys(form):
    log = Log()
    result = iq.least_squares(log("fun", residuals), START, FORMS[form])
    assert result.success and result.certified_order == 1 and result.nfev == log.calls["fun"]
    for name in ("x", "cost", "fun", "grad", "active_mask"):
        assert result[name] == pytest.approx(BEST[name], abs=1e-6)
    assert result.jac @ np.eye(3) == pytest.approx(BEST.jac, abs=1e-6)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_each_loss_is_scipys(loss):
    def spoiled(p, outliers, *, size):
        return residuals(p) - size * outliers

    given = {"loss": loss, "f_scale": 0.1, "args": (np.arange(40) % 7 == 3,), "kwargs": {"size": 3.0}}
    ours = iq.least_squares(spoiled, START, **given)
    theirs = optimize.least_squares(spoiled, START, **given, **TIGHT)
    assert ours.success and ours.cost == pytest.approx(theirs.cost, rel=1e-10)
    assert ours.x == pytest.approx(theirs.x, abs=1e-5) and ours.jac == pytest.approx(theirs.jac, abs=1e-3)


@pytest.mark.parametrize("bounds", [(0, [2, 5, 5]), optimize.Bounds([0, 0, 0.6], 5)])
def test_bounds_are_a_pair_of_sides(bounds):
    ours = iq.least_squares(residuals, START, bounds=bounds)
    theirs = optimize.least_squares(residuals, START, bounds=bounds, method="dogbox", **TIGHT)
    assert ours.x == pytest.approx(theirs.x, abs=1e-6) and list(ours.active_mask) == list(theirs.active_mask)


def test_the_status_is_a_word_and_scipys_number():
    done, cut = iq.least_squares(residuals, START), iq.least_squares(residuals, START, jacobian, max_nfev=3)
    assert done.status == "converged" and done.status == iq.Status.CONVERGED and done.status != "stalled"
    assert done.status > 0 and done.status in (1, 2, 3, 4) and done.status in {"converged"}
    assert cut.status == 0 and not cut.status > 0 and not cut.success and cut.nfev <= 3
    assert pickle.loads(pickle.dumps(cut)).status == 0 and f"{cut.status}" == "evaluation_limit"


@pytest.mark.parametrize("diff_step", [1e-2, 1e-4])
def test_a_coarse_diff_step_costs_no_accuracy(diff_step):
    result = iq.least_squares(residuals, START, diff_step=diff_step)
    assert result.success and result.x == pytest.approx(BEST.x, abs=1e-6)


@pytest.mark.parametrize(("digits", "diff_step"), [(4, None), (2, 1e-2)])
def test_rounded_residuals_are_fitted_and_not_claimed(digits, diff_step):
    result = iq.least_squares(lambda p: residuals(p).round(digits), START, diff_step=diff_step)
    assert not result.success and result.x == pytest.approx(BEST.x, abs=5 * 10.0**-digits * 2)


@pytest.mark.parametrize("factors", [[1, 0, 1], [1, -1, 1]])
def test_a_wrong_column_is_no_success(factors):
    result = iq.least_squares(residuals, START, lambda p: jacobian(p) * factors)
    assert result.status == "stalled" and "contradict" in result.message


RAW_UNITS = {
    "rate": (lambda T, a, e: a * np.exp(-e / (8.314 * T)), (300, 400), [2e9, 6.5e4], [1e9, 6e4]),
    "capacitor": (lambda t, v, c: v * (1 - np.exp(-t / (1e3 * c))), (0, 5e-3), [5, 2.2e-6], [1, 1e-6]),
    "diode": (lambda v, i, n: i * np.expm1(v / (0.026 * n)), (0.3, 0.7), [1e-12, 1.5], [3e-12, 1.2]),
    "enzyme": (lambda s, v, k: v * s / (k + s), (1e-6, 1e-3), [2e-8, 1.5e-4], [1, 1]),
}


@pytest.mark.parametrize("name", RAW_UNITS)
def test_exact_data_in_raw_units_give_their_parameters_back(name):
    model, ends, truth, start = RAW_UNITS[name]
    x = np.linspace(*ends, 15)
    result = iq.least_squares(lambda p: model(x, *p) - model(x, *truth), start, bounds=(1e-20, np.inf))
    assert result.success and result.x == pytest.approx(truth, rel=1e-9, abs=0)


def test_precise_data_are_fitted_far_within_their_error_bars():
    y = decay(T, *TRUTH) + 1e-7 * np.random.default_rng(1).standard_normal(len(T))
    ours = iq.least_squares(lambda p: decay(T, *p) - y, START)
    theirs = optimize.least_squares(lambda p: decay(T, *p) - y, TRUTH, jacobian, method="lm", **TIGHT)
    assert ours.success and (np.abs(ours.x - theirs.x) < 0.01 * ours.stderr).all()


def test_a_cubic_in_calendar_years_is_solved_to_rounding():
    years = np.linspace(1990, 2020, 30)
    y = np.sin(years / 9) + 0.1 * np.random.default_rng(0).standard_normal(30)
    result = iq.least_squares(lambda p: np.polyval(p, years) - y, [1e-6, -1e-3, 1, 1])
    assert result.success and result.fun + y == pytest.approx(
        np.polynomial.Polynomial.fit(years, y, 3)(years), abs=1e-4
    )


def test_a_singular_root_is_a_success():
    def powell(x):
        return [
            x[0] + 10 * x[1],
            5**0.5 * (x[2] - x[3]),
            (x[1] - 2 * x[2]) ** 2,
            10**0.5 * (x[0] - x[3]) ** 2,
        ]

    result = iq.least_squares(powell, [3, -1, 0, 1])
    assert result.success and np.abs(result.x).max() < 1e-5


def test_large_residuals_converge_quickly():
    t = np.arange(1, 21) / 5  # Brown and Dennis's function, whose least sum of squares is 85822.2

    def misfit(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = iq.least_squares(misfit, [25, 5, -5, -1])
    assert result.success and 2 * result.cost == pytest.approx(85822.2, abs=0.05) and result.nit < 50


def test_a_valley_that_curves_through_twenty_orders_is_followed():
    x = np.linspace(1, 1.1, 12)
    result = iq.least_squares(lambda p: p[0] * np.exp(p[1] * x) - np.exp(x), [np.exp(-53.0), 50])
    assert result.success and result.x == pytest.approx([1, 1]) and result.nit < 200


def test_a_start_at_a_saddle_is_left():
    result = iq.least_squares(lambda p: p[0] * np.sin(p[1] * T) - np.sin(T), [0, 0])
    assert result.success and np.abs(result.x) == pytest.approx([1, 1])


def test_a_start_at_a_maximum_is_left_with_a_jacobian_too():
    result = iq.least_squares(lambda x: [x[0] - 1, 2 - (x[0] - 1) ** 2], [1.0], lambda x: [1, 2 - 2 * x[0]])
    assert result.success and abs(result.x[0] - 1) == pytest.approx(1.5**0.5)


def test_order_two_is_not_read_off_the_jacobian():
    objective = iq.LeastSquares(lambda x: [x[0] ** 2 - 1, x[1]], lambda x: [[2 * x[0], 0], [0, 1]])
    assert iq.minimize(objective, [0, 0], q=2, maxiter=0).certificate[1].refuted
    assert iq.minimize(objective, [0, 0], q=2).certified_order == 2


@pytest.mark.parametrize("given", ["jac_sparsity", "sparse", "operator"])
def test_a_large_sparse_system_takes_few_calls(given):
    start = -np.ones(3000)
    options = {
        "jac_sparsity": {"jac_sparsity": broyden_jacobian(start)},
        "sparse": {"jac": broyden_jacobian},
        "operator": {"jac": lambda x: aslinearoperator(broyden_jacobian(x))},
    }
    result = iq.least_squares(broyden, start, **options[given])
    assert result.success and np.abs(broyden(result.x)).max() < 1e-8 and result.nfev < 60
    assert not isinstance(result.jac, np.ndarray)


def test_a_sparsity_pattern_saves_calls_under_an_equality_too():
    log, start = Log(), -np.ones(200)
    total = optimize.LinearConstraint(np.ones(200), -120, -120)
    given = iq.least_squares(broyden, start, broyden_jacobian, constraints=total)
    result = iq.least_squares(
        log("f", broyden), start, jac_sparsity=broyden_jacobian(start), constraints=total
    )
    assert result.x == pytest.approx(given.x, abs=1e-6) and result.success and result.nfev < 200
    assert np.sum(log.points, axis=1) == pytest.approx(-120, abs=1e-9)


@pytest.mark.parametrize("jac", [None, jacobian])
def test_a_checkpoint_resumes_the_same_run(jac, tmp_path):
    whole, path = iq.least_squares(residuals, START, jac), tmp_path / "fit.ckpt"
    assert not iq.least_squares(residuals, START, jac, maxiter=2, checkpoint=path).success
    resumed = iq.least_squares(residuals, START, jac, checkpoint=path)
    assert np.array_equal(resumed.x, whole.x) and resumed.nit == whole.nit
    assert resumed.stderr == pytest.approx(whole.stderr)


def test_several_starts_find_the_frequency_on_an_executor():
    def misfit(p):
        return np.sin(p[0] * T) - np.sin(5 * T)

    with ThreadPoolExecutor(2) as pool:
        result = iq.least_squares(misfit, [1.0], bounds=(0, 8), starts=10, executor=pool)
    assert result.x == pytest.approx([5]) and iq.least_squares(misfit, [1.0]).cost > 1
    assert all(one.cost == pytest.approx(0.5 * one.fun @ one.fun) for one in result.minimisers)


def test_an_executor_changes_no_number():
    with ThreadPoolExecutor(2) as pool:
        result = iq.least_squares(residuals, START, executor=pool)
    assert np.array_equal(result.x, iq.least_squares(residuals, START).x)


@pytest.mark.parametrize("maxfev", [1, 3, 10])
def test_maxfev_counts_every_call(maxfev):
    log = Log()
    result = iq.least_squares(log("fun", residuals), START, maxfev=maxfev)
    assert result.status == "evaluation_limit" and log.calls["fun"] <= maxfev
    assert np.array_equal(result.fun, residuals(result.x)) and "cost" in str(result)


def test_an_exception_carries_the_fit_so_far():
    with pytest.raises(KeyError) as caught:
        iq.least_squares(Log(raising(KeyError(), "fun", 12))("fun", residuals), START)
    partial = caught.value.partial_result
    assert (
        np.array_equal(partial.fun, residuals(partial.x)) and partial.cost < np.sum(residuals(START) ** 2) / 2
    )


def test_the_callback_sees_residuals_and_may_stop_the_run():
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        raise StopIteration

    assert iq.least_squares(residuals, START, callback=callback).status == -2
    assert np.array_equal(seen[0].fun, residuals(seen[0].x)) and seen[0].cost > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fun": lambda p: np.where(np.arange(40) == 7, np.nan, Y - p[0])}, "Residual 7 is nan"),
        ({"fun": lambda p: residuals(p)[: 40 if p[0] < 1.5 else 30]}, "30 entries, but it returned 40"),
        ({"fun": lambda p: residuals(p).reshape(4, 10)}, r"shape \(4, 10\)"),
        ({"jac": lambda p: jacobian(p).T}, r"jac returned shape \(3, 40\)"),
        ({"jac": lambda p: jacobian(p) * [1, np.nan, 1]}, r"Entry \[0, 1\] of the Jacobian is nan"),
        ({"jac_sparsity": np.ones((39, 3))}, r"jac_sparsity has shape \(39, 3\)"),
        ({"bounds": [(0, 1)] * 3}, "bounds is not a pair"),
        ({"loss": "l1"}, "loss='l1' is unknown"),
        ({"f_scale": 0}, "f_scale is 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        iq.least_squares(**{"fun": residuals, "x0": START} | arguments)
