"""The set that a Pyomo model's constraints become, against Pyomo's own arithmetic."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo_cases import ATOMS, CONES, CONVEX, NOT_CONVEX, QUADRATICS, slack, translate_xyz, xyz

from iarqp_con import ModelError
from iarqp_con.arrays import dense
from iarqp_con.convex_set import Quadratics
from iarqp_con.modeling.from_pyomo import components as pyomo_variables
from iarqp_con.modeling.from_pyomo import reader as pyomo_graph
from iarqp_con.modeling.from_pyomo.model import translate_pyomo
from iarqp_con.subproblems.geometry.feasibility import Feasibility


def points(count, seed=0):
    return np.random.default_rng(seed).uniform([-3, 0, 0], 3, (count, 3))


@pytest.mark.parametrize("name", CONVEX)
def test_the_set_is_the_one_written(name):
    model = xyz(CONVEX[name])
    geometry = Feasibility(translate_xyz(model).set)
    inside = [point for point in points(200) if slack(model, point) > 0]
    outside = [point for point in points(200) if slack(model, point) < -0.01]
    assert min(len(inside), len(outside)) >= 3
    for point in sorted(inside, key=lambda point: slack(model, point))[:3]:
        assert geometry.project(point)[:3] == pytest.approx(point, abs=1e-4)
    for point in outside[:3]:
        assert slack(model, geometry.project(point)[:3]) >= 0


@pytest.mark.parametrize("name", QUADRATICS | CONES)
def test_quadratics_and_cones_need_no_auxiliary_variable(name):
    convex_set = translate_xyz(xyz(CONVEX[name])).set
    assert (convex_set.size, convex_set.curved_count, len(convex_set.cones)) == (
        3,
        name in QUADRATICS,
        name in CONES,
    )
    assert [*convex_set.labels.curved, *convex_set.labels.cones] == ["limit"]
    assert not convex_set.is_assumed_convex


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_what_is_not_convex_is_refused_by_name(name):
    with pytest.raises(
        ModelError, match=r"Constraint 'limit' .* cannot be proved convex.*assume_convex=True"
    ):
        translate_xyz(xyz(NOT_CONVEX[name]))


def test_an_assumed_constraint_has_exact_derivatives_beside_auxiliary_variables():
    model = xyz(lambda x, y, z: pyo.sin(y) * z >= x**2 + 0.5)
    model.other = pyo.Constraint(expr=ATOMS["exponentials"](model.x, model.y, model.z))
    convex_set = translate_xyz(model, assume_convex=True).set
    block, point = convex_set.curved[-1], np.append([0.5, 1.0, 2.0], np.ones(convex_set.size - 3))
    sin, cos = np.sin(1), np.cos(1)
    assert convex_set.is_assumed_convex
    assert convex_set.size > 3
    assert convex_set.labels.curved[-1] == "limit"
    assert block.values(point) == pytest.approx([0.75 - 2 * sin])
    assert block.jacobian(point) @ np.eye(len(point), 3) == pytest.approx(np.array([[1, -2 * cos, -sin]]))
    hessian = dense(block.hessian(point, np.array([3.0])))
    assert hessian.shape == (len(point), len(point))
    assert hessian[:3, :3] == pytest.approx(3 * np.array([[2, 0, 0], [0, 2 * sin, -cos], [0, -cos, 0]]))


@pytest.mark.parametrize("cross", [0, 1])
def test_a_distant_ellipsoid_keeps_its_centre(cross):
    model = xyz(lambda x, y, z: (x - 1e8) ** 2 + cross * (x - 1e8) * (y + 1e8) + 2 * (y + 1e8) ** 2 <= 1)
    (block,) = translate_xyz(model).set.curved
    assert block.values(np.array([1e8 + 1, -1e8 + 1, 0])) == pytest.approx([2 + cross], abs=1e-6)


@pytest.mark.parametrize(("n", "shift"), [(6, 0.0), (6, 0.5), (400, 0.0), (400, 0.5)])
def test_a_multiplied_out_form_of_any_size_singular_or_not(n, shift):
    def model_of(diagonal):
        model = pyo.ConcreteModel()
        model.x = x = pyo.Var(range(n))
        model.form = pyo.Constraint(
            expr=sum(diagonal * x[i] ** 2 - 2 * x[i] * x[(i + 1) % n] for i in range(n)) <= 1
        )
        return model

    (block,) = translate_pyomo(model_of(2 + shift)).set.curved
    point = np.random.default_rng(n).normal(size=n)
    assert isinstance(block, Quadratics)
    assert block.values(point) == pytest.approx(
        [(2 + shift) * point @ point - 2 * point @ np.roll(point, 1) - 1]
    )
    with pytest.raises(ModelError, match="'form'"):
        translate_pyomo(model_of(1.9999))


def test_rows_bounds_and_labels_of_a_structured_model():
    model = pyo.ConcreteModel()
    model.size = pyo.Param(initialize=3, mutable=True)
    model.count = pyo.Var(domain=pyo.Integers)
    model.count.fix(2)
    model.unused = pyo.Var(domain=pyo.Binary)
    model.plant = pyo.Block(["a", "b"])
    for plant in model.plant.values():
        plant.flow = pyo.Var(
            [1, 2], domain=pyo.PercentFraction, bounds=(None, model.size / 4), initialize={1: 0.5}
        )
        plant.total = pyo.Expression(expr=plant.flow[1] + model.count * plant.flow[2])
        plant.range = pyo.Constraint(expr=(1, plant.total / 2 + 1, model.size))
        plant.least = pyo.Constraint(expr=-2 * plant.flow[2] <= -0.5)
        plant.idle = pyo.Constraint(expr=plant.flow[1] ** 2 == 7)
        plant.idle.deactivate()
    model.plant["b"].deactivate()
    translation = translate_pyomo(model)
    polyhedron = translation.set
    assert (polyhedron.lower.tolist(), polyhedron.upper.tolist()) == ([0, 0.25], [0.75, 0.75])
    assert (dense(polyhedron.rows).tolist(), *polyhedron.row_lower, *polyhedron.row_upper) == (
        [[0.5, 1]],
        0,
        2,
    )
    assert list(polyhedron.labels.lower) == ["the lower bound of plant[a].flow[1]", "plant[a].least"]
    assert list(polyhedron.labels.rows) == ["plant[a].range"]
    np.testing.assert_equal(translation.start, [0.5, np.nan])


def test_units_are_plain_numbers_and_conversions_are_kept():
    model, units = pyo.ConcreteModel(), pyo.units
    model.length = pyo.Var(units=units.m, bounds=(0 * units.m, 200 * units.cm))
    model.width = pyo.Var(units=units.cm)
    model.fit = pyo.Constraint(expr=model.length + units.convert(model.width, units.m) <= 3 * units.m)
    polyhedron = translate_pyomo(model).set
    assert polyhedron.upper[0] == pytest.approx(2)
    assert [*dense(polyhedron.rows)[0], *polyhedron.row_upper] == pytest.approx([1, 0.01, 3])


def test_a_constraint_without_free_variables_counts_only_if_it_fails():
    model = xyz(lambda x, y, z: y + z == 0.3)
    model.y.fix(0.1)
    model.z.fix(0.2)
    assert not len(translate_xyz(model).set.row_lower)
    model.z.fix(0.21)
    polyhedron = translate_xyz(model).set
    assert (np.count_nonzero(dense(polyhedron.rows)), *polyhedron.row_upper) == (0, pytest.approx(-0.01))


def test_a_zero_parameter_makes_a_product_linear():
    model = xyz()
    model.p = pyo.Param(initialize=0, mutable=True)
    model.limit = pyo.Constraint(expr=model.p * model.x * model.y + model.z + model.y == 1)
    assert dense(translate_xyz(model).set.rows).tolist() == [[0, 1, 1]]


def test_many_like_constraints_share_a_block():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(51), bounds=(0, None))
    model.cone = pyo.Constraint(range(50), rule=lambda m, i: m.x[i] ** 2 + 1 <= m.x[i + 1] ** 2)
    convex_set = translate_pyomo(model).set
    (block,) = convex_set.cones
    assert block.depth(block.slack(np.arange(51.0) ** 0.5)) == pytest.approx(np.zeros(50), abs=1e-12)
    assert list(convex_set.labels.cones) == ["cone[0] and the 49 constraints like it"]


def added(name, component):
    return lambda model: model.add_component(name, component(model))


def with_parameter(**given):
    def change(model):
        model.p = pyo.Param(["a"], mutable=True, **given)
        model.bad = pyo.Constraint(expr=model.p["a"] * model.x + model.y <= 1)

    return change


def with_bound_without_value(model):
    model.p = pyo.Param(mutable=True)
    model.x.setub(model.p)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: setattr(m.x, "domain", pyo.Integers), "'x' has the discrete domain Integers.*Fix it"),
        (lambda m: m.x.setlb(4), r"'x' has the crossed bounds \(4, 3\)"),
        (lambda m: m.x.setlb(np.nan), "'x' has a bound that is not a number"),
        (with_bound_without_value, "'x' has a bound that is not a number"),
        (lambda m: m.x.set_value(np.nan, skip_validation=True), "'x' starts at nan"),
        (lambda m: m.x.fix(), "'x', which has no value"),
        (with_parameter(), r"Constraint 'bad' uses 'p\[a\]', which has no value"),
        (with_parameter(initialize=np.nan), r"'p\[a\]', which has the value nan"),
        (with_parameter(initialize=np.inf), r"'bad' has p\[a\] that comes to inf"),
        (
            added("bad", lambda m: pyo.Constraint(expr=np.nan * m.x + m.y <= 1)),
            "'bad' has a term with the value nan",
        ),
        (
            added("bad", lambda m: pyo.Constraint(expr=m.x + m.y <= np.nan)),
            r"'bad' has the limits \(-inf, nan\)",
        ),
        (
            added("bad", lambda m: pyo.Constraint(expr=(2, m.x + m.y, m.one))),
            r"'bad' has the limits \(2, 1\)",
        ),
        (
            added("bad", lambda m: pyo.Constraint(expr=(m.z, m.x, 1))),
            "'bad' is a range with a variable limit",
        ),
        (added("bad", lambda m: pyo.Constraint(expr=m.x**2 == 1 + m.y)), "'bad' .* nonlinear equality"),
        (added("bad", lambda m: pyo.Constraint(expr=abs(m.x) >= 1)), "'bad' .* abs is not smooth"),
        (added("bad", lambda m: pyo.Constraint(expr=pyo.floor(m.x) <= 1)), r"'bad' has floor\(x\)"),
        (added("bad", lambda m: pyo.Objective(expr=m.y)), "'cost' and 'bad' are both active"),
        (
            added("bad", lambda m: Disjunction(expr=[[m.x <= 0], [m.x >= 1]])),
            "Disjunct.* 'bad.* not an algebraic",
        ),
        (lambda m: m.cost.set_value(-abs(m.x)), "'cost' has abs"),
        (lambda m: m.cost.set_value(pyo.Expr_if(m.x >= 0, m.x, m.y)), "'cost' has 0 +<= +x"),
    ],
)
def test_refusals_name_the_item_even_when_convexity_is_assumed(change, message):
    model = xyz(objective=lambda x, y, z: x + y)
    model.one = pyo.Param(initialize=1, mutable=True)
    change(model)
    with pytest.raises(ModelError, match=message):
        translate_xyz(model, assume_convex=True)


def test_an_abstract_model_is_refused():
    with pytest.raises(ModelError, match="create_instance"):
        translate_pyomo(pyo.AbstractModel())


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [
        (pyomo_variables, "MAX_VARIABLES", "3 variables, and the limit is 2"),
        (pyomo_graph, "MAX_OPERATIONS", "'limit' has more than 2 operations"),
    ],
)
def test_the_limits_of_size(monkeypatch, module, limit, message):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(ModelError, match=message):
        translate_xyz(xyz(QUADRATICS["ball"]))
