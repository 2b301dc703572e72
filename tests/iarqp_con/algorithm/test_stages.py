"""A sum on nested samples: few passes, and no verdict that holds for a sample alone."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from objective_sets import SHAPES
from scipy.optimize import minimize

import iarqp_con as iq
from harness.noisy_problems import Classifier
from harness.sum_problems import SCATTERS, classifier, location_trial, regression
from iarqp_con.running import checkpoint_file

TARGETS = np.random.default_rng(0).standard_normal((20_000, 2)) + np.array([1, -2])


def location(targets=TARGETS, log=None):
    def fun(x, indices):
        return 0.5 * np.sum((x - targets[indices]) ** 2) / len(indices)

    def jac(x, indices):
        if log is not None:
            log.append((x.tobytes(), indices))
        return x - targets[indices].mean(axis=0)

    return iq.FiniteSum(len(targets), fun, jac)


@pytest.mark.parametrize(
    ("make", "share"),
    [
        (lambda: classifier(50_000, 0, n=20), 0.8),
        (lambda: classifier(50_000, 0, spread=30, n=20), 0.25),
        (lambda: regression(50_000, 0, n=15), 0.25),
    ],
)
def test_fewer_passes_than_a_solver_of_the_whole_sum(make, share):
    problem = make()
    result = iq.minimize(problem.objective(), problem.start, bounds=problem.bounds, tol=1e-5, seed=0)
    passes = problem.passes
    problem.rows.clear()
    options = {"gtol": 1e-5, "ftol": 0}
    peer = minimize(problem.both, problem.start, jac=True, bounds=problem.bounds, options=options)
    assert result.status == "converged" and problem.slope_left(result.x) <= 1e-5
    assert passes <= share * problem.passes and "full sum" in result.message
    assert result.fun == pytest.approx(problem.fun(result.x), rel=1e-13)
    assert result.fun == pytest.approx(peer.fun, rel=1e-5)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("second", [None, "hessp"])
def test_every_kind_of_set(name, second):
    shape, data = SHAPES[name], Classifier(20_000, 3)
    callbacks = {key: shape.guarded(getattr(data, key)) for key in ("fun", "jac", second) if key}
    objective = iq.FiniteSum(data.size, **callbacks)
    result = iq.minimize(objective, [0.3, 0.1, 0.2], constraints=shape.written(), q=1, tol=1e-4, seed=0)
    assert result.success and data.passes < 25  # here a gradient counts twice
    assert shape.phi(result.x, data.jac(result.x)) <= 1e-4


def test_samples_are_nested_and_follow_the_seed():
    def run(seed):
        log = []
        assert iq.minimize(location(log=log), [5, 5], seed=seed).x == pytest.approx(TARGETS.mean(axis=0))
        return [rows for _, rows in log]

    calls, same, other = run(1), run(1), run(2)
    assert all(map(np.array_equal, calls, same)) and not np.array_equal(calls[0], other[0])
    stages = [{*np.concatenate([rows for rows in calls if len(rows) == n // 8])} for n in (160, 800, 4000)]
    assert [*map(len, stages)] == [160, 800, 4000] and stages[0] < stages[1] < stages[2]


@pytest.mark.parametrize("second", [None, "hess", "hessp"])
def test_a_loose_tolerance_ends_a_huge_sum_without_a_full_pass(second):
    read = []

    def rows(indices):
        read.append(len(indices))
        return 1 + np.sin(np.outer(indices, np.sqrt([1, 2, 3])))

    objective = iq.FiniteSum(
        10**12,
        lambda x, i: 0.5 * np.sum((x - rows(i)) ** 2) / len(i),
        lambda x, i: x - rows(i).mean(axis=0),
        **{None: {}, "hess": {"hess": lambda x, i: sp.eye_array(3)}, "hessp": {"hessp": lambda x, v, i: v}}[
            second
        ],
    )
    result = iq.minimize(objective, np.zeros(3), bounds=(-1, 2), tol=0.05, seed=0, max_time=60)
    assert result.status == "converged" and result.certified_order == (2 if second else 1)
    assert sum(read) < 10**6 and "within risk" in result.message
    assert np.linalg.norm(result.x - 1) <= result.certificate[0].upper <= 0.05


@pytest.mark.parametrize("scatter", SCATTERS)
def test_verdicts_on_samples_are_true(scatter):
    runs = [location_trial(scatter, seed, 0.01) for seed in range(8)]
    successes, sampled, false = np.sum(runs, axis=0)
    assert (successes, false) == (8, 0) and sampled


def test_the_error_of_a_verdict_on_a_sample_covers_the_truth():
    targets = np.random.default_rng(1).lognormal(0, 1.5, (200_000, 1))
    for seed in range(10):
        result = iq.minimize(location(targets), [0.0], tol=0.5, risk=0.01, seed=seed)
        assert "within risk" in result.message
        assert abs(result.x - targets.mean()) <= result.certificate[0].upper


@pytest.mark.parametrize("tol", [0.5, 1e-6])
def test_a_sensitivity_is_that_of_the_full_sum(tol):
    weights = np.random.default_rng(0).exponential(1, 200_000)
    objective = iq.FiniteSum(
        len(weights),
        lambda x, i, pull: 100 + 0.5 * weights[i].mean() * x @ x - pull * x[0],
        lambda x, i, pull: weights[i].mean() * x - pull,
        lambda x, i, pull: np.array([[weights[i].mean()]]),
    )
    problem = iq.prepare(objective, [0.0], args=(1.0,), tol=tol, seed=0)
    assert ("within risk" in problem.solve().message) == (tol == 0.5)
    assert problem.linearised().adjoint([1.0]) == pytest.approx([-1 / weights.mean()], rel=1e-9)


def test_certify_reads_every_row():
    targets = np.zeros((10**6, 1))
    targets[7] = 1e7
    x = cp.Variable(1)
    for value, is_optimal in [(0.0, False), (10.0, True)]:
        x.value = np.array([value])
        assert iq.certify([x <= 20], objective=location(targets), variables=x, tol=0.1).success == is_optimal


@pytest.mark.parametrize("limit", [{"maxfev": 20}, {"maxfev": 60}, {"maxiter": 1}, {"maxiter": 2}])
def test_a_limit_proves_nothing_from_a_sample(limit):
    targets = np.zeros((20_000, 2))
    targets[123] = 4000
    result = iq.minimize(location(targets), [0.5, 0.5], seed=0, **limit)
    error = np.linalg.norm(result.x - 0.2)
    assert np.isfinite(result.fun) and (error < 1e-6 or not result.success)
    assert all(bracket.upper >= 0.999 * error for bracket in result.certificate)


def test_an_interrupt_proves_nothing_from_a_sample():
    def stop(x):
        raise StopIteration

    result = iq.minimize(location(), [5, 5], seed=0, callback=stop)
    assert result.status == "interrupted" and not result.certificate


def test_a_sample_that_falls_without_limit():
    weights = np.full(20_000, -0.01)
    weights[5] = 1200.0

    def fun(x, indices):
        return weights[indices].mean() * x @ x - x[0]

    objective = iq.FiniteSum(len(weights), fun, lambda x, i: 2 * weights[i].mean() * x - 1)
    result = iq.minimize(objective, [1.0], seed=0)
    assert result.success and result.x == pytest.approx([0.5 / weights.mean()])


@pytest.mark.parametrize("gradient_fails", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_rare_row_limits_the_domain(seed, gradient_fails):
    returns = np.random.default_rng(0).normal(0.05, 0.1, 20_000)
    returns[77] = -1.0

    def fun(x, indices):
        with np.errstate(invalid="ignore", divide="ignore"):
            return -np.log1p(x * returns[indices]).mean()

    def jac(x, indices):
        slope = -np.mean(returns[indices] / (1 + x * returns[indices]), keepdims=True)
        return slope + 0 * fun(x, indices) if gradient_fails else slope

    result = iq.minimize(iq.FiniteSum(len(returns), fun, jac), [0.1], bounds=(0, 2), seed=seed)
    assert result.success and result.x < 1 and abs(jac(result.x, slice(None))) <= 1e-6


def test_a_wrong_gradient_is_named():
    right = location()
    wrong = iq.FiniteSum(right.size, right.fun, lambda x, i: right.jac(x, i) + np.array([0.1, 0]))
    result = iq.minimize(wrong, [5, 5], seed=0)
    assert result.status == "stalled" and "contradict the gradient" in result.message


def test_gradients_alone_leave_a_saddle():
    sizes = np.random.default_rng(0).uniform(0.5, 1.5, 20_000)
    objective = iq.FiniteSum(
        len(sizes),
        lambda x, i: np.mean((x[0] * x[1] - sizes[i]) ** 2),
        lambda x, i: 2 * (x[0] * x[1] - sizes[i].mean()) * x[::-1],
    )
    assert iq.minimize(objective, [0, 0], seed=0).x.prod() == pytest.approx(sizes.mean())


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_the_unit_of_the_sum_does_not_decide(unit):
    plain = location()
    scaled = iq.FiniteSum(
        plain.size, lambda x, i: unit * plain.fun(x, i), lambda x, i: unit * plain.jac(x, i)
    )
    assert iq.minimize(scaled, [5, 5], seed=0).x == pytest.approx(TARGETS.mean(axis=0), abs=1e-4)


def test_beside_a_models_own_objective_and_maximised():
    plain, x = location(), cp.Variable(2)
    negated = iq.FiniteSum(plain.size, lambda x, i: -plain.fun(x, i), lambda x, i: -plain.jac(x, i))
    model = cp.Problem(cp.Maximize(-0.5 * cp.sum_squares(x) - 1.5 * cp.norm1(x)))
    result = iq.solve(model, objective=negated, variables=x, seed=0)
    assert result.success and x.value == pytest.approx([0, (TARGETS[:, 1].mean() + 1.5) / 2], abs=1e-5)
    assert result.fun == pytest.approx(model.objective.value - plain.fun(x.value, np.arange(plain.size)))


def test_many_variables_with_hessian_products():
    data = Classifier(20_000, 320)
    data.features /= 10
    objective = iq.FiniteSum(data.size, data.fun, data.jac, hessp=data.hessp)
    result = iq.minimize(objective, np.zeros(320), bounds=(-0.5, 0.5), q=1, tol=1e-4, seed=0)
    gradient = data.jac(result.x)
    assert result.success and np.linalg.norm(gradient[abs(result.x) < 0.499]) <= 1e-4


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint_file.os, "fsync", lambda descriptor: None)  # no test cuts the power
    return tmp_path / "run.ckpt"


@pytest.mark.parametrize("second", [None, "hess", "sparse"])
def test_every_iteration_resumes_to_the_same_answer(second, path):
    data, saved = Classifier(20_000, 4), []
    hess = {None: None, "hess": data.hess, "sparse": lambda x, i: sp.csr_array(data.hess(x, i))}[second]

    def solve(**options):
        objective = iq.FiniteSum(data.size, data.fun, data.jac, hess)
        return iq.minimize(objective, np.zeros(4), bounds=(-1, 1), checkpoint=path, **options)

    whole = solve(seed=0, callback=lambda x: saved.append(path.read_bytes()))
    for contents in saved:
        path.write_bytes(contents)
        resumed = solve()
        assert np.array_equal(resumed.x, whole.x) and (resumed.nit, resumed.fun) == (whole.nit, whole.fun)


@pytest.mark.parametrize("rules", [(None, "paper"), ("paper", None)])
def test_a_checkpoint_goes_on_under_the_other_scheme(rules, path):
    data = Classifier(5000, 3)
    call = {"fun": iq.FiniteSum(data.size, data.fun, data.jac), "x0": np.zeros(3), "seed": 0}
    iq.minimize(**call, checkpoint=path, maxiter=3, sigma_rule=rules[0])
    result = iq.minimize(**call, checkpoint=path, sigma_rule=rules[1])
    assert result.success and np.linalg.norm(data.jac(result.x)) <= 1e-6
    assert result.fun == pytest.approx(data.fun(result.x), rel=1e-13)
