"""Fits over sets in each language stay inside, and their error bars lie on the active face."""

import pickle

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from fit_cases import START, T, Y, covariance, decay, jacobian, residuals
from run_cases import Log
from scipy import optimize

import iarqp_con as iq
from harness.mixtures import coverage

X = cp.Variable(3)
SETS = {  # as it is given, and as g(p) <= 0 with the gradient of g
    "row": (optimize.LinearConstraint([1, 1, 1], ub=4), lambda p: p.sum() - 4, np.ones_like),
    "equality": ({"type": "eq", "fun": lambda p: p.sum() - 4}, lambda p: p.sum() - 4, np.ones_like),
    "bound": ([X[0] <= 2], lambda p: p[0] - 2, lambda p: np.eye(3)[0]),
    "ball": ([cp.norm(X) <= 2], lambda p: p @ p - 4, lambda p: 2 * p),
    "ball function": ({"type": "ineq", "fun": lambda p: 4 - p @ p}, lambda p: p @ p - 4, lambda p: 2 * p),
    "diamond": ([cp.norm1(X) <= 3], lambda p: np.abs(p).sum() - 3, np.sign),
    "exponential": ([cp.log_sum_exp(X) <= 2], lambda p: np.exp(p).sum() - np.exp(2), np.exp),
}


def check(result, name, log):
    _, excess, normal = SETS[name]
    inside = {"type": "ineq", "fun": lambda p: -excess(p), "jac": lambda p: -normal(p)}
    best = optimize.minimize(
        lambda p: residuals(p) @ residuals(p), START, method="SLSQP", constraints=inside, tol=1e-14
    ).x
    assert result.success and result.x == pytest.approx(best, abs=1e-5)
    assert max(map(excess, log.points)) <= 1e-11
    expected = covariance(jacobian(best), residuals(best), normal(best))
    assert result.cov == pytest.approx(expected, rel=1e-3, abs=1e-12)
    assert result.stderr == pytest.approx(np.sqrt(expected.diagonal()), rel=1e-3)


@pytest.mark.parametrize("name", SETS)
def test_each_set_holds_the_fit_and_its_errors(name):
    log = Log()
    check(iq.least_squares(log("fun", residuals), START, constraints=SETS[name][0]), name, log)


def test_cvxpy_and_pyomo_take_the_objective():
    x, model = cp.Variable(3, value=START), pyo.ConcreteModel()
    model.p = pyo.Var(range(3), initialize=1)
    model.ball = pyo.Constraint(expr=sum(p**2 for p in model.p.values()) <= 4)
    for given, variable in (([cp.norm(x) <= 2], x), (model, model.p)):
        log = Log()
        result = iq.solve(given, objective=iq.LeastSquares(log("fun", residuals)), variables=[variable])
        check(result, "ball", log)
        assert result.fun == pytest.approx(0.5 * np.sum(residuals(result.x) ** 2))
    assert x.value == pytest.approx([p.value for p in model.p.values()], abs=1e-6)


def test_a_constraint_with_room_to_spare_changes_no_error():
    result = iq.least_squares(residuals, START, constraints=[cp.norm(X) <= 20])
    assert result.cov == pytest.approx(optimize.curve_fit(decay, T, Y)[1], rel=1e-4)


def test_a_density_matrix_has_symmetric_errors_that_keep_its_trace():
    rng, state = np.random.default_rng(0), cp.Variable((3, 3), PSD=True)
    probes = rng.standard_normal((30, 3))
    seen = probes**2 @ [0.5, 0.3, 0.2] + 0.05 * rng.standard_normal(30)
    objective = iq.LeastSquares(lambda s: np.einsum("ij,jk,ik->i", probes, s, probes) - seen)
    result = iq.solve([cp.trace(state) == 1], objective=objective, variables=state)
    normals = [np.eye(3).ravel(), *(np.eye(9)[i] - np.eye(9)[j] for i, j in ((1, 3), (2, 6), (5, 7)))]
    design = np.einsum("ij,ik->ijk", probes, probes).reshape(30, 9)
    assert result.cov == pytest.approx(
        covariance(design, design @ result.x.ravel() - seen, normals), abs=1e-9
    )
    assert result.stderr.shape == (3, 3)


@pytest.mark.parametrize("joined", [np.multiply, np.add, lambda a, b: a * np.exp(b)])
def test_only_the_inseparable_parameters_have_infinite_errors(joined):
    result = iq.least_squares(lambda p: residuals([joined(p[0], p[1]), p[2], p[3]]), np.ones(4))
    expected = np.sqrt(optimize.curve_fit(decay, T, Y)[1].diagonal()[1:] * 37 / 36)
    assert np.isinf(result.stderr[:2]).all() and result.stderr[2:] == pytest.approx(expected, rel=1e-3)


def test_a_constraint_can_separate_what_the_data_cannot():
    equal = optimize.LinearConstraint([1, -1, 0, 0], 0, 0)
    result = iq.least_squares(lambda p: residuals([p[0] + p[1], *p[2:]]), np.ones(4), constraints=equal)
    whole = np.sqrt(optimize.curve_fit(decay, T, Y)[1][0, 0])
    assert result.stderr[:2] == pytest.approx(whole / 2, rel=1e-4)


def test_many_parameters_have_errors_without_a_dense_matrix():
    n, rng = 2100, np.random.default_rng(0)
    pairs, design = rng.standard_normal((2, n)), sp.vstack([sp.eye_array(n)] * 2).tocsr()
    result = iq.least_squares(lambda x: (x - pairs).ravel(), np.ones(n), lambda x: design, bounds=(0, np.inf))
    is_free = pairs.mean(axis=0) > 0
    variance = 2 * result.cost / (2 * n - is_free.sum()) / 2
    assert result.stderr == pytest.approx(variance**0.5 * is_free)
    assert not isinstance(result.cov, np.ndarray) and result.cov @ np.ones(n) == pytest.approx(
        variance * is_free
    )


def test_errors_survive_a_pickle_and_other_objectives_have_none():
    result = iq.least_squares(lambda p: residuals(p), START, constraints=SETS["ball"][0])
    assert np.array_equal(pickle.loads(pickle.dumps(result)).cov, result.cov)
    assert iq.minimize(lambda x: x @ x, [1.0]).stderr is None


def test_intervals_over_a_simplex_cover_the_truth():
    covered = coverage([0.5, 0.3, 0.15, 0.05], trials=60)
    assert 0.91 < covered.mean() < 0.99  # three standard deviations of the count
