import cvxpy as cp
import numpy as np
import pytest

import iarqp_con as iq

SHARES = np.array([0.1, 0.2, 0.3, 0.4]) * 0.7
MIXING = np.array([[0.1, 0.7], [0.2, 0.1], [-0.3, -0.8]])


@pytest.mark.parametrize(
    "identity",
    [
        lambda v: 0.1 * v + 0.2 * v == 0.3 * v,
        lambda v: 0.1 * v + 0.2 * v - 0.3 * v <= 0,
        lambda v: 1e12 * (0.1 * v[0] + 0.2 * v[0]) / 7 == 3e11 * v[0] / 7 * (1 + 2e-16),
        lambda v: cp.sum(SHARES * v[1]) == 0.7 * v[1] * (1 + 2e-16),
        lambda v: cp.sum(MIXING @ v) == 0,
        lambda v: cp.hstack([0.1 * v[0] + 0.2 * v[0], v[1]]) <= cp.hstack([0.3 * v[0], 5]),
    ],
)
def test_terms_that_cancel_leave_no_constraint(identity):
    v = cp.Variable(2)
    result = iq.solve([identity(v)], objective=lambda x: np.sum((x - [2, 3]) ** 2), variables=v)
    assert result.success
    assert v.value == pytest.approx([2, 3], abs=1e-5)


@pytest.mark.parametrize("row", [lambda v: 1e-20 * v == 0, lambda v: (1 + 1e-12) * v == v])
def test_a_small_coefficient_is_still_a_constraint(row):
    v = cp.Variable()
    cp.Problem(cp.Minimize((v - 2) ** 2), [row(v)]).solve(method="iarqp")
    assert v.value == pytest.approx(0, abs=1e-9)


def test_whether_terms_cancel_follows_the_parameters():
    v, share = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize((v - 2) ** 2), [0.1 * v + 0.2 * v == share * v])
    for share.value, answer in ((0.4, 0), (0.3, 2), (0.5, 0)):
        problem.solve(method="iarqp")
        assert v.value == pytest.approx(answer, abs=1e-5)
