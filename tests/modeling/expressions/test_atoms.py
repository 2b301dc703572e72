"""Random constraints: whatever is rewritten must keep its meaning, and whatever is proved must be convex."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo_cases import slack, translate_xyz, xyz

from iarqp_con import ModelError
from iarqp_con.modeling.expressions.atoms import Recogniser, Signs, UnrecognisedError
from iarqp_con.modeling.expressions.forms import flatten
from iarqp_con.modeling.expressions.graph import operations
from iarqp_con.modeling.expressions.to_cvxpy import Writer
from iarqp_con.modeling.from_pyomo.reader import Reader


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def affine(rng, x, y, z):
    return pick(rng, [x, y, z, y, z, -y, 2 * z, y + z, x - 1, z - 3, y + 0.5, x + y, 3 - x])


def quadratic(rng, *variables):
    def product():
        a, b = affine(rng, *variables), affine(rng, *variables)
        return pick(rng, [a**2, a * a / 2, (2 * a) ** 2, -(a**2), a * b, -2 * a * b])

    return sum(product() for _ in range(rng.integers(1, 4))) + pick(
        rng, [0, 0, 1, -1, affine(rng, *variables)]
    )


def nested(rng, depth, *variables):
    a, b = affine(rng, *variables), affine(rng, *variables)
    if not depth:
        return pick(rng, [a, a, quadratic(rng, *variables)])
    inner, power = nested(rng, depth - 1, *variables), pick(rng, [-2, -1, -0.5, 0.3, 0.5, 1.5, 2, 3, 4, 6])
    choices = [pyo.exp(inner / 9), pyo.log(inner), pyo.sqrt(inner), inner**power, inner**power, abs(inner)]
    choices += [inner / a, 2 / inner, 1 / a**power, a * pyo.log(2 * a / b), a * pyo.log(b), 0.5**a]
    choices += [pyo.log(2 * pyo.exp(a) + pyo.exp(b) + 1), a**power * b ** (power / 2), pyo.log(a * b)]
    choices += [pyo.exp(a) / pyo.exp(inner / 9), (-a * b) ** power, a * (pyo.log(b) - pyo.log(2 * a))]
    return pick(rng, [1, 1, -2]) * pick(rng, choices) + pick(rng, [0, 0, 1, b])


def test_accepted_quadratics_describe_the_same_points():
    rng, kinds = np.random.default_rng(0), []
    for _ in range(250):
        model = xyz(lambda *variables: quadratic(rng, *variables) <= 0)
        try:
            convex_set = translate_xyz(model).set
        except ModelError:
            continue
        kinds.append(len(convex_set.cones))
        for point in rng.uniform([-3, 0, 0], 3, (15, 3)):
            depths = [block.depth(block.slack(point)) for block in convex_set.cones]
            margin = np.concatenate([-convex_set.curved_values(point), *depths]).min(initial=np.inf)
            assert (margin >= -1e-9) == (slack(model, point) >= -1e-9), str(model.limit.expr)
    assert min(kinds.count(0), kinds.count(1)) >= 20


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_proved_atoms_have_the_values_and_the_domain_of_the_expression():
    rng, proved = np.random.default_rng(1), 0
    for _ in range(400):
        model = xyz(lambda *variables: nested(rng, rng.integers(1, 3), *variables) <= 0)
        variables = [model.x, model.y, model.z]
        graph = Reader().read(model.limit.body, model.limit)
        signs = Signs({id(variable): variable.bounds for variable in variables}.__getitem__)
        try:
            total = Recogniser(signs, len(operations(graph.root))).sum(flatten(graph.root))
        except UnrecognisedError:
            continue
        writer = Writer({id(variable): i for i, variable in enumerate(variables)}, 3)
        expression = writer.vector([total])
        if not expression.is_convex():
            continue
        proved += 1
        for writer.x.value in rng.uniform([-3, 0, 0], 3, (4, 3)):
            expected = -slack(model, writer.x.value)
            is_defined = all(np.all(condition.violation() == 0) for condition in expression.domain)
            assert (expression.value[0] if is_defined else np.inf) == pytest.approx(expected), str(
                model.limit.expr
            )
    assert proved >= 50
