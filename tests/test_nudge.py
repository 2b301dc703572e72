"""The mode that moves every start does move it, in each language, and only by rounding."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import iarqp_con as iq

START = np.array([0.3, -0.3, 0.0, 2.0])


def in_scipy(fun):
    iq.minimize(fun, START, bounds=(-2, 2), maxiter=1)


def in_a_fit(fun):
    iq.least_squares(lambda x: [fun(x)], START, bounds=(-2, 2), max_nfev=2)


def in_cvxpy(fun):
    x = cp.Variable(4, value=START)
    iq.solve([x >= -2, x <= 2], objective=fun, maxiter=1)


def in_pyomo(fun):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), bounds=(-2, 2), initialize=dict(enumerate(START)))
    iq.solve(model, objective=fun, maxiter=1)


@pytest.mark.parametrize("solve", [in_scipy, in_a_fit, in_cvxpy, in_pyomo])
def test_the_first_point(solve, pytestconfig):
    points = []
    solve(lambda x: points.append(x.copy()) or np.sum(np.cosh(x - 1)))
    first = points[0]
    assert first == pytest.approx(START, rel=1e-15, abs=0)
    assert first[0] == -first[1] and first[3] == 2
    assert (first[0] != START[0]) == (pytestconfig.getoption("nudge") is not None)
