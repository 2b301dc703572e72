"""The sparse engine, held to the answers of the other engines and of other solvers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, isotonic_regression

import iarqp_con as iq
from iarqp_con.subproblems.steps import descent


def solvers(result):
    return {record.solver for record in result.history}


def test_an_increasing_fit_matches_the_pooling_of_violators():
    n = 1600
    target = np.linspace(0, 3, n) + np.random.default_rng(0).standard_normal(n)
    rises = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")

    def fun(x):
        assert (np.diff(x) >= 0).all()
        return 0.5 * (x - target) @ (x - target)

    result = iq.minimize(
        fun,
        np.linspace(0, 1, n),
        jac=lambda x: x - target,
        hess=lambda x: sp.eye_array(n),
        constraints=LinearConstraint(rises, 0, np.inf),
    )
    assert (result.status, result.certified_order, solvers(result)) == ("converged", 2, {"sparse"})
    assert result.x == pytest.approx(isotonic_regression(target).x, abs=1e-7)


def test_a_ring_of_implied_equalities():
    """The rows add up to 0 ≥ 0, so the set is a line, on which the least ‖x‖² has mean zero."""
    n = 500
    k = np.arange(1, n + 1)
    rises = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n) - sp.eye_array(n)
    least = ((-1.0) ** k * k - 0.5) / 64
    result = iq.minimize(
        lambda x: (x - 1) @ (x - 1),
        np.zeros(n),
        jac=lambda x: 2 * (x - 1),
        hess=lambda x: 2 * sp.eye_array(n),
        constraints=LinearConstraint(rises, least, np.inf),
    )
    line = np.append(0, np.cumsum(least[:-1]))
    assert result.success and solvers(result) <= {"sparse"}
    assert result.x == pytest.approx(line - line.mean() + 1, abs=1e-8)


def test_many_cones_need_no_conic_solve_in_a_step(monkeypatch):
    places = np.random.default_rng(0).uniform(0, 100, (400, 2))
    site, distances = cp.Variable((1, 2)), cp.Variable(len(places))
    away = places - np.ones((len(places), 1)) @ site
    problem = cp.Problem(cp.Minimize(cp.sum(distances)), [cp.norm(away, axis=1) <= distances])
    with monkeypatch.context() as patch:
        patch.setattr(descent, "solve_conic", None)
        result = iq.solve(problem)
    assert (result.status, result.certified_order) == ("converged", 2)
    pulls = places - site.value
    assert np.abs((pulls / np.linalg.norm(pulls, axis=1, keepdims=True)).sum(axis=0)).max() <= 1e-5


HYPERBOLAS = {
    "second-order": lambda x, y: cp.SOC(x + y, cp.vstack([x - y, np.full(x.size, 2.0)])),
    "second-order, lifted": lambda x, y: cp.inv_pos(x) + cp.inv_pos(y) <= x + y,
    "exponential": lambda x, y: cp.log(x) + cp.log(y) >= 0,
    "power": lambda x, y: cp.PowCone3D(x, y, np.ones(x.size), 0.5),
}


@pytest.mark.parametrize("is_saddle", [False, True])
@pytest.mark.parametrize("name", HYPERBOLAS)
def test_one_saddle_among_many_cones_is_left(name, is_saddle):
    """On xy = 1, x + y − c(x − y)² is stationary at (1, 1), which is a minimiser only if c < ¼."""
    x, y = (cp.Variable(160, value=np.ones(160)) for _ in range(2))
    weights = np.full(160, 0.2)
    weights[77] = 0.3 if is_saddle else 0.2
    cost = cp.sum(x + y) - weights @ cp.square(x - y)
    result = iq.solve(cp.Problem(cp.Minimize(cost), [HYPERBOLAS[name](x, y), x <= 3, y <= 3]))
    assert result.success
    is_at_end = (
        abs(x.value - y.value) > 1
    )  # a step from the saddle may take another pair to its lower end too
    assert is_at_end[77] == is_at_end.any() == is_saddle
    assert result.fun == pytest.approx(np.where(is_at_end, 10 / 3 - weights * 64 / 9, 2).sum(), abs=1e-6)
    assert result.certified_order == 2 or name != "second-order"


@pytest.mark.parametrize("bend", [0.5, -0.5])
def test_a_proof_with_auxiliary_variables_tells_a_minimiser_from_a_saddle(bend):
    """The cost holds all neighbours equal. Only their common level is free, and its curvature decides."""
    n = 110
    x = cp.Variable((n, 2), value=np.zeros((n, 2)))
    curvatures = np.tile([[1.0, 1.0], [-1.0 + bend, -0.5]], (n // 2, 1))
    cost = cp.sum(cp.multiply(curvatures, cp.square(x))) + 5 * cp.sum(cp.norm(cp.diff(x, axis=0), axis=1))
    result = iq.solve(cp.Problem(cp.Minimize(cost), [x >= -1, x <= 1]))
    assert result.success and result.fun == pytest.approx(min(0, bend * n / 2), abs=1e-6)
    assert result.certified_order == 2 or bend < 0


def test_reciprocals_of_uneven_sizes_need_few_conic_solves(monkeypatch):
    """Problem 64 of Hock and Schittkowski."""
    solves, solve = [], descent.solve_conic
    monkeypatch.setattr(descent, "solve_conic", lambda *arguments: solves.append(1) or solve(*arguments))
    x = cp.Variable(3, value=np.ones(3))
    cost = np.array([5, 20, 10]) @ x + np.array([5e4, 72e3, 144e3]) @ cp.inv_pos(x)
    result = iq.solve(cp.Problem(cp.Minimize(cost), [np.array([4, 32, 120]) @ cp.inv_pos(x) <= 1, x >= 1e-5]))
    assert result.success and len(solves) <= 3
    assert result.fun == pytest.approx(6299.842428, abs=1e-6)


@pytest.mark.parametrize("has_rows", [False, True])
def test_a_limited_memory_hessian(has_rows):
    """In a box the step has a closed form on each face; over rows its low rank joins the factorisation."""
    n = 500
    rng = np.random.default_rng(0)
    target, weights = np.linspace(-1, 3, n) + 0.1 * rng.standard_normal(n), rng.uniform(1, 4, n)
    rises = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    result = iq.minimize(
        lambda x: 0.5 * weights @ (x - target) ** 2,
        np.linspace(0.5, 1, n),
        jac=lambda x: weights * (x - target),
        bounds=[(0, 2)] * n,
        constraints=LinearConstraint(rises, 0, np.inf) if has_rows else (),
    )
    expected = isotonic_regression(target, weights=weights).x if has_rows else target
    assert result.success and result.x == pytest.approx(np.clip(expected, 0, 2), abs=1e-6)
