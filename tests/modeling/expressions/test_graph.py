"""The reverse sweep, against differences."""

import numpy as np
import pytest

from iarqp_con.modeling.expressions import graph


@pytest.mark.parametrize("op", sorted(graph.SLOPES))
def test_the_gradient_of_each_operation(op):
    x, y = graph.variable(0), graph.variable(1)
    inner = graph.total([graph.product(x, y), graph.constant(float(op == "acosh"))], [0.5, 1.0])
    root = graph.product(graph.build(op, [inner, y]), inner)
    point = np.array([0.7, 0.9])
    ahead, behind = (
        np.array([graph.evaluate([root], moved.item)[0] for moved in point + step * np.eye(2)])
        for step in (1e-6, -1e-6)
    )
    (gradient,) = graph.gradients([root], point.item)
    assert [gradient[0], gradient[1]] == pytest.approx((ahead - behind) / 2e-6)
