"""Small models on which a false verdict is easy to reach, through the public entry points."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, rosen, rosen_der

import iarqp_con as iq


def assert_solved(result, least, rel=1e-6, abs=0.0):
    assert result.success, result.message
    assert result.fun == pytest.approx(least, rel=rel, abs=abs)


@pytest.mark.parametrize("factor", [1e6, 1e11])
def test_a_row_with_a_large_coefficient(factor):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(0, 5 * factor))
    model.link = pyo.Constraint(expr=factor * model.x <= model.y)
    model.cost = pyo.Objective(expr=model.y / factor)
    assert_solved(iq.solve(model), 1)


FAR = {
    "a cube": (lambda x, y: [x**3 <= y, x >= 1e4], 1e12),
    "a logarithm": (lambda x, y: [cp.log(y) >= 25], np.exp(25)),
    "a logarithm of a variable": (lambda x, y: [cp.log(y) >= x, x >= 25], np.exp(25)),
    "a square": (lambda x, y: [x**2 <= y, x <= -1e6], 1e12),
}


@pytest.mark.parametrize("name", FAR)
def test_a_set_that_lies_far_away(name):
    write, least = FAR[name]
    x, y = cp.Variable(), cp.Variable()
    assert_solved(iq.solve(cp.Problem(cp.Minimize(y), write(x, y))), least)


@pytest.mark.parametrize("n", [300, 301])
def test_an_equality_as_two_inequalities_at_any_size(n):
    x = cp.Variable(n, nonneg=True)
    rows = [x[0] >= 200, 0.1 * x[0] == x[1] + 0.01 * x[2], x[3] <= 0.01 * x[2], x[3] >= 0.01 * x[2]]
    assert_solved(iq.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), rows)), 39962.56)


def test_rows_that_conflict_in_their_ninth_digit():
    sides = [0.333333333, 0.333333333, 0.666666667]
    rows = LinearConstraint([[1, 1, 0], [0, 1, 1], [1, 2, 1]], sides, sides)
    result = iq.minimize(lambda x: x @ x, np.zeros(3), jac=lambda x: 2 * x, constraints=rows)
    assert_solved(result, 2 / 27)
    assert "reconciled" in result.message


def test_an_empty_set_has_its_proof_in_the_duals():
    x = cp.Variable()
    constraints = [x >= 2, x <= 1]
    assert iq.solve(cp.Problem(cp.Minimize(x), constraints)).status == "infeasible"
    assert (
        constraints[0].dual_value == pytest.approx(constraints[1].dual_value)
        and constraints[0].dual_value > 0
    )


def test_no_call_outside_a_diode_curve():
    x, calls = cp.Variable(2), []

    def distance(point):
        calls.append(point.copy())
        return np.sum((point - 1) ** 2)

    result = iq.solve([1e-12 * cp.exp(x[0] / 0.026) <= x[1], x[0] >= 0], objective=distance)
    volts, amps = np.transpose(calls)
    assert (1e-12 * np.exp(volts / 0.026) <= amps * (1 + 1e-9)).all() and (volts >= 0).all()
    grid = np.linspace(0.7, 0.73, 300_001)
    assert_solved(result, np.min((grid - 1) ** 2 + (1e-12 * np.exp(grid / 0.026) - 1) ** 2))


def test_a_set_that_is_empty_only_in_the_limit():
    x = cp.Variable(2)
    result = iq.solve([cp.geo_mean(x) >= 1, x[0] <= 0], objective=lambda x: pytest.fail(f"a call at {x}"))
    assert result.status in ("infeasible", "stalled")


def test_a_domain_of_two_intervals_is_refused():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=2)
    model.limit = pyo.Constraint(expr=(model.x**2 - 1) ** 1.5 <= 8)
    model.cost = pyo.Objective(expr=model.x**2)
    with pytest.raises(iq.ModelError, match="'limit'"):
        iq.solve(model)


def test_a_steep_penalty_excuses_no_other_variable():
    x = cp.Variable(3, value=np.array([-1.2, 1, 0]))
    cost = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 1e10 * x[2]
    constraints = [cp.sum(cp.exp(x[:2])) <= 30 + x[2], x[2] >= 0]
    assert_solved(iq.solve(cp.Problem(cp.Minimize(cost), constraints)), 0, abs=1e-8)


def test_a_steep_penalty_on_a_row_excuses_no_other_variable():
    result = iq.minimize(
        lambda x: rosen(x[:2]) + 1e13 * x[2],
        [-1.2, 1, 1],
        jac=lambda x: np.append(rosen_der(x[:2]), 1e13),
        bounds=[(None, None), (None, None), (0, None)],
        constraints=LinearConstraint([1, 1, -1], ub=4),
    )
    assert_solved(result, 0, abs=1e-8)


@pytest.mark.parametrize("language", ["cvxpy", "pyomo"])
def test_geometric_means_of_different_lengths(language):
    prices = np.arange(1.0, 8.0)
    least = 3 * np.prod(prices[:3]) ** (1 / 3) + 4 * np.prod(prices[3:]) ** (1 / 4)
    if language == "cvxpy":
        x = cp.Variable(7, nonneg=True)
        means = [cp.geo_mean(part, approx=False) >= 1 for part in (x[:3], x[3:])]
        model = cp.Problem(cp.Minimize(prices @ x), means)
    else:
        model = pyo.ConcreteModel()
        model.x = pyo.Var(range(7), initialize=2)
        model.first = pyo.Constraint(expr=sum(pyo.log(model.x[i]) for i in range(3)) >= 0)
        model.second = pyo.Constraint(expr=sum(pyo.log(model.x[i]) for i in range(3, 7)) >= 0)
        model.cost = pyo.Objective(expr=sum(prices[i] * model.x[i] for i in range(7)))
    result = iq.solve(model)
    assert result.success and result.fun == pytest.approx(least, rel=1e-7)
    if language == "cvxpy":
        assert sum(mean.dual_value for mean in means) == pytest.approx(least, rel=1e-5)
