"""check_derivatives names exactly the entries that were spoilt."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from objective_sets import SHAPES
from scipy.optimize import rosen, rosen_der, rosen_hess

import iarqp_con as iq


def spoilt(callback, *indices, by=0.5):
    def wrong(x, *rest):
        output = np.array(callback(x), dtype=float)
        for index in indices:
            output[index] += by
        return output

    return wrong


def named(report):
    return sorted((entry.callback, entry.index) for entry in report.wrong)


@pytest.mark.parametrize("name", ["box", "fixed", "simplex", "ball", "one-norm"])
def test_from_a_corner_of_each_set(name):
    shape = SHAPES[name]
    inside = shape.guarded

    def check(jac, hess):
        return iq.check_derivatives(
            inside(rosen), shape.corner, jac=inside(jac), hess=inside(hess), constraints=shape.written()
        )

    right = check(rosen_der, rosen_hess)
    assert right.ok
    assert str(right) == "jac agrees with finite differences.\nhess agrees with finite differences."
    report = check(spoilt(rosen_der, 2), rosen_hess)
    assert not report
    assert named(report) == [("jac", (2,))]
    assert report.wrong[0].estimated == pytest.approx(rosen_der(report.wrong[0].x)[2], abs=1e-5)
    assert named(check(rosen_der, spoilt(rosen_hess, (0, 2), (2, 0)))) == [("hess", (0, 2))]


def test_a_mistake_that_the_start_hides():
    report = iq.check_derivatives(
        lambda x, c: c * x @ x, np.zeros(3), (3.0,), jac=lambda x, c: c * x * [2, 1, 2]
    )
    assert named(report) == [("jac", (1,))]
    assert "jac has 1 wrong entry" in str(report)


def test_several_entries_behind_an_equality():
    x = cp.Variable(12, nonneg=True)
    objective = iq.Function(rosen, spoilt(rosen_der, 3, 7))
    report = iq.check_derivatives([cp.sum(x) == 1], objective=objective, variables=x)
    assert named(report) == [("jac", (3,)), ("jac", (7,))]
    assert x.value is None


def test_a_matrix_variable():
    x = cp.Variable((2, 3), bounds=[0, 1])
    objective = iq.Function(lambda x: np.exp(x).sum(), spoilt(np.exp, (0, 2)))
    assert named(iq.check_derivatives([], objective=objective, variables=x)) == [("jac", (0, 2))]


def test_a_pyomo_model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(0, 1))
    objective = iq.Function(rosen, rosen_der, hessp=lambda x, v: spoilt(rosen_hess, (1, 1))(x) @ v)
    assert named(iq.check_derivatives(model, objective=objective, variables=model.x)) == [("hessp", (1, 1))]


def test_a_third_derivative():
    third = np.zeros((2, 2, 2))
    third[0, 0, 0], third[1, 1, 1] = 6, 5
    function = iq.Function(
        lambda x: (x**3).sum(), lambda x: 3 * x**2, lambda x: np.diag(6 * x), None, [lambda x: third]
    )
    assert named(iq.check_derivatives(function, [1, 2])) == [("higher[0]", (1, 1, 1))]


def test_inexact_and_sampled_objectives():
    rng = np.random.default_rng(0)

    def draw(x, accuracy):
        return rosen_der(x) * (rng.random() < 0.7) + accuracy * np.array([0.6, 0.8])

    def value(x, accuracy):
        return rosen(x) + accuracy * rng.uniform(-1, 1)

    assert iq.check_derivatives(iq.Inexact(value, draw, probability=0.7), [0.5, 2])
    rows = rng.standard_normal((500, 2))
    total = iq.FiniteSum(
        500, lambda x, i: np.mean((rows[i] - x) ** 2), lambda x, i: [1, 2] * (x - rows[i].mean(0))
    )
    assert named(iq.check_derivatives(total, [1, 1])) == [("jac", (1,))]


def test_single_precision_is_no_mistake():
    assert iq.check_derivatives(
        lambda x: rosen(np.float32(x)), [-1.2, 1], jac=lambda x: rosen_der(np.float32(x))
    )


def test_a_start_without_a_derivative_is_noted():
    with np.errstate(all="ignore"):
        report = iq.check_derivatives(np.sqrt, [0.0], jac=lambda x: 0.5 / np.sqrt(x), bounds=[(0, 1)])
    assert report.ok
    assert "could not be checked at x = [0.]" in str(report)


def test_nothing_to_check():
    with pytest.raises(ValueError, match="no derivative"):
        iq.check_derivatives(rosen, [1, 1])
    with pytest.raises(ValueError, match="finite and smooth"):
        iq.check_derivatives(lambda x: np.nan, [1, 1], jac=rosen_der)
