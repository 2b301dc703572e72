"""Variables that equalities define, in both languages, against SLSQP on the model as it was written."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import iarqp_con as iq

FREE = (None, None)
CVXPY = SimpleNamespace(exp=cp.exp, log=cp.log, sqrt=cp.sqrt, sin=cp.nlp.sin)

# The bounds; then a function that gives the objective, what is zero, and what is at most zero.
MODELS = {
    "a product": ([(0, 3), (0, 3), FREE], lambda f, x, y, z: (z, [z + x * y], [x + y - 4])),
    "a chain": (
        [(0, 2), (0, 2), FREE, FREE, FREE],
        lambda f, x, y, u, v, w: (w, [2 * w - u * v - f.sin(v), v - u - y * y, 3 * u - f.exp(x) + 4 * y], []),
    ),
    "a chain through a row": (
        [(0, 2), (0, 2), FREE, FREE, FREE],
        lambda f, x, y, u, v, w: (
            w,
            [w - u - 2 * v + x, u - x * y * y, v - (y - 1) * (y - 1.5)],
            [x + y - 2],
        ),
    ),
    "a bound that binds": (
        [FREE, FREE, (0, 2)],
        lambda f, x, y, z: (0.1 * z - x - 2 * y, [z - x * x - x * y - y * y], []),
    ),
    "a bound that always holds": (
        [(0, 3), (0, 3), (0, 100)],
        lambda f, x, y, z: (-z, [z - x * y], [x + 2 * y - 4]),
    ),
    "a row on a definition": (
        [(0.1, 5), (0.1, 5), FREE],
        lambda f, x, y, z: (x * y + x + 2 * y, [z - f.log(x) - f.log(y)], [0.5 - z + 0.1 * x]),
    ),
    "a curved constraint on a definition": (
        [(-2, 2), (0, 9), FREE],
        lambda f, x, y, z: (y - 3 * x, [z - f.exp(x)], [z**2 - y]),
    ),
    "a domain in the objective": (
        [(0, 3), (0, 3), FREE],
        lambda f, x, y, z: (x + y - 2 * f.log(z), [z - x * y - f.sin(x) - 0.5], []),
    ),
    "inside a product": (
        [(0, 4), (1, 3), FREE],
        lambda f, x, y, z: (0.2 * x * x + 0.1 * y - z, [z * (1 + x) - x * y], []),
    ),
    "inside a logarithm": (
        [(1, 4), FREE],
        lambda f, t, p: (0.8 * t * t - p, [f.log(p) - 3 + 4 / t], []),
    ),
    "a distance": (
        [(-2, 2), (-2, 2), (0, None)],
        lambda f, x, y, d: (d - 0.3 * x * y, [d**2 - (x - 3) ** 2 - y**2 - 1], []),
    ),
    "a fixed area": ([(1, 10), (1, 10)], lambda f, w, h: (2 * w + 3 * h, [w * h - 12], [])),
    "a can, whose radius may be zero": (
        [(0, None), (0, None)],
        lambda f, r, h: (r * (r + h), [np.pi * r**2 * h - 35], []),
    ),
    "a loop of balances": (
        [(0, 2), (0, 2), FREE, FREE, FREE],
        lambda f, x, y, u, v, w: (
            (u - 1) ** 2 + (v - 2) ** 2 + w**2,
            [u - x * y - 0.5 * w, v - f.exp(-x) - 0.8 * u, w - 0.3 * v - 0.1 * u + y],
            [],
        ),
    ),
    "a reactor's balance": (
        [(0.1, 10), (0.1, 10), (0, 1), (0, 1)],
        lambda f, s, t, a, b: (b + 0.05 * (s + t), [1 - a - 2 * s * a, a - b - t * b], [s + t - 4]),
    ),
}


def by_slsqp(name, start):
    """The value, and the multipliers of the Lagrangian f + y @ constraints."""
    bounds, write = MODELS[name]
    kinds = [("eq", 1), ("ineq", 2)]
    constraints = [{"type": kind, "fun": lambda x, k=k: -np.array(write(np, *x)[k])} for kind, k in kinds]
    found = minimize(
        lambda x: write(np, *x)[0], start, jac="3-point", bounds=bounds, constraints=constraints, tol=1e-12
    )
    return found.fun, found.multipliers


def in_pyomo(name):
    bounds, write = MODELS[name]
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(bounds)), bounds=dict(enumerate(bounds)), initialize=1)
    cost, zeros, limits = write(pyo, *model.x.values())
    model.cost, model.rows = pyo.Objective(expr=cost), pyo.ConstraintList()
    for relation in [*(zero == 0 for zero in zeros), *(limit <= 0 for limit in limits)]:
        model.rows.add(relation)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def solved_in_pyomo(name):
    model = in_pyomo(name)
    solver = pyo.SolverFactory("iarqp")
    solver.solve(model, tol=1e-9)
    duals = [-model.dual[row] for row in model.rows.values()]
    return solver.result, np.array([x.value for x in model.x.values()]), duals


def solved_in_cvxpy(name):
    bounds, write = MODELS[name]
    x = [cp.Variable(bounds=list(pair), value=1.0) for pair in bounds]
    cost, zeros, limits = write(CVXPY, *x)
    rows = [*(zero == 0 for zero in zeros), *(limit <= 0 for limit in limits)]
    result = iq.solve(cp.Problem(cp.Minimize(cost), rows), variables=x, tol=1e-9)
    return result, np.array([one.value for one in x]), [float(row.dual_value) for row in rows]


@pytest.mark.parametrize("solved", [solved_in_pyomo, solved_in_cvxpy])
@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_are_those_of_the_model_as_written(name, solved):
    result, x, duals = solved(name)
    cost, zeros, _ = MODELS[name][1](np, *x)
    assert result.success and np.array_equal(result.x, x)
    assert zeros == pytest.approx(np.zeros(len(zeros)), abs=1e-12)
    best, multipliers = by_slsqp(name, x + 0.05)
    assert (result.fun, cost) == pytest.approx((best, best), abs=1e-7)
    assert duals == pytest.approx(multipliers, abs=1e-4)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x, y, z: [x * x + y * y == 1],
        lambda x, y, z: [z == x * y, z <= 0.5, z >= 0.2],
        lambda x, y, z: [z == x * y, z == x * x - y * y + 0.1 * x * x * x],
        lambda x, y, z: [x * y == 1],  # two branches
        lambda x, y, z: [z + y == x * x, 3 * z + 3 * y == x * x * x],
        lambda x, y, z: [z * x == y * y * y],  # at x = y = 0, z is free
    ],
)
def test_a_set_that_stays_nonconvex_is_refused(constraints):
    model = pyo.ConcreteModel()
    model.x, model.rows = pyo.Var(range(3), bounds=(-2, 2)), pyo.ConstraintList()
    for relation in constraints(*model.x.values()):
        model.rows.add(relation)
    for problem in (model, constraints(*cp.Variable(3, bounds=[-2, 2]))):
        with pytest.raises(iq.ModelError, match="nonlinear equality"):
            iq.solve(problem)


def test_the_history_the_callback_and_workers_see_defined_values():
    seen = []
    result = iq.solve(in_pyomo("a product"), callback=seen.append)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pooled = iq.solve(in_pyomo("a product"), starts=2, executor=pool)
    for x, y, z in [*seen, *(record.x for record in result.history), pooled.x]:
        assert z == pytest.approx(-x * y)
    assert seen and pooled.fun == pytest.approx(-4)


def test_a_point_that_misses_a_definition_is_not_certified():
    model = in_pyomo("a product")
    model.x.set_values({0: 2, 1: 2, 2: -4})
    assert iq.certify(model).success
    model.x[2] = -3
    result = iq.certify(model)
    assert result.status == iq.Status.OUTSIDE_SET
    assert [result.distance, *result.x] == pytest.approx([1, 2, 2, -3])


def test_a_parameter_in_a_definition_is_read_again():
    model = pyo.ConcreteModel()
    model.x, model.z, model.p = pyo.Var(), pyo.Var(), pyo.Param(initialize=1, mutable=True)
    model.define = pyo.Constraint(expr=model.z == (model.x - model.p) ** 2 + model.p)
    model.cost = pyo.Objective(expr=model.z)
    x, z, p = cp.Variable(), cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(z), [z == (x - p) ** 2 + p])
    for model.p.value in (1, 3):
        p.value = model.p.value
        assert [iq.solve(one).fun for one in (model, problem)] == pytest.approx([p.value] * 2)


def test_a_python_objective_keeps_its_variables():
    x, z = cp.Variable(2), cp.Variable()
    rows = [z == cp.sum_squares(x), z <= 2]
    assert iq.solve(rows, objective=np.sum, variables=x).fun == pytest.approx(-2)
    assert z.value == pytest.approx(2)
    with pytest.raises(iq.ModelError, match="no Python objective takes"):
        iq.solve(rows, objective=np.sum)


def test_a_definition_may_have_kinks_and_a_kink_may_hold_a_definition():
    x, t = cp.Variable(2), cp.Variable()
    problem = cp.Problem(cp.Minimize(t + cp.sum_squares(x - [3, 0.2]) / 2), [t == cp.norm1(x)])
    assert iq.solve(problem).fun == pytest.approx(2.52) and t.value == pytest.approx(2, abs=1e-4)
    problem = cp.Problem(cp.Minimize(cp.maximum(t, 2) - 3 * x[0]), [t == cp.exp(x[0]), x[1] == 0])
    assert iq.solve(problem).fun == pytest.approx(3 - 3 * np.log(3))


def test_a_vector_of_states_is_defined_step_by_step():
    steps, state, push = 15, cp.Variable(16), cp.Variable(15, bounds=[-1, 1])
    motion = state[1:] == state[:-1] + 0.2 * (cp.nlp.sin(state[:-1]) + push)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(state) + cp.sum_squares(push)), [state[0] == 1, motion])

    def cost(u):
        states = [1.0]
        for k in range(steps):
            states.append(states[-1] + 0.2 * (np.sin(states[-1]) + u[k]))
        return np.sum(np.square(states)) + u @ u

    best = minimize(cost, np.zeros(steps), bounds=[(-1, 1)] * steps, tol=1e-13).fun
    assert iq.solve(problem).fun == pytest.approx(best) == cost(push.value)
    assert motion.dual_value[-1] == pytest.approx(-2 * state.value[-1])
