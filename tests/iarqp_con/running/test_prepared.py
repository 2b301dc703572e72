"""Solving again. Answers are judged by closed forms, and by first solves of new problems."""

import gc
import pickle
import sys
import weakref

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

import iarqp_con as iq
from harness.changing import KINDS, disagreements
from iarqp_con.running import problem as problems

BUDGET = LinearConstraint(np.ones(3), 1, 1)


def distance(x, target):
    return np.sum((x - target) ** 2)


def slope(x, target):
    return 2 * (x - target)


@pytest.fixture
def sets_built(monkeypatch):
    built, build = [], problems.Feasibility
    monkeypatch.setattr(problems, "Feasibility", lambda *given: built.append(None) or build(*given))
    return built


def pyomo_disc():
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], initialize=0.0)
    model.target, model.weight, model.limit = (pyo.Param(initialize=v, mutable=True) for v in (3.0, 1.0, 1.0))
    model.disc = pyo.Constraint(expr=model.x[0] ** 2 + model.weight * model.x[1] ** 2 <= model.limit)
    model.cost = pyo.Objective(expr=(model.x[0] - model.target) ** 2 + model.x[1] ** 2)
    return model


def test_args_and_bounds_replace_those_last_given(sets_built):
    calls = []
    problem = iq.prepare(lambda x, a: calls.append(x) or distance(x, a), np.zeros(3), (2.0,), bounds=(0, 1))
    assert not calls
    assert_allclose(problem.solve().x, 1)
    assert_allclose(problem.solve(args=0.5).x, 0.5, atol=1e-6)
    assert len(sets_built) == 1
    calls.clear()
    assert_allclose(problem.solve(bounds=(0.7, 3)).x, 0.7)
    assert_allclose(problem.solve(args=(5.0,)).x, 3)
    assert np.min(calls) >= 0.7
    assert len(sets_built) == 2


def test_options_of_a_solve_hold_for_it_alone():
    problem = iq.prepare(rosen, [-1.2, 1], jac=rosen_der, options={"maxiter": 3})
    assert [problem.solve(maxiter=1).nit, problem.solve().nit] == [1, 3]
    assert problem.solve(maxiter=500).success


def test_a_cold_solve_repeats_the_first_and_a_warm_one_is_shorter():
    weights = np.geomspace(1, 300, 8)
    function = iq.Function(lambda x, a: weights @ np.cosh(x - a), lambda x, a: weights * np.sinh(x - a))
    problem = iq.prepare(function, np.zeros(8), args=(np.ones(8),))
    first = problem.solve()
    warm = problem.solve(args=(np.linspace(0.9, 1.1, 8),))
    assert_allclose(warm.x, np.linspace(0.9, 1.1, 8), atol=1e-6)
    assert warm.nit < iq.minimize(function, first.x, (np.linspace(0.9, 1.1, 8),)).nit / 2
    again = problem.solve(args=(np.ones(8),), warm=False)
    assert (again.nit, again.x.tolist()) == (first.nit, first.x.tolist())


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize("factor", [1e-12, -1.0, 1e12])
def test_stale_curvature_ends_no_run(has_gradient, factor):
    jac = (lambda x, a, k: k * slope(x, a)) if has_gradient else None
    problem = iq.prepare(lambda x, a, k: k * distance(x, a), np.ones(3), (0.3, 1.0), jac=jac, bounds=(-2, 2))
    problem.solve()
    result = problem.solve(args=(0.3 + (factor > 0), factor))
    assert result.success
    assert_allclose(abs(result.x), 1.3 if factor > 0 else 2, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in KINDS if not name.endswith(("values", "residuals"))][::4])
def test_warm_and_cold_solves_agree(name):
    assert max(disagreements(name, len(name), 4)) < 1e-6


@pytest.mark.parametrize(
    "objective",
    [
        iq.LeastSquares(lambda x, a: x - a, lambda x, a: np.eye(2), loss="soft_l1"),
        iq.FiniteSum(100, lambda x, rows, a: distance(x, a), lambda x, rows, a: slope(x, a)),
        iq.Inexact(lambda x, accuracy, a: distance(x, a), lambda x, accuracy, a: slope(x, a)),
    ],
)
def test_args_reach_an_objective_object(objective):
    problem = iq.prepare(objective, np.zeros(2), args=(1.0,), seed=0)
    assert_allclose(problem.solve().x, 1, atol=1e-5)
    assert_allclose(problem.solve(args=(-2.0,)).x, -2, atol=1e-5)
    assert_allclose(problem.sensitivity(0).x, 1, atol=1e-4)


def test_jax_is_not_traced_again_for_new_args():
    traces = []
    problem = iq.prepare(
        iq.from_jax(lambda x, a: traces.append(None) or ((x - a) ** 2).sum()), np.zeros(2), (np.ones(2),)
    )
    problem.solve()
    traces.clear()
    assert_allclose(problem.solve(args=(np.array([2.0, 3.0]),)).x, [2, 3])
    assert not traces


def test_changed_constraints_of_a_call_are_noticed():
    data, row, x, cap = (
        {"radius": 1.0},
        LinearConstraint([[0, 1, 0]], ub=0),
        cp.Variable(3),
        cp.Parameter(value=0.0),
    )
    disc = NonlinearConstraint(lambda x: x[0] ** 2 - data["radius"] ** 2, -np.inf, 0)
    problem = iq.prepare(distance, np.zeros(3), (5.0,), jac=slope, constraints=[disc, row, x[2] <= cap])
    assert_allclose(problem.solve().x, [1, 0, 0], atol=1e-7)
    data["radius"], row.ub, cap.value = 0.5, np.array([-1.0]), -2.0
    assert_allclose(problem.solve().x, [0.5, -1, -2], atol=1e-7)


def test_an_empty_set_and_bad_input_lose_nothing():
    problem = iq.prepare(distance, np.zeros(3), (np.arange(3.0),), bounds=(0, 1), constraints=BUDGET)
    assert problem.solve(bounds=(0.5, 1)).status == iq.Status.INFEASIBLE
    assert_allclose(problem.solve(bounds=(0, 1)).x, [0, 0, 1], atol=1e-6)
    for error, given in [
        (ValueError, {"bounds": (1, 0)}),
        (ValueError, {"x0": [1, 2]}),
        (TypeError, {"tool": 1}),
    ]:
        with pytest.raises(error):
            problem.solve(args=(np.zeros(7),), **given)
    assert_allclose(problem.solve().x, [0, 0, 1], atol=1e-6)


def test_an_unbounded_solve_leaves_no_far_start():
    problem = iq.prepare(lambda x, k: k * x[0] ** 2 - x[0], [0.0], (1.0,))
    problem.solve()
    assert problem.solve(args=0.0).status == iq.Status.UNBOUNDED
    assert_allclose(problem.solve(args=1.0, maxiter=0).x, 0.5, atol=1e-6)


def test_a_pyomo_model_follows_its_parameters_and_its_structure():
    model = pyomo_disc()
    problem = iq.prepare(model)
    assert_allclose(problem.solve().x, [1, 0], atol=1e-6)
    model.limit = -1.0
    assert problem.solve().status == iq.Status.INFEASIBLE
    model.limit, model.weight = 4.0, -1.0
    with pytest.raises(iq.ModelError, match="convex"):
        problem.solve()
    model.weight = 1.0
    assert_allclose(problem.solve().x, [2, 0], atol=1e-6)
    model.y = pyo.Var(bounds=(0, 0.5))
    model.cap = pyo.Constraint(expr=model.x[0] <= model.y)
    assert_allclose(problem.solve().x, [0.5, 0, 0.5], atol=1e-6)
    assert model.x[0].value == pytest.approx(0.5)


def test_a_model_starts_from_what_the_user_last_gave():
    x = cp.Variable(value=2.0)
    problem = iq.prepare(cp.Problem(cp.Minimize(cp.square(cp.square(x) - 1))))
    ends = [problem.solve().x, problem.solve(-3.0).x, problem.solve().x, problem.solve(warm=False).x]
    x.value = -2.0
    assert_allclose([*ends, problem.solve().x], [1, -1, -1, 1, -1], atol=1e-6)
    with pytest.raises(TypeError, match="parameter"):
        problem.solve(bounds=(0, 1))


def test_a_second_solve_of_a_model_keeps_its_set(sets_built):
    x, target, model = cp.Variable(2), cp.Parameter(2, value=[3.0, 0]), pyomo_disc()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.norm(x) <= 1])
    for sign in (1, -1):
        target.value, model.target = [3.0 * sign, 0], 3.0 * sign
        problem.solve(method="iarqp")
        assert_allclose([x.value, iq.solve(model).x], [[sign, 0]] * 2, atol=1e-6)
    assert len(sets_built) == 2
    model.disc.deactivate()
    assert_allclose(iq.solve(model).x, [-3, 0], atol=1e-6)
    assert_allclose(iq.solve(pickle.loads(pickle.dumps(model))).x, [-3, 0], atol=1e-6)
    alive = weakref.ref(problem)
    del problem
    gc.collect()
    assert alive() is None


def test_solves_leave_nothing_behind():
    problem, blocks = iq.prepare(distance, np.zeros(3), jac=slope, bounds=(0, 1), constraints=BUDGET), []
    for _ in range(2):
        for k in range(100):
            problem.solve(args=(np.sin(k * np.arange(3)),), bounds=(0, 1 + k % 2))
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert blocks[1] - blocks[0] < 100


def test_new_constraints_are_refused_with_a_remedy_and_lose_nothing():
    problem = iq.prepare(lambda x, a: (x[0] - a) ** 2, [0.0], args=(1.0,))
    problem.solve()
    with pytest.raises(TypeError, match=r"constraints cannot change.*prepare again"):
        problem.solve(args=(5.0,), constraints=[])
    assert_allclose([problem.sensitivity(0).x, problem.solve().x], 1, atol=1e-4)
    with pytest.raises(TypeError, match=r"no option 'constraints'\. The options"):
        iq.minimize(rosen, [0, 0], options={"constraints": []})
