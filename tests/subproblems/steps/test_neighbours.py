"""Ordinary changes to a fast problem keep it with a fast engine, and keep its answer right."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import Bounds, LinearConstraint

import iarqp_con as iq
from iarqp_con.objectives.estimation.quasi_newton import QuasiNewton
from iarqp_con.subproblems.geometry import conic_move


def solvers(result):
    return {record.solver for record in result.history}


@pytest.mark.parametrize("count", [1, 4])
def test_a_gradient_alone_under_a_few_rows(count):
    rng, n = np.random.default_rng(count), 400
    parts, rows = rng.standard_normal((30, n)), np.vstack([np.ones(n), rng.standard_normal((count - 1, n))])
    lower, upper = np.array([[1, -np.inf, 0.1, -9], [1, -0.2, np.inf, 9]])[:, :count]
    result = iq.minimize(
        lambda x: np.sum((parts @ x - 1) ** 2) + x @ x,
        np.full(n, 1 / n),
        jac=lambda x: 2 * (parts @ x - 1) @ parts + 2 * x,
        bounds=Bounds(0, 0.1),
        constraints=LinearConstraint(rows, lower, upper),
    )
    x = cp.Variable(n, bounds=[0, 0.1])
    sides = [rows @ x >= np.maximum(lower, -99), rows @ x <= np.minimum(upper, 99)]
    best = cp.Problem(cp.Minimize(cp.sum_squares(parts @ x - 1) + cp.sum_squares(x)), sides).solve(
        cp.CLARABEL
    )
    assert result.success and solvers(result) == {"projection"} and result.nit < 100
    assert result.fun == pytest.approx(best, rel=1e-6)


def test_a_large_oblique_ellipsoid_is_projected_onto():
    rng, n = np.random.default_rng(0), 320
    shape, slope, x = np.eye(n) + rng.standard_normal((n, n)) / 40, rng.standard_normal(n), cp.Variable(n)
    limit = cp.norm(shape @ x - 1) <= 2
    result = iq.solve(cp.Problem(cp.Minimize(slope @ x), [limit]))
    turned = np.linalg.solve(shape.T, slope)
    assert result.success and solvers(result) == {"projection"}
    assert result.fun == pytest.approx(turned.sum() - 2 * np.linalg.norm(turned), rel=1e-8)
    assert limit.dual_value == pytest.approx(np.linalg.norm(turned), rel=1e-6)


def test_reciprocals_far_smaller_than_their_variables():
    prices, model = np.array([400.0, 120.0, 180.0]), pyo.ConcreteModel()
    model.q = pyo.Var(range(3), bounds=(1e-3, None), initialize=1.0)
    model.cost = pyo.Objective(expr=sum(4 * model.q[i] for i in range(3)))
    model.orders = pyo.Constraint(expr=sum(prices[i] / model.q[i] for i in range(3)) <= 1)
    result = iq.solve(model)
    assert result.success and result.fun == pytest.approx(4 * np.sqrt(prices).sum() ** 2, rel=1e-9)


@pytest.mark.parametrize("has_cone", [False, True])
def test_sides_without_slack_among_many_rows(has_cone, monkeypatch):
    """Three rows round each triangle of variables imply that all three are equal."""
    rng, n = np.random.default_rng(0), 450
    target, following = rng.standard_normal(n), np.roll(np.arange(n).reshape(-1, 3), 1, axis=1).ravel()
    x = cp.Variable(n, value=np.zeros(n))
    limits = [x <= x[following], x[3:] + 0.7 * x[:-3] <= 0.5, x >= -1]
    limits += [cp.sum(cp.exp(x[:9:3])) <= 3.1] * has_cone
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cp.sum(x**4)), limits)
    with monkeypatch.context() as patch:
        if not has_cone:
            patch.setattr(conic_move, "solve_cone_programme", lambda *_: pytest.fail("a conic solve"))
        result = iq.solve(problem)
    assert result.success and solvers(result) == {"sparse"}
    assert result.fun == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)


def test_a_variable_that_is_all_but_held_gets_no_stiffness():
    learner, coupling, x = QuasiNewton(400, False), np.eye(400) + 1e-3, np.zeros(400)
    for move in np.random.default_rng(0).uniform(0.5, 1, (4, 400)):
        x = x + move * np.append(1e-13, np.ones(399))
        learner.hessian(x, coupling @ x, 0.0, None, x @ coupling @ x / 2, 0.0, None)
    assert 0.5 < learner.diagonal().min() <= learner.diagonal().max() < 2
