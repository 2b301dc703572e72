"""Ordinary changes to a fast problem keep it with a fast engine, and keep its answer right."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import Bounds, LinearConstraint

import iarqp_con as iq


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
