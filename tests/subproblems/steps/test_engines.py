"""Every path does the work that it claims, and a failing one never leads to a false success."""

from dataclasses import replace

import clarabel
import cvxpy as cp
import cyipopt
import numpy as np
import pytest
from random_problems import KINDS, Polynomial, random_region, run

import iarqp_con as iq
from iarqp_con.subproblems.steps import descent, ipopt_backend


def problem(seed, kind="polyhedron"):
    rng = np.random.default_rng(seed)
    region, start = random_region(rng, 4, kind)
    return region, Polynomial.random(rng, 4, 4, region=region), start


def is_stationary(region, objective, result):
    gradient = objective.at(result.x, 1)
    return region.first_measure(result.x, gradient) <= 1e-6 + 1e-7 * np.linalg.norm(gradient)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("subsolver", ["auto", "ipopt", "cvxpy"])
def test_each_setting_calls_its_own_back_end_alone(subsolver, kind, monkeypatch):
    calls = {"ipopt": 0, "cvxpy": 0}

    def counted(name, original):
        def call(*arguments, **keywords):
            calls[name] += 1
            return original(*arguments, **keywords)

        return call

    region, objective, start = problem(1, kind)
    with monkeypatch.context() as patch:
        patch.setattr(cyipopt, "Problem", counted("ipopt", cyipopt.Problem))
        patch.setattr(clarabel, "DefaultSolver", counted("cvxpy", clarabel.DefaultSolver))
        result = run(region, objective.function(), start, subsolver=subsolver)
    assert (result.status, result.certified_order) == ("converged", 2)
    assert is_stationary(region, objective, result)
    assert all(count >= result.nit if name == subsolver else count == 0 for name, count in calls.items())


def crash(*arguments):
    raise RuntimeError("injected")


def lie(self, problem, start, duals):
    """Claims that the start is a solution."""
    return replace(problem.assess(start, duals), phi=0.0)


def garbage(self):
    point = self.start
    duals = replace(point.no_duals(), rows=np.full(point.count, 1e3), bounds=np.ones(len(point.z)))
    return point.z + 100.0, duals


def test_auto_falls_back_to_ipopt_and_then_to_cvxpy(monkeypatch):
    region, objective, start = problem(2)
    monkeypatch.setattr(descent.OnFaces, "minimise", lambda self, problem, start, _: problem.assess(start))
    result = run(region, objective.function(), start)
    assert result.success and {record.solver for record in result.history} == {"ipopt"}
    monkeypatch.setattr(cyipopt, "Problem", lambda *arguments, **keywords: crash())
    result = run(region, objective.function(), start)
    assert result.success and {record.solver for record in result.history} == {"cvxpy"}
    assert is_stationary(region, objective, result)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", ["ipopt crashes", "ipopt lies", "ipopt returns garbage", "cvxpy crashes"])
def test_a_broken_back_end_gives_no_false_success(fault, seed, monkeypatch):
    region, objective, start = problem(seed)
    with monkeypatch.context() as patch:
        if fault == "ipopt crashes":
            patch.setattr(cyipopt, "Problem", lambda *arguments, **keywords: crash())
        elif fault == "ipopt lies":
            patch.setattr(ipopt_backend.WithIpopt, "minimise", lie)
        elif fault == "ipopt returns garbage":
            patch.setattr(ipopt_backend._Programme, "solve", garbage)
        else:
            patch.setattr(clarabel, "DefaultSolver", crash)
        result = run(region, objective.function(), start, subsolver=fault.split()[0], maxiter=30)
    assert result.fun <= objective.at(start, 0) + 1e-12
    assert result.success == is_stationary(region, objective, result)


def test_ipopt_is_missing(monkeypatch):
    region, objective, start = problem(0)
    monkeypatch.setattr(ipopt_backend, "is_available", lambda: False)
    with pytest.raises(ImportError, match="pip install cyipopt"):
        run(region, objective.function(), start, subsolver="ipopt")
    assert not objective.calls
    assert run(region, objective.function(), start).success


def test_ipopt_refuses_a_semidefinite_set_by_name():
    matrix = cp.Variable((2, 2), PSD=True)
    with pytest.raises(iq.ModelError, match=r"semidefinite.*subsolver='auto'"):
        iq.solve(cp.Problem(cp.Minimize(cp.trace(matrix))), subsolver="ipopt")
