"""Each engine, left alone with a small set that it can take, reaches the answer of a conic solver."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import iarqp_con as iq
from iarqp_con.subproblems.geometry import feasibility, working_set
from iarqp_con.subproblems.steps import descent, engines, ipopt_backend, matrix_free
from iarqp_con.subproblems.steps.sparse import engine as sparse

N = 30
RNG = np.random.default_rng(0)
ROWS, TARGET, WEIGHTS = RNG.standard_normal((8, N)), RNG.normal(0.3, 1.0, N), RNG.uniform(0.5, 5.0, N)
ENGINES = {
    "faces": descent.OnFaces,
    "gradients": matrix_free.MatrixFreeAnyway,
    "shapes": matrix_free.MatrixFree,
    "sparse": sparse.Sparse,
    "ipopt": ipopt_backend.WithIpopt,
    "cvxpy": descent.WithCvxpy,
}
ROWED, CONIC = ("faces", "gradients", "sparse", "ipopt", "cvxpy"), ("sparse", "cvxpy")


def pairs(x):
    return cp.vstack([x[:-1], x[1:]])


SETS = {
    "box": (ROWED, lambda x: [x >= -0.5, x <= 0.5]),
    "rows": (ROWED, lambda x: [x >= -1, ROWS[:5] @ x <= -1, ROWS[5:] @ x == 1]),
    "dependent rows": (ROWED, lambda x: [cp.diff(x) >= -0.2, x[2:] >= x[:-2] - 0.4, cp.sum(x) == 3]),
    "ball": (ROWED, lambda x: [cp.sum_squares(x) <= 4, x >= -0.2]),
    "overlapping discs": (("faces", "sparse", "ipopt", "cvxpy"), lambda x: [x[1:] ** 2 + x[:-1] ** 2 <= 0.5]),
    "one wide cone": (("shapes", *CONIC), lambda x: [cp.norm(x[1:]) <= x[0]]),
    "cones at their tips": (CONIC, lambda x: [cp.sum(cp.norm(cp.diff(pairs(x), axis=1), axis=0)) <= 8]),
    "reciprocals": (CONIC, lambda x: [WEIGHTS @ cp.inv_pos(x) <= 80]),
    "entropy": (CONIC, lambda x: [cp.sum(x) == 1, cp.sum(cp.entr(x)) >= 3]),
    "exponentials": (CONIC, lambda x: [cp.exp(x[1:]) + cp.exp(x[:-1]) <= 3]),
    "powers at their edges": (CONIC, lambda x: [cp.sum(cp.power(x, 1.7, approx=False)) <= 6]),
}


def problem(name):
    x = cp.Variable(N, value=np.zeros(N))
    cost = WEIGHTS @ cp.square(x - TARGET) + 0.1 * cp.sum(cp.exp(cp.diff(x)))
    return x, cp.Problem(cp.Minimize(cost), SETS[name][1](x))


@cache
def reference(name):
    x, convex = problem(name)
    return convex.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9), x.value


@pytest.mark.parametrize(
    ("name", "engine"), [(name, e) for name, (takers, _) in SETS.items() for e in takers]
)
def test_every_engine_reaches_the_same_answer(name, engine, monkeypatch):
    class Alone(ENGINES[engine]):
        def accepts(self, problem):
            return True

    monkeypatch.setattr(engines, "ENGINES", (Alone,))
    if issubclass(Alone, matrix_free.MatrixFree):  # only a large set has a projector
        monkeypatch.setattr(working_set, "SMALL", 0)
        monkeypatch.setattr(working_set, "FULL", np.inf)
        monkeypatch.setattr(feasibility, "FEWEST", 0)
    x, model = problem(name)
    result, (value, answer) = iq.solve(model), reference(name)
    assert result.success and result.history[0].solver == Alone.name
    assert result.fun == pytest.approx(value, rel=1e-7)
    assert x.value == pytest.approx(answer, abs=1e-3)


@pytest.mark.parametrize("subsolver", ["ipopt", "cvxpy"])
def test_a_named_subsolver_takes_every_step_of_a_large_problem(subsolver):
    x, target = cp.Variable(450), np.sin(np.arange(450) / 40)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.diff(x) >= 0])
    result = iq.solve(model, subsolver=subsolver)
    assert result.success and {record.solver for record in result.history} == {subsolver}
    assert result.fun == pytest.approx(model.solve(cp.CLARABEL), rel=1e-6)
