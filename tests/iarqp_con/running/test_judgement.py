"""Whatever the search reports, a verdict stands only with its evidence."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint

import iarqp_con as iq
from iarqp_con.algorithm import loop
from iarqp_con.algorithm.termination import Termination
from iarqp_con.api import solve_translation, translate
from iarqp_con.convex_set import ConvexSet
from iarqp_con.result import Status


def tampered(monkeypatch, tamper):
    """Solves min x + y under x + 2 y ≥ 1 in the unit box, and changes the loop's report."""
    minimise = loop.minimise
    monkeypatch.setattr(
        loop, "minimise", lambda run, state, *rest: tamper(state, minimise(run, state, *rest))
    )
    return iq.minimize(
        np.sum, [1, 1], jac=np.ones_like, bounds=(0, 1), constraints=LinearConstraint([1, 2], 1)
    )


def test_a_success_outside_the_set(monkeypatch):
    def tamper(state, ending):
        state.at.point.z[1] *= 1 - 1e-6
        return ending

    result = tampered(monkeypatch, tamper)
    assert result.status == "stalled" and "breaks a constraint" in result.message and not result.certificate


@pytest.mark.parametrize("broken", ["value", "bound"])
def test_a_success_that_is_not_finite(monkeypatch, broken):
    def tamper(state, ending):
        brackets = ending.certificate.brackets
        if broken == "value":
            state.at.value = np.nan
        else:
            brackets[0] = replace(brackets[0], upper=np.inf)
        return ending

    result = tampered(monkeypatch, tamper)
    assert result.status == "stalled" and "not finite" in result.message


@pytest.mark.parametrize("direction", [None, np.array([0.0, 1.0])])
def test_unboundedness_without_a_ray(monkeypatch, direction):
    result = tampered(monkeypatch, lambda state, ending: Termination(Status.UNBOUNDED, direction=direction))
    assert result.status == "stalled" and "no direction" in result.message


@pytest.fixture(params=["one start", "a pool"])
def options(request):
    with ThreadPoolExecutor(1) as pool:
        yield {} if request.param == "one start" else {"starts": 2, "executor": pool}


def in_cvxpy():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum(x)), [1e-12 * cp.sum(cp.exp(-x)) <= 1e-12])


def in_pyomo():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2))
    model.limit = pyo.Constraint(expr=1e-12 * (pyo.exp(-model.x[0]) + pyo.exp(-model.x[1])) <= 1e-12)
    model.cost = pyo.Objective(expr=model.x[0] + model.x[1])
    return model


@pytest.mark.parametrize("model", [in_cvxpy, in_pyomo])
@pytest.mark.parametrize("error", [0, 1e-6])
def test_a_set_that_was_translated_wrongly(model, error, options):
    box = ConvexSet.box(np.full(2, np.log(2) - error), np.ones(2))
    result = solve_translation(replace(translate(model(), None, None, False), set=box), **options).result
    assert result.success != bool(error) and ("as it was written" in result.message) == bool(error)


@pytest.mark.parametrize(("centre", "order"), [(1.0, 1), (0.5, 2)])
def test_no_second_order_where_huber_bends(centre, order, options):
    x = cp.Variable(value=centre)
    cost = cp.huber(x, 1) - 2 * centre * x - 0.5 * (x - centre) ** 2
    result = iq.solve(cp.Problem(cp.Minimize(cost), [x >= -3, x <= 1]), **options)
    assert result.success and result.x == pytest.approx(centre, abs=1e-6)
    assert result.certified_order == order and ("Order 2 is proved" in result.message) == (order == 2)


def distance(v):
    return np.sum((v - [3, 3, -1]) ** 2)


@pytest.mark.parametrize("is_split", [False, True])
def test_differences_know_no_dual_of_an_equality(is_split):
    v = cp.Variable(3)
    total = [cp.sum(v) <= 1, cp.sum(v) >= 1] if is_split else [cp.sum(v) == 1]
    signs = v >= 0
    assert iq.solve([*total, signs], objective=distance).success
    assert all(np.isnan(constraint.dual_value) for constraint in total)
    assert signs.dual_value == pytest.approx([0, 0, 7], abs=1e-4)
    iq.solve([*total, signs], objective=iq.Function(distance, lambda v: 2 * (v - [3, 3, -1])))
    assert total[0].dual_value - is_split * total[-1].dual_value == pytest.approx(5)


def test_differences_know_the_duals_of_inequalities_with_room():
    v = cp.Variable(3)
    budget, ball = cp.sum(v) <= 1, cp.norm(v, 3) <= 9
    assert iq.solve([budget, ball, v >= 0], objective=distance).success
    assert (budget.dual_value, ball.dual_value) == pytest.approx((5, 0), abs=1e-4)


def test_differences_know_no_reduced_cost_of_a_variable_that_cannot_move():
    model = pyo.ConcreteModel()
    model.v = pyo.Var(range(3), bounds=lambda _, i: [(0, 1), (2, 2), (0, 1)][i])
    model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert iq.solve(model, objective=distance).success
    assert [model.rc[model.v[i]] for i in range(3)] == pytest.approx([-4, np.nan, 2], abs=1e-4, nan_ok=True)
