"""Solves in several threads give the same answers as alone."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from run_cases import run

import iarqp_con as iq


def in_cvxpy(shift, **options):
    x = cp.Variable(2, value=np.array([0.1, 0.2]))
    cost = cp.sum((x - shift) ** 4) - x[0] * x[1]
    return iq.solve(cp.Problem(cp.Minimize(cost), [cp.sum_squares(x) <= 1]), **options)


def in_pyomo(shift, **options):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), bounds=(-2, 2), initialize=0.3)
    model.cost = pyo.Objective(expr=pyo.cos(model.x[0] + shift) * pyo.exp(model.x[1]))
    return iq.solve(model, **options)


def sampled(shift, **options):
    return run("sum", start=(shift, 0, 0), **options)


@pytest.mark.parametrize("subsolver", ["auto", "ipopt", "cvxpy"])
def test_same_as_alone(subsolver):
    def solve(job):
        return job[0](job[1], subsolver=subsolver, maxiter=3)

    jobs = [(solver, shift) for shift in (0.5, 1.0) for solver in (in_cvxpy, in_pyomo, sampled)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, jobs))
    for one, other in zip(together, map(solve, jobs), strict=True):
        assert np.array_equal(one.x, other.x) and (one.status, one.nfev) == (other.status, other.nfev)
