"""A Pyomo objective's values and derivatives, and translating a model again after it has changed."""

import gc
import pickle
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.environ import log
from pyomo_cases import CONES, place, translate_xyz, xyz

from iarqp_con import ModelError
from iarqp_con.arrays import dense
from iarqp_con.modeling.expressions.graph import SMOOTH
from iarqp_con.modeling.from_pyomo.model import translate_pyomo
from iarqp_con.modeling.from_pyomo.reader import Reader

POINT = np.array([0.3, 0.7, 1.9])


def random_expression(rng, leaves, depth):
    if not depth:
        return leaves[rng.integers(len(leaves))]
    a, b = (random_expression(rng, leaves, depth - 1) for _ in range(2))
    choices = [
        a + b,
        a - 2 * b,
        a * b,
        a / (2 + b**2),
        -(a**3),
        pyo.sin(a) * b,
        (1 + a**2) ** pyo.cos(b),
        a * log(1 + b * b),
    ]
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("terms", [1, 2, 3, 4, 5, 300])
def test_random_expressions_agree_with_pyomo(terms):
    rng, model = np.random.default_rng(terms), xyz()
    model.p = pyo.Param(initialize=0.6, mutable=True)
    leaves = [model.x, model.y, model.z, model.p, 0.8]
    if terms < 100:
        parts = [random_expression(rng, leaves, 3) for _ in range(terms)]
    else:  # one shape many times over, which is built as long vectors
        parts = [
            random_expression(np.random.default_rng(0), [model.x + k / terms, *leaves], 3)
            for k in range(terms)
        ]
    model.cost = pyo.Objective(expr=sum(parts) + model.x)
    own = translate_xyz(model).own

    def gradient(point):
        place(model, point)
        return np.array(differentiate(model.cost.expr, wrt_list=leaves[:3], mode=Modes.reverse_numeric))

    derivatives, step = own.derivatives(POINT, 2), 1e-6 * rng.normal(size=3)
    assert derivatives.hessian @ step == pytest.approx(
        (gradient(POINT + step) - gradient(POINT - step)) / 2, rel=1e-6, abs=1e-12
    )
    assert derivatives.gradient == pytest.approx(gradient(POINT))
    assert own.value(POINT) == pytest.approx(pyo.value(model.cost))


@pytest.mark.parametrize("name", sorted(SMOOTH))
def test_every_smooth_function_free_or_fixed(name):
    model = xyz(objective=lambda x, y, z: x * getattr(pyo, name)(z if name == "acosh" else y))
    place(model, POINT)
    assert translate_xyz(model).own.value(POINT) == pytest.approx(pyo.value(model.cost))
    model.y.fix()
    model.z.fix()
    assert translate_xyz(model).own.value(POINT) == pytest.approx(pyo.value(model.cost))


@pytest.mark.parametrize(
    "entropy",
    [
        lambda y, z: y * log(y),
        lambda y, z: -log(y) * y * 2,
        lambda y, z: y * (3 + log(y / (y + z))),
        lambda y, z: y * pyo.log10(y),
    ],
)
@pytest.mark.parametrize("copies", [1, 200])
def test_x_log_x_is_zero_at_zero(entropy, copies):
    model = xyz(objective=lambda x, y, z: x**2 + sum(entropy(y, z) for _ in range(copies)))
    own, point = translate_xyz(model).own, np.array([2.0, 0.0, 1.0])
    assert own.value(point) == 4
    assert own.derivatives(point, 1) is None
    model.y.fix(0)
    own = translate_xyz(model).own
    assert own.value(point) == 4
    assert own.derivatives(point, 3).gradient.tolist() == [4, 0, 0]
    model.y.fix(0.5)
    place(model, [2, 0.5, 1])
    assert translate_xyz(model).own.value(point) == pytest.approx(pyo.value(model.cost))


def test_other_products_of_zero_and_infinity_are_failures():
    assert np.isnan(translate_xyz(xyz(objective=lambda x, y, z: y * (1 / z))).own.value(np.zeros(3)))


@pytest.mark.parametrize("root", [pyo.sqrt, lambda base: base**0.5])
def test_a_root_keeps_its_kink_and_its_domain(root):
    assert translate_xyz(xyz(objective=lambda x, y, z: -root(x**2))).own.derivatives(np.zeros(3), 1) is None
    assert np.isnan(translate_xyz(xyz(objective=lambda x, y, z: root(x) ** 2)).own.value(-np.ones(3)))


def test_whole_powers_have_every_derivative_at_zero():
    model = xyz()
    model.p = pyo.Param(initialize=3, mutable=True)
    model.cost = pyo.Objective(expr=model.x**model.p + model.y**2.0)
    third, fourth = translate_xyz(model).own.derivatives(np.zeros(3), 4).higher
    assert (third.vector(np.ones(3)).tolist(), fourth.norm_bound()) == ([6, 0, 0], 0)


def test_an_external_function_is_refused():
    model = xyz()
    model.simulate = pyo.ExternalFunction(lambda x: x)
    model.cost = pyo.Objective(expr=model.simulate(model.x))
    with pytest.raises(ModelError, match=r"'cost' calls the ExternalFunction 'simulate'.*objective="):
        translate_xyz(model)


def test_expressions_thousands_deep():
    model = xyz()
    curve, line, number, slope = model.x, model.x, 0.3, 1.0
    for _ in range(3000):
        curve, line = pyo.sin(curve) + 0.001, 0.9999 * (line + 0.001) - 0.0009999
        number, slope = np.sin(number) + 0.001, 0.9999 * slope
    model.cost, model.row = pyo.Objective(expr=curve), pyo.Constraint(expr=line + model.y <= 1)
    translation = translate_xyz(model)
    assert translation.own.value(POINT) == pytest.approx(number)
    assert translation.own.derivatives(POINT, 2) is not None
    assert dense(translation.set.rows)[0] == pytest.approx([slope, 1, 0])
    model.deep = pyo.Constraint(expr=curve - model.y <= 0)
    with pytest.raises(ModelError, match="'deep'"):
        translate_xyz(model)
    assert translate_xyz(model, assume_convex=True).set.curved_values(POINT) == pytest.approx(
        [number - POINT[1]]
    )


def test_a_part_that_is_reused_is_read_once():
    model = xyz()
    doubled = tower = model.x
    for _ in range(100):
        doubled, tower = 0.25 * doubled + 0.75 * doubled, pyo.exp(tower) + pyo.exp(2 * tower)
    model.cost, model.row = pyo.Objective(expr=doubled**2), pyo.Constraint(expr=doubled + model.y <= 1)
    translation = translate_xyz(model)
    assert (translation.own.value(POINT), *dense(translation.set.rows)[0]) == pytest.approx((0.09, 1, 1, 0))
    model.tower = pyo.Constraint(expr=tower <= 1)
    with pytest.raises(ModelError, match="'tower'"):
        translate_xyz(model)


def test_variables_choose_what_a_python_objective_sees():
    model = xyz(lambda x, y, z: x + y + z <= 1)
    model.w = pyo.Var([2, 1])
    model.w[1].fix(5)
    translation = translate_pyomo(model, sum, [model.z, model.w[:]], False)
    assert (translation.python, translation.own, translation.shape) == (sum, None, (3,))
    assert translation.to_user(translation.set.upper).tolist() == [3, np.inf, 5]
    assert translation.set.lower.tolist() == [0, -np.inf, 5, -3, 0]
    assert translate_pyomo(model, sum).set.lower.tolist() == [-3, 0, 0, -np.inf, 5]
    for variables, message in [
        ([model.x, model.x], "'x' twice"),
        ([2 * model.x], "holds a Monomial"),
        ([], "is empty"),
    ]:
        with pytest.raises(ModelError, match=message):
            translate_pyomo(model, sum, variables)


def changeable():
    model = xyz()
    model.p = pyo.Param(range(5), initialize=2, mutable=True)
    model.w = pyo.Var(bounds=(0, 1), initialize=0.5)
    model.w.fix()
    x, y, z, p = model.x, model.y, model.z, model.p
    model.part = pyo.Expression(expr=x + model.w * 2)
    choice = pyo.Expr_if(p[4] >= 1, z / p[4], x)
    model.cost = pyo.Objective(expr=(model.part - p[0]) ** 2 + y ** p[1] + (p[0] - 3) * log(z) + choice)
    model.row = pyo.Constraint(expr=model.part + p[2] * y <= p[3])
    model.ball = pyo.Constraint(expr=(x - p[2]) ** 2 + y**2 <= 9)
    model.curve = pyo.Constraint(expr=pyo.exp(x) + pyo.exp(p[2] * z) <= 40)
    return model


def fingerprint(model):
    translation = translate_xyz(model)
    convex_set = translation.set
    point = np.resize(POINT, convex_set.size)
    parts = [convex_set.lower, convex_set.upper, convex_set.rows @ point, convex_set.row_upper]
    parts += [convex_set.curved_values(point), *(block.slack(point) for block in convex_set.cones)]
    return [translation.sign, translation.own.value(point), *np.concatenate(parts)]


CHANGES = [
    *(lambda m, i=i: m.p[i].set_value(3) for i in range(5)),
    lambda m: m.p[0].set_value(4),
    lambda m: m.p[4].set_value(0),
    lambda m: m.p[3].set_value(np.inf),
    lambda m: m.w.fix(0.25),
    lambda m: m.w.unfix(),
    lambda m: m.y.fix(1),
    lambda m: m.x.setub(2),
    lambda m: m.part.set_value(m.x - m.z),
    lambda m: m.ball.set_value(m.x**2 <= 4),
    lambda m: m.curve.deactivate(),
    lambda m: m.add_component("more", pyo.Constraint(expr=m.x + m.z <= 1)),
    lambda m: m.cost.set_value(m.x * m.z),
    lambda m: m.cost.set_sense(pyo.maximize),
]


def test_every_change_is_seen():
    model = changeable()
    before = fingerprint(model)
    for change in CHANGES:
        change(model)
        after = fingerprint(model)
        assert after != before
        assert after == pytest.approx(fingerprint(model.clone()))
        before = after


def test_a_bound_that_a_proof_rests_on_is_watched():
    model = xyz(CONES["squared cone"])
    translate_xyz(model)
    model.z.setlb(-1)
    with pytest.raises(ModelError, match="'limit'"):
        translate_xyz(model)
    model.positive = pyo.Constraint(expr=model.z >= 0)
    assert len(translate_xyz(model).set.cones) == 1


def test_what_has_not_changed_is_not_translated_again(monkeypatch):
    model, read, original = changeable(), [], Reader.read
    model.p[3] = 9  # a row that tightens a bound is part of the proofs that use it
    first = translate_xyz(model)

    def recording(self, expression, owner):
        graph = original(self, expression, owner)
        if graph.root.args:
            read.append(owner.name)
        return graph

    monkeypatch.setattr(Reader, "read", recording)
    model.p[0], model.p[3] = 7, 8
    second = translate_xyz(model)
    assert read == []
    assert second.set.cones[0] is first.set.cones[0]
    assert second.own._graph is first.own._graph
    assert second.own.value(POINT) - first.own.value(POINT) == pytest.approx(
        5.7**2 - 0.7**2 + 5 * np.log(1.9)
    )


def test_a_translated_model_can_be_pickled_and_freed():
    model = changeable()
    expected = fingerprint(model)
    assert fingerprint(pickle.loads(pickle.dumps(model))) == expected
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None
