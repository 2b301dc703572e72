"""The sparse engine, held to the answers of the other engines and of other solvers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, isotonic_regression

import iarqp_con as iq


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


def test_many_exponential_cones_match_a_conic_solver():
    target, x = np.random.default_rng(0).normal(0.5, 1.0, 300), cp.Variable(300)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.exp(x[1:]) + cp.exp(x[:-1]) <= 3])
    result = iq.solve(problem)
    assert result.success and solvers(result) == {"sparse"}
    assert result.fun == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-7)
