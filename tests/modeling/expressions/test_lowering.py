"""Each way in which an atom is lowered, against the optimality conditions of the constraint as written."""

import numpy as np
import pytest

import iarqp_con as iq

SETS = {
    "exponential under a constant": lambda x: 3 - np.exp(x @ x + x[0] ** 4),
    "logarithm over a constant": lambda x: np.log(np.sqrt(x[0]) + 1 - x[1] - x[2]),
    "power under a constant": lambda x: 2 - (x[0] + x[1] - 1) ** 4,
    "reciprocal under a constant": lambda x: 2 - (3 - x.sum()) ** -1.5,
    "root over a negative level": lambda x: x[0] ** 0.3 + 2 - 2 * x[1] - x[2],
    "softplus": lambda x: 1 - np.log(1 + np.exp(x.sum() - 2)),
    "smooth maximum under a row": lambda x: 4 - x.sum() - np.log(np.exp(x).sum()),
    "maximum of convex terms": lambda x: 3 - np.max([np.exp(x[0]), x[1] ** 2 / 4 + x[2], x[2] ** 3]),
    "norm of mixed entries": lambda x: 3 - (abs(x[0] - 1) ** 3 + np.exp(x[1]) ** 3 + x[2] ** 3) ** (1 / 3),
    "norm of negative order": lambda x: ((3.5 - x) ** -2.0).sum() ** -0.5 - 0.6 * x[0] - 0.5,
    "norm of order one half": lambda x: np.sqrt(3.5 - x).sum() ** 2 - 15 - x[0],
    "ratio of a convex size": lambda x: 4 - np.exp(x[0]) ** 2 / np.sqrt(3.5 - x[1]) - x[2],
    "factors of unlike size": lambda x: np.sqrt(1e6 * (3.5 - x[0])) - 1e3 * x[1] - 1e2 * x[2],
}


@pytest.mark.parametrize("name", SETS)
def test_the_nearest_point_and_its_multiplier(name):
    slack, target = SETS[name], np.array([2.5, 2.0, 1.2])
    result = iq.minimize(
        lambda x: ((x - target) @ (x - target), 2 * (x - target)),
        np.full(3, 0.5),
        jac=True,
        bounds=(0.1, 3),
        constraints={"type": "ineq", "fun": slack},
        tol=1e-8,
    )
    normal = np.array([slack(result.x + step) - slack(result.x - step) for step in 1e-6 * np.eye(3)]) / 2e-6
    assert result.success
    assert 0 <= slack(result.x) <= 1e-6 * np.linalg.norm(normal)
    assert result.multipliers[0] > 0
    assert result.jac + result.multipliers.bounds == pytest.approx(result.multipliers[0] * normal, abs=1e-3)
