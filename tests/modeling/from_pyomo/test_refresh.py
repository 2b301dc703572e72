"""New values of parameters, against a copy of the model that is read afresh."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo_cases import translate_xyz, xyz

from iarqp_con import ModelError
from iarqp_con.api import solve_translation
from iarqp_con.modeling.from_pyomo.model import translate_pyomo
from iarqp_con.modeling.from_pyomo.reader import Reader


def base():
    model = xyz()
    model.p = pyo.Param(range(4), initialize=1.0, mutable=True)
    model.w = pyo.Var(initialize=0.5)
    model.w.fix()
    model.y.setub(2 * model.p[3])
    model.x.value = model.y.value = model.z.value = 0.5
    return model, model.x, model.y, model.z, model.p


def smooth():
    model, x, y, z, p = base()
    model.cost = pyo.Objective(expr=(x - 3 * p[0]) ** 2 + pyo.sqrt(p[0] + model.w) * (y - 4) ** 2 + z**2)
    model.row = pyo.Constraint(expr=(-p[1], x + p[1] * y - z, 2 * p[2] + 0.5))
    model.ball = pyo.Constraint(expr=(x - p[2]) ** 2 + p[1] * y**2 <= 3)
    model.curve = pyo.Constraint(expr=pyo.exp(x) + pyo.exp(-p[2] * z) <= 4 * p[1])
    return model


def kinked():
    model, x, y, z, p = base()
    model.cost = pyo.Objective(expr=p[0] * (x - 3) ** 2 + p[1] * abs(x - p[2]) + (y - z) ** 2 + z**2 - y)
    return model


def defined():
    model, x, y, z, p = base()
    model.v = pyo.Var()
    model.define = pyo.Constraint(expr=p[1] * model.v == pyo.exp(p[2] * x) + (y - p[0]) ** 2 + model.w)
    model.cost = pyo.Objective(expr=model.v - 2 * p[0] * x + (z - 1) ** 2)
    return model


def assumed():
    model, x, y, z, p = base()
    model.cost = pyo.Objective(expr=(x - 3 * p[0]) ** 2 + (y - 1) ** 2 + (z - 1) ** 2)
    model.limit = pyo.Constraint(expr=p[1] * pyo.sin(y) >= p[2] * x**2)
    return model


def solved(translation):
    solution = solve_translation(translation, tol=1e-8)
    assert solution.result.success
    translation.write_back(solution.x, solution.multipliers)
    return solution.result


@pytest.mark.parametrize("build", [smooth, kinked, defined, assumed])
def test_new_values_need_no_walk_and_no_new_function(monkeypatch, build):
    model, rng = build(), np.random.default_rng(0)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(translation := translate_pyomo(model, assume_convex=True))
    for _ in range(3):
        model.p.store_values(dict(enumerate(rng.uniform(0.7, 1.4, 4))))
        model.w.fix(rng.random())
        fresh = model.clone()
        expected = solved(translate_pyomo(fresh, assume_convex=True))
        with monkeypatch.context() as patch:
            patch.setattr(Reader, "walk_expression", None)
            patch.setattr(casadi, "Function", None)
            result = solved(translation := translation.refresh())
        assert result.x == pytest.approx(expected.x, abs=1e-5)
        assert result.fun == pytest.approx(expected.fun)
        assert list(model.dual.values()) == pytest.approx(list(fresh.dual.values()), abs=1e-4)


@pytest.mark.parametrize("build", [smooth, kinked, assumed])
def test_the_set_is_the_same_object_until_a_number_of_it_changes(build):
    first = translate_pyomo(model := build(), assume_convex=True)
    model.p[0], model.x.value = 2, 0.25
    second = first.refresh()
    assert second.set is first.set
    assert second.start[0] == 0.25
    assert second.own.value(first.start) != first.own.value(first.start)
    model.p[2] = 1.5
    assert (third := second.refresh()).set is not second.set
    assert third.refresh().set is third.set
    model.p[3] = 0.5
    assert third.refresh().set.upper[1] == 1


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "'ball'.* cannot be proved convex"), (np.nan, "nan"), (np.inf, "inf")]
)
def test_a_bad_value_is_refused_each_time_and_loses_nothing(value, message):
    model, x, y, z, p = base()
    model.cost = pyo.Objective(expr=-x + z)
    model.row = pyo.Constraint(expr=x <= p[0] + y)
    model.ball = pyo.Constraint(expr=x**2 + p[1] * y**2 <= 2)
    translation = translate_pyomo(model)
    model.p[0], model.p[1] = 0, value
    for _ in range(2):
        with pytest.raises(ModelError, match=message):
            translation.refresh()
    model.p[1] = 7
    assert solved(translation.refresh()).x == pytest.approx([0.5, 0.5, 0], abs=1e-6)


def test_a_value_that_shapes_the_graph_is_read_again():
    model, x, y, z, p = base()
    factor = pyo.Expr_if(p[1] >= 1, 2, 3)
    model.cost = pyo.Objective(expr=factor * x + y ** p[0] + p[2] * pyo.log(z))
    translation = translate_xyz(model)
    model.p[0], model.p[1], model.p[2] = 3, 0, 0
    assert translation.refresh().own.value(np.array([1.0, 2.0, 0.0])) == 11


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.w.unfix(),
        lambda m: m.z.fix(1),
        lambda m: m.ball.deactivate(),
        lambda m: m.ball.set_value(m.x**2 + m.y**2 >= 1),
        lambda m: m.add_component("more", pyo.Constraint(expr=m.x + m.z <= 1)),
        lambda m: m.cost.set_value(m.x * m.y * m.z),
        lambda m: m.cost.set_sense(pyo.maximize),
        lambda m: m.cost.deactivate(),
    ],
)
def test_a_change_of_structure_is_no_refresh(change):
    translation = translate_pyomo(model := smooth())
    change(model)
    assert translation.refresh() is None
    assert translation.refresh() is None
