"""A checkpoint resumes whichever release wrote it and however its set is translated, but no other does."""

import json
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from released_cases import CASES, OBJECTIVES, START, STORED_ITERATIONS, bowl, gradient, stored
from scipy.optimize import LinearConstraint

import iarqp_con as iq
from iarqp_con.running import checkpoint_file, prepared
from iarqp_con.running.problem import Problem

FILES = stored(".ckpt")
RELEASED = pytest.mark.parametrize("key", FILES, ids="-".join)
TOLD_APART = {
    "cvxpy-PSD": [0.9],
    "cvxpy-symmetric": [0.9],
    "cvxpy-p-norm-values": [0.9, 2],
    "pyomo-kink": [0.2],
}
"""Where three iterations recorded nothing that is untrue of a set that is a tenth larger."""


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint_file.os, "fsync", lambda descriptor: None)  # no test cuts the power
    return tmp_path / "run.ckpt"


def retranslate(monkeypatch):
    """From now on, each set that is no box gets its rows, cones and auxiliary variables in reverse order."""

    def reversed_set(old):
        if old.is_box:
            return old
        order = np.r_[: old.n, old.size - 1 : old.n - 1 : -1] if not old.curved else np.arange(old.size)
        rows = sp.csr_array(old.rows)[::-1][:, order] * 3
        return replace(
            old,
            lower=old.lower[order],
            upper=old.upper[order],
            rows=rows if sp.issparse(old.rows) else rows.toarray(),
            row_lower=3 * old.row_lower[::-1],
            row_upper=3 * old.row_upper[::-1],
            cones=tuple(cone.mapped(cone.matrix[:, order]) for cone in old.cones[::-1]),
            cost=None if old.cost is None else old.cost[order[old.n :] - old.n],
        )

    def solve(problem, options, solve=prepared._solved):
        translation = replace(problem.translation, set=reversed_set(problem.translation.set))
        solution = solve(Problem(translation, options), options)
        return replace(solution, multipliers=None)  # they are not in the order that the model expects

    monkeypatch.setattr(prepared, "_solved", solve)


@cache
def uninterrupted(name):
    return CASES[name]()


def assert_resumes(name, path):
    records = [json.loads(line) for line in path.read_bytes().splitlines()[2:]]
    result, whole = CASES[name](checkpoint=path), uninterrupted(name)
    assert [one.nfev for one in result.history[: len(records)]] == [one["nfev"] for one in records]
    assert [one.sigma for one in result.history[: len(records)]] == [one["sigma"] for one in records]
    assert result.success and result.fun == pytest.approx(whole.fun, rel=1e-5, abs=1e-5)
    assert json.loads(path.read_bytes().splitlines()[0])["version"] == checkpoint_file.VERSION
    assert CASES[name](checkpoint=path, maxiter=result.nit).nit == result.nit


def assert_refused(call, path, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        call(checkpoint=path, **changes)
    assert path.read_bytes() == before


def test_each_case_is_stored():
    assert {name for _, name in FILES} == set(CASES)
    assert {json.loads(file.splitlines()[0])["version"] for file in FILES.values()} == {1, 2}


@RELEASED
def test_a_released_file_resumes(key, path):
    path.write_bytes(FILES[key])
    assert_resumes(key[1], path)


@pytest.mark.parametrize(
    "key", [key for key in FILES if key[0] == "97ffae5" and "-box-" not in key[1]], ids="-".join
)
def test_a_released_file_resumes_under_another_translation(key, path, monkeypatch):
    uninterrupted(key[1])
    path.write_bytes(FILES[key])
    retranslate(monkeypatch)
    assert_resumes(key[1], path)


@RELEASED
def test_a_released_file_of_another_problem_is_refused(key, path):
    path.write_bytes(FILES[key])
    for size in TOLD_APART.get(key[1], (0.9, 1.1)):
        assert_refused(CASES[key[1]], path, size=size)


@pytest.mark.parametrize("name", CASES)
def test_a_new_file_knows_its_problem_under_another_translation(name, path, monkeypatch):
    uninterrupted(name)
    CASES[name](checkpoint=path, maxiter=STORED_ITERATIONS)
    retranslate(monkeypatch)
    assert_refused(CASES[name], path, size=1 + 1e-5)
    assert CASES[name](checkpoint=path, size=1 + 4e-16, maxiter=0).nit > 0
    assert_resumes(name, path)


def test_an_old_file_is_refused_for_a_bound_or_a_row_that_its_run_never_met(path):
    path.write_bytes(FILES["af9e7eb", "scipy-rows-hessian"])
    assert_refused(CASES["scipy-rows-hessian"], path, bounds=(-50, 50))
    path.write_bytes(FILES["97ffae5", "scipy-box-hessian"])
    assert_refused(CASES["scipy-box-hessian"], path, constraints=LinearConstraint([1, -1, 0], ub=1.9))


def test_an_old_file_is_refused_for_another_objective_on_a_set_that_is_translated_anew(path, monkeypatch):
    path.write_bytes(FILES["af9e7eb", "cvxpy-p-norm-gradient"])
    monkeypatch.setitem(OBJECTIVES, "gradient", lambda: iq.Function(lambda x: 1.001 * bowl(x), gradient))
    retranslate(monkeypatch)
    assert_refused(CASES["cvxpy-p-norm-gradient"], path)


def test_no_time_is_no_reason_to_refuse_or_spoil_an_old_file(path):
    path.write_bytes(FILES["af9e7eb", "cvxpy-p-norm-own"])
    assert CASES["cvxpy-p-norm-own"](checkpoint=path, max_time=1e-9).status == "time_limit"
    assert_resumes("cvxpy-p-norm-own", path)


def in_pyomo(constraints, **options):
    model = pyo.ConcreteModel()
    model.x, model.limits = pyo.Var(range(3), initialize=0.2), pyo.ConstraintList()
    model.far = pyo.Param(initialize=options.pop("far", 50), mutable=True)
    for constraint in constraints(model.x, model.far):
        model.limits.add(constraint)
    return iq.solve(model, objective=iq.Function(bowl, gradient), **options)


def in_cvxpy(constraints, **options):
    x, far = cp.Variable(3, value=START), cp.Parameter(value=options.pop("far", 50))
    return iq.solve(constraints(x, far), objective=iq.Function(bowl, gradient), variables=x, **options)


@pytest.mark.parametrize("solve", [in_pyomo, in_cvxpy])
def test_constraints_may_be_reordered_but_not_changed_even_far_away(solve, path):
    def constraints(x, far):
        return [x[0] + x[1] <= 1, x[1] - x[2] <= 2, (x[0] / far) ** 2 + x[1] ** 2 <= 30]

    def swapped(x, far):
        return [x[0] + x[1] <= 2, x[1] - x[2] <= 1, constraints(x, far)[2]]

    solve(constraints, checkpoint=path, maxiter=2)
    assert_refused(lambda **options: solve(constraints, far=51, **options), path)
    assert_refused(lambda **options: solve(swapped, **options), path)
    result = solve(lambda *leaves: constraints(*leaves)[::-1], checkpoint=path)
    assert result.success and result.x[0] + result.x[1] == pytest.approx(1)
