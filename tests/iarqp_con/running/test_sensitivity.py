"""Derivatives of answers, judged by closed forms and by differences of whole solves."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import iarqp_con as iq
from harness.changing import KINDS, slope_error

# A set, a target that its projection is kinked at, a way out of the set, and the slopes outward and inward.
SINE = np.array([0.6, 0.8, 0.0])
PLANTED = {
    "bound": (lambda x: [x >= 0], [0, 1, -1], [-1, 1, 0], [0, 1, 0], [1, -1, 0]),
    "row": (lambda x: [cp.sum(x) <= 3], [0.5, 1, 1.5], [3, 0, 0], [2, -1, -1], [-3, 0, 0]),
    "ball": (lambda x: [cp.norm(x) <= 1], SINE, SINE + np.eye(3)[2], [0, 0, 1], [-0.6, -0.8, -1]),
    "diamond": (lambda x: [cp.norm1(x) <= 1], [2, 1, 0.5], [0, 2, 0], [-1, 1, 0], [0, 0, 0]),
    "cone": (lambda x: [cp.norm(x[1:]) <= x[0]], [1, 1, 0], [0, 2, 0], [1, 1, 0], [0, -2, 0]),
    "tip": (lambda x: [cp.norm(x[1:]) <= x[0], x <= 9], [-1, 1, 0], [0, 2, 0], [1, 1, 0], [0, 0, 0]),
    "exponential": (lambda x: [cp.exp(x[0]) <= x[1]], [0, 1, 1], [2, 0, 0], [1, 1, 0], [-2, 0, 0]),
    "semidefinite": (
        lambda x: [cp.bmat([[x[0], x[1]], [x[1], x[2]]]) >> 0],
        [-1, 0, 0],
        [0, 0, 1],
        [0, 0, 1],
        [0, 0, 0],
    ),
}


def distance(x, target):
    return np.sum((x - target) ** 2)


def solved(*arguments, **keywords):
    problem = iq.prepare(*arguments, **keywords)
    assert problem.solve().success
    return problem


@pytest.mark.parametrize("name", [*list(KINDS)[:10], *list(KINDS)[11::10], *list(KINDS)[-2:]])
def test_slopes_match_differences_of_whole_solves(name):
    assert slope_error(name, 1) < 1e-4


@pytest.mark.parametrize("is_python", [False, True])
@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_kink_is_flagged_and_has_one_sided_slopes(name, is_python):
    constraints, at, way, outward, inward = PLANTED[name]
    x, target, way = cp.Variable(3), cp.Parameter(3, value=np.array(at, float)), np.array(way)
    if is_python:
        function = iq.Function(distance, None if name in ("bound", "row") else lambda x, a: 2 * (x - a))
        problem = solved(constraints(x), objective=function, variables=x, args=(target.value,))
    else:
        problem = solved(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), constraints(x)))
    before = x.value.copy()
    assert not problem.linearised().differentiable
    for sign, expected in ((1, outward), (-1, inward)):
        slope = problem.sensitivity(0 if is_python else target, sign * way)
        assert not slope.differentiable
        assert "multiplier of zero" in slope.message
        assert_allclose(slope.x, expected, atol=2e-4)
    assert (x.value.tolist(), target.value.tolist()) == (before.tolist(), list(at))


def test_a_weak_constraint_that_the_parameter_does_not_reach_is_no_kink():
    problem = solved(lambda x, a, b: (x[0] - a) ** 2 + (x[1] - b) ** 2, [1, 1], (0.0, 2.0), bounds=(0, 9))
    assert [problem.sensitivity(k).differentiable for k in (0, 1)] == [False, True]
    assert_allclose(problem.sensitivity(1).x, [0, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("constraints", "target", "expected"),
    [
        ([LinearConstraint([1, 1], 1, 1)], [3, 0], np.zeros((2, 2))),
        ([LinearConstraint([1, 1], 1), LinearConstraint([2, 2], ub=2)], [0.5, 0.5], np.eye(2) - 0.5),
        ([LinearConstraint([[1, 1], [3, 3]], ub=[1, 3])], [1, 1], np.eye(2) - 0.5),
    ],
)
def test_dependent_rows_are_no_kink(constraints, target, expected):
    problem = solved(distance, [0.2, 0.2], (np.array(target, float),), bounds=(0, 1), constraints=constraints)
    assert problem.linearised().differentiable
    assert problem.sensitivity(0).differentiable
    assert_allclose(problem.sensitivity(0).x, expected, atol=1e-5)


def test_a_ball_counts_though_a_bound_shares_its_multiplier():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    slope = solved(
        iq.Function(distance, lambda x, a: 2 * (x - a)),
        [1, 0],
        (np.array([2.0, 0]),),
        bounds=(-1, 1),
        constraints=disc,
    ).sensitivity(0)
    assert slope.differentiable
    assert_allclose(slope.x, [[0, 0], [0, 0.5]], atol=1e-4)


@pytest.mark.parametrize("limits", [lambda x, p: [x >= 0, x >= p], lambda x, p: [x >= 0, x[0] + x[1] >= p]])
def test_two_limits_that_meet_are_a_kink(limits):
    x, p = cp.Variable(2), cp.Parameter(value=0.0)
    problem = solved(cp.Problem(cp.Minimize(cp.sum_squares(x + 1)), limits(x, p)))
    assert not problem.sensitivity(p).differentiable
    assert problem.sensitivity(p, 1).x.min() > 0.499
    assert_allclose(problem.sensitivity(p, -1).x, 0, atol=1e-6)


def test_a_set_that_is_empty_to_one_side():
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    problem = solved(cp.Problem(cp.Minimize(cp.square(x - 3)), [x >= 1, x <= p]))
    assert "empty" in problem.sensitivity(p).message
    assert problem.sensitivity(p, 1).fun == pytest.approx(-4)
    assert np.isnan(problem.sensitivity(p, -1).x)


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x, a: (x.sum() - 1 - a) ** 2, lambda x, a: 2 * (x.sum() - 1 - a) + 0 * x),
        (
            lambda x, a: (x[0] - 1) ** 4 + a * x[0] + x[1] ** 2,
            lambda x, a: [4 * (x[0] - 1) ** 3 + a, 2 * x[1]],
        ),
    ],
)
def test_no_curvature_is_flagged(fun, jac, has_gradient):
    slope = solved(fun, [3, 2], (0.0,), jac=jac if has_gradient else None).sensitivity(0)
    assert not slope.differentiable
    assert "curvature" in slope.message


def test_the_projection_onto_semidefinite_matrices():
    values, axes = np.array([2.0, 1, -1.5]), np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    x, target = (
        cp.Variable((3, 3), PSD=True),
        cp.Parameter((3, 3), symmetric=True, value=axes * values @ axes.T),
    )
    slope = solved(cp.Problem(cp.Minimize(cp.sum_squares(x - target)))).sensitivity(target)
    kept, change = np.maximum(values, 0), np.add.outer(np.arange(3.0), np.arange(3.0)) ** 2
    weights = np.add.outer(kept, kept) / np.add.outer(abs(values), abs(values))
    assert slope.differentiable
    assert_allclose(
        np.tensordot(slope.x, change), axes @ (weights * (axes.T @ change @ axes)) @ axes.T, atol=1e-5
    )
    assert_allclose(slope.fun, -3 * np.outer(axes[:, 2], axes[:, 2]), atol=1e-6)


def test_a_defined_variable_follows_its_definition():
    model = pyo.ConcreteModel()
    model.x, model.y, model.p = pyo.Var(initialize=1), pyo.Var(), pyo.Param(initialize=2.0, mutable=True)
    model.definition = pyo.Constraint(expr=model.y == model.p * model.x**3)
    model.gain = pyo.Objective(
        expr=model.p - (model.x - model.p) ** 2 - (model.y - model.p**4) ** 2, sense="maximize"
    )
    slope = solved(model).sensitivity(model.p)
    assert_allclose([*slope.x, slope.fun], [1, 32, 1], rtol=1e-5)
    assert model.p.value == 2


@pytest.mark.parametrize(("unit", "size"), [(1e-8, 1e6), (1e7, 1e-9)])
def test_units_do_not_matter(unit, size):
    def cost(x, a):
        return size * (np.hypot(1, x[0] / unit - a[0] * unit) + (x[1] - a[1]) ** 2)

    slope = solved(cost, [unit, 1], (np.array([2 / unit, 1e-17]),), bounds=[(0, None), (-1, 1)]).sensitivity(
        0
    )
    assert slope.differentiable
    assert_allclose(slope.x / np.outer([unit, 1], [unit, 1]), np.eye(2), atol=1e-4)


def test_a_python_objective_is_called_only_in_the_set():
    x, total, misses = cp.Variable(3), cp.Parameter(value=1.0), []

    def entropy(v):
        misses.append(max(abs(v.sum() - total.value), -v.min()))
        return v @ np.log(v + 1e-300)

    slope = solved([x >= 0, cp.sum(x) == total], objective=entropy).sensitivity(total)
    assert_allclose([*slope.x, slope.fun], [1 / 3] * 3 + [1 - np.log(3)], atol=1e-5)
    assert max(misses) < 1e-9


def test_names_and_the_best_of_several_starts():
    problem = solved(
        lambda p, a: (p["x"] ** 2 - a) ** 2 + p["x"] / 1e6,
        {"x": 1.0},
        (4.0,),
        bounds={"x": (-3, 3)},
        starts=5,
    )
    assert problem.sensitivity(0).x["x"] == pytest.approx(-0.25, abs=1e-4)


def test_the_adjoint_gives_the_product_with_the_slopes():
    row, cotangent = LinearConstraint(np.ones(4), 1, 1), np.arange(4.0)
    problem = solved(distance, np.zeros(4), (np.array([1.0, 0.8, 0.7, -1]),), bounds=(0, 1), constraints=row)
    linearised = problem.linearised()
    problem.solve(args=(np.zeros(4),))
    assert_allclose(-2 * linearised.adjoint(cotangent), [-1, 0, 1, 0], atol=1e-5)


def test_what_cannot_be_differentiated_says_why():
    target = np.ones(2)
    problem = iq.prepare(lambda x, a, label: distance(x, a), np.zeros(2), (target, "text"))
    with pytest.raises(ValueError, match="solve"):
        problem.sensitivity(0)
    problem.solve(maxiter=0)
    assert np.isnan(problem.sensitivity(0).x).all()
    assert "no minimiser" in problem.sensitivity(0).message
    problem.solve()
    for given, words in [
        ((2,), "2 entries"),
        ((1,), "real number"),
        ((0, [1, 2, 3]), "shape"),
        (("a",), "Parameter"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            problem.sensitivity(*given)
    target += 1
    with pytest.raises(ValueError, match="changed"):
        problem.sensitivity(0)


def test_a_hermitian_matrix_on_its_cone():
    x, trace = cp.Variable((2, 2), hermitian=True), cp.Parameter(value=1.0)
    energy = cp.real(cp.trace(np.array([[1, 1j], [-1j, 2]]) @ x))
    slope = solved(cp.Problem(cp.Minimize(energy), [x >> 0, cp.real(cp.trace(x)) == trace])).sensitivity(
        trace
    )
    assert slope.differentiable
    assert_allclose(slope.x, x.value, atol=1e-6)
    assert slope.fun == pytest.approx((3 - 5**0.5) / 2)


def test_a_weight_at_the_end_of_its_domain():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True, value=0.0)
    slope = solved(cp.Problem(cp.Minimize(cp.sum_squares(x - 2) + weight * cp.norm1(x)))).sensitivity(
        weight, 1
    )
    assert "domain" in slope.message
    assert_allclose([*slope.x, slope.fun], [-0.5, -0.5, 4], atol=1e-5)


def test_the_value_has_a_one_sided_slope_where_the_answer_jumps():
    x, prices = cp.Variable(2, nonneg=True), cp.Parameter(2, value=[1.0, 1.0])
    problem = solved(cp.Problem(cp.Maximize(prices @ x), [cp.sum(x) <= 1]))
    assert not problem.sensitivity(prices).differentiable
    assert_allclose([problem.sensitivity(prices, way).fun for way in ([2, 0], [-2, 0])], [2, 0], atol=1e-6)
