"""``jac`` and ``hess_inv``. The inverse on the face is how the answer moves when the objective is tilted."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import iarqp_con as iq
from iarqp_con.running import inverse_hessian

H, G = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]]), np.array([-6.0, -5, 2])
X = cp.Variable(3)
SETS = {
    "none": {},
    "bound": {"bounds": (0, None)},
    "row": {"constraints": LinearConstraint([1, 2, 1], ub=0)},
    "ball": {"constraints": cp.sum_squares(X) <= 1},
    "cone": {"constraints": cp.norm(X[:2]) <= X[2] + 1},
    "exponentials": {"constraints": cp.sum(cp.exp(X)) <= 3},
}


def solve(slope, **given):
    quadratic = {"jac": lambda x: H @ x + slope, "hess": lambda x: H} | given
    return iq.minimize(lambda x: x @ H @ x / 2 + slope @ x, np.zeros(3), tol=1e-9, **quadratic)


@pytest.mark.parametrize("name", SETS)
def test_it_predicts_the_answer_to_a_tilted_problem(name):
    result, tilt = solve(G, **SETS[name]), 1e-3 * np.array([1.0, -2.0, 0.5])
    move = solve(G + tilt, **SETS[name]).x - solve(G - tilt, **SETS[name]).x
    assert result.jac == pytest.approx(H @ result.x + G)
    assert result.hess_inv @ tilt == pytest.approx(-move / 2, abs=1e-7)


@pytest.mark.parametrize("is_iterative", [False, True])
def test_they_are_in_the_users_units(is_iterative, monkeypatch):
    monkeypatch.setattr(inverse_hessian, "DENSE_SIZE", 0)
    monkeypatch.setattr(inverse_hessian, "EAGER_SIZE", 0 if is_iterative else 3)
    units, row = np.array([1e-8, 1.0, 1e8]), np.array([1.0, 2.0, 1.0])
    result = iq.minimize(
        lambda x: (x / units) @ (H @ (x / units) / 2 + G),
        units / 10,
        jac=lambda x: (H @ (x / units) + G) / units,
        hess=lambda x: H / np.outer(units, units),
        constraints=LinearConstraint(row / units, ub=0),
    )
    truth = np.linalg.inv(np.block([[H, row[:, None]], [row, 0]]))[:3, :3]
    assert result.jac * units == pytest.approx(G - H @ truth @ G, abs=1e-5)
    assert result.hess_inv @ np.diag(1 / units) / units[:, None] == pytest.approx(truth, abs=1e-9)


def test_differences_cannot_see_the_slope_of_a_fixed_variable():
    result = solve(G, jac=None, hess=None, bounds=[(0, 1), (0.5, 0.5), (0, 1)])
    assert result.jac == pytest.approx([-1.5, np.nan, 2.5], abs=1e-6, nan_ok=True)


def test_it_reads_as_an_array_and_as_an_operator():
    inverse, truth = solve(G).hess_inv, np.linalg.inv(H)
    assert np.diag(inverse) == pytest.approx(truth.diagonal()) and type(2 * inverse) is np.ndarray
    assert inverse.todense() == pytest.approx(truth) and inverse.matvec(G) == pytest.approx(truth @ G)
    assert inverse(G) == pytest.approx(truth @ G)


def test_a_maximisation_has_its_own_signs():
    y = cp.Variable(2)
    result = iq.solve(cp.Problem(cp.Maximize(3 * y[0] - cp.sum_squares(y)), [y[0] <= 1]))
    assert result.jac == pytest.approx([1, 0], abs=1e-6)
    assert result.hess_inv == pytest.approx(np.diag([0, -0.5]))


def test_products_cost_nothing_until_it_is_used():
    calls = []
    result = solve(G, hess=None, hessp=lambda x, v: calls.append(1) or H @ v)
    assert len(calls) == result.nhev and result.hess_inv @ G == pytest.approx(np.linalg.solve(H, G))
    assert pickle.loads(pickle.dumps(result)).x == pytest.approx(result.x)


@pytest.mark.parametrize("dense_size", [0, 2000])
def test_many_variables(dense_size, monkeypatch):
    monkeypatch.setattr(inverse_hessian, "DENSE_SIZE", dense_size)
    weights = np.linspace(1, 2, 150)
    result = iq.minimize(
        lambda x: weights @ x**2 / 2,
        np.ones(150),
        jac=lambda x: weights * x,
        hess=lambda x: sp.diags_array(weights),
        constraints=LinearConstraint(np.ones(150), 1, 1),
    )
    truth = np.diag(1 / weights) - np.outer(1 / weights, 1 / weights) / (1 / weights).sum()
    assert result.hess_inv @ weights == pytest.approx(truth @ weights, abs=1e-8)
    assert np.diag(result.hess_inv) == pytest.approx(truth.diagonal())
