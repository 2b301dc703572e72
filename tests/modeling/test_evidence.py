"""What the front ends contribute to a verdict: the constraints as written, the ray, kinks, and data."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo_cases import translate_xyz, xyz

import iarqp_con as iq
from iarqp_con.convex_set import Multipliers, Ray
from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy

BOUNDS = {
    "exponential": (lambda x: cp.exp(-x) <= 1e-14, 1, 14 * np.log(10), 1e14),
    "logarithm": (lambda x: cp.log(x) >= 25, 1, np.exp(25), np.exp(25)),
    "reciprocal": (lambda x: cp.inv_pos(x) <= 1e-17, 1, 1e17, 1e34),
    "small root": (lambda x: cp.sqrt(x) >= 1e-10, 1, 1e-20, 2e-10),
    "small fourth power": (lambda x: x**4 <= 1e-20, -1, 1e-5, 2.5e14),
    "large fourth power": (lambda x: x**4 <= 1e20, -1, 1e5, 2.5e-16),
    "square of a kink": (lambda x: cp.square(cp.pos(x)) <= 1e-20, -1, 1e-10, 5e9),
    "exact power": (lambda x: cp.power(x, 1.5, approx=False) <= 1e-18, -1, 1e-12, 1e6 / 1.5),
}


@pytest.mark.parametrize("name", BOUNDS)
def test_a_function_against_an_extreme_constant_is_a_bound_with_its_dual(name):
    write, sign, end, dual = BOUNDS[name]
    x = cp.Variable()
    constraint = write(x)
    translation = translate_cvxpy([constraint], np.sum)
    box = translation.set
    found = box.lower if sign > 0 else box.upper
    assert box.is_box and found == pytest.approx([end], rel=1e-13, abs=0)
    translation.write_back(found, Multipliers(np.array([-1.0 * sign]), np.empty(0), np.empty(0)))
    assert constraint.violation() == 0
    assert constraint.dual_value == pytest.approx(dual, rel=1e-9, abs=0)


def test_a_bound_that_was_worked_out_meets_one_that_was_given():
    x = cp.Variable()
    assert iq.solve(cp.Problem(cp.Minimize(x), [cp.sqrt(x) >= 2, x <= 4])).x == 4
    assert iq.solve(xyz(lambda x, y, z: pyo.log(y + 1) >= np.log(4), lambda x, y, z: y)).fun == 3
    assert iq.solve(xyz(lambda x, y, z: pyo.exp(y) >= np.exp(3), lambda x, y, z: y)).fun == 3


def test_a_quadratic_form_keeps_its_small_eigenvalue():
    x = cp.Variable(2)
    matrix = np.array([[1e-12, 0.5], [0.5, 1e12]])
    (block,) = translate_cvxpy([cp.quad_form(x, matrix) <= 1], np.sum).set.curved
    point = np.array([1e6, -0.5e-6])
    assert block.values(point) == pytest.approx([point @ matrix @ point - 1])


def test_a_tiny_exponential_in_pyomo():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 100))
    model.tail = pyo.Constraint(expr=pyo.exp(-model.x) <= 1e-14)
    model.cost = pyo.Objective(expr=model.x)
    result = iq.solve(model)
    assert (result.success, result.fun) == (True, pytest.approx(14 * np.log(10)))


def test_a_perspective_has_its_limit_at_a_scale_of_zero():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    result = iq.solve(cp.Problem(cp.Minimize(cp.perspective(x + 2, s)), [x >= 1]))
    assert (result.success, result.fun) == (True, pytest.approx(1, abs=1e-5))


def test_the_constraints_as_written():
    x = cp.Variable(2)
    written = translate_cvxpy([cp.geo_mean(x) >= 1, cp.sum(x) == 5, cp.diag(x) >> 0], np.sum).written
    assert np.array(written(np.array([1.0, 4.0]))) == pytest.approx(np.array([[1, 5, 5, 6], [2, 5, 5, 8]]))
    assert not np.less_equal(*written(np.array([-1.0, 6.0])))[[0, 3]].any()
    written = translate_xyz(xyz(lambda x, y, z: pyo.log(x) >= y**2 / z)).written
    assert np.subtract(*written(np.array([1.0, 1, 2]))) == pytest.approx([0.5])
    assert np.isnan(np.subtract(*written(np.array([-1.0, 1, 2]))))


def test_the_model_knows_where_huber_has_no_second_derivative():
    x = cp.Variable()
    order = translate_cvxpy(cp.Problem(cp.Minimize(cp.huber(2 * x, 1) - x**2))).smooth_order
    assert [order(np.array([at])) for at in (-0.5, 0.5 - 1e-9, 0.4, 3)] == [1, 1, np.inf, np.inf]


def test_crossed_bounds_give_a_ray_on_both_constraints():
    ray = Ray(Multipliers(np.zeros(3), np.empty(0), np.empty(0)), np.zeros(3))
    x = cp.Variable()
    constraints = [2 * x >= 4, x <= 1, x <= 5]
    translate_cvxpy(constraints, np.sum).write_ray(ray)
    assert [constraint.dual_value for constraint in constraints] == [0.5, 1, 0]
    model = xyz(lambda x, y, z: 2 * y >= 4)
    model.most, model.dual = pyo.Constraint(expr=model.y <= 1), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    translate_xyz(model).write_ray(ray)
    assert (model.dual[model.limit], model.dual[model.most]) == (0.5, -1)
