"""Finite differences: inside the set, and within the errors that they state."""

import numpy as np
import pytest
from objective_sets import SHAPES, TRUTH, WAVES, hashed_noise
from scipy.optimize import LinearConstraint

import iarqp_con as iq
from iarqp_con.objectives.assemble import build_oracle
from iarqp_con.subproblems.geometry.feasibility import Feasibility


def prepared(objective, x, bounds=None, constraints=()):
    model = iq.prepare(objective, x, bounds=bounds, constraints=constraints).translation()
    geometry = Feasibility(model.set)
    rng = np.random.default_rng(0)
    oracle = build_oracle(
        None, model.python, model.embedding, model.shape, 1.0, geometry, executor=None, rng=rng
    )
    return oracle, geometry.project(model.start)


def careful(oracle, z, order, accuracy=1e-8):
    return oracle.conclusive(
        z, oracle.derivatives(z, 1), order, [accuracy ** (1 / j) for j in range(1, order + 1)]
    )


@pytest.mark.parametrize(
    ("name", "given", "order"),
    [(name, given, given + 1) for name in SHAPES for given in range(1 if name == "exponential" else 3)]
    + [
        (name, given, given + 2)
        for name in ("box", "simplex", "wedge", "ball", "one-norm")
        for given in range(2)
    ],
)
def test_at_a_corner_of_each_set(name, given, order):
    shape = SHAPES[name]
    function = iq.Function(*map(shape.guarded, TRUTH[: given + 1]))
    oracle, z = prepared(function, shape.corner, constraints=shape.written())
    truth, projector = TRUTH[order](z[:3]), shape.projector()
    for axis in range(order):
        truth = np.moveaxis(np.tensordot(projector, truth, (1, axis)), 0, axis)

    def entries(found):
        return found.higher[0].entries if order == 3 else [found.gradient, found.hessian][order - 1]

    if order != 2:
        assert np.linalg.norm(entries(oracle.derivatives(z, order)) - truth) < (
            1e-4 if order == given + 1 else 0.3
        )
    found = careful(oracle, z, order)
    slack = 1e-8 * (order == 1 and name in ("box", "fixed"))  # slopes into a bound are shifted by their error
    assert np.linalg.norm(entries(found) - truth) <= found.error(order) + slack
    assert found.error(order) <= (1e-8 if order == 1 else 1e-2)


@pytest.mark.parametrize("seed", range(20))
def test_stated_errors_hold_under_noise_and_bad_scaling(seed):
    rng = np.random.default_rng(seed)
    noise, size, offset = 10.0 ** rng.uniform([-14, -3, -2], [-4, 3, 5])
    scales = 10.0 ** rng.uniform(-2, 3, 3)
    x = scales * rng.uniform(0.5, 1.5, 3)
    oracle, z = prepared(lambda y: offset + size * (TRUTH[0](y / scales) + noise * hashed_noise(y)), x)
    found = careful(oracle, z, 1, 1e-12)
    assert np.linalg.norm(found.gradient - size * TRUTH[1](x / scales) / scales) <= found.error(1)
    floor = size * noise + 1e-16 * offset
    assert 0.3 * floor <= oracle.noise <= 10 * floor + 1e-14 * size
    assert found.error(1) <= 300 * size * (floor / size) ** (2 / 3) / scales.min()


@pytest.mark.parametrize("wrap", [np.float32, float])
def test_single_precision(wrap):
    oracle, z = prepared(lambda x: wrap(np.sin(np.float32(WAVES) @ np.float32(x) + 1).sum()), [0.3, 0.2, 0.1])
    assert np.linalg.norm(oracle.derivatives(z, 1).gradient - TRUTH[1](z)) < 1e-2
    found = careful(oracle, z, 1)
    assert np.linalg.norm(found.gradient - TRUTH[1](z)) <= found.error(1) < 1e-3


def test_rounding_that_flattens_the_function_is_seen_as_noise():
    oracle, z = prepared(lambda x: round(float(x @ x), 3), [0.01, 0.02])
    found = careful(oracle, z, 1)
    assert np.linalg.norm(found.gradient - 2 * z) <= found.error(1)
    assert 2e-4 < oracle.noise < 4e-3


def test_a_steep_wall_is_not_noise_and_does_not_spoil_the_other_slopes():
    oracle, z = prepared(lambda x: np.log(1 + 1e-8 - x[0]) + x[1] ** 2, [1.0, 0.5], [(0, 1), (0, 1)])
    found = careful(oracle, z, 1, 1e-7)
    assert -1.0001e8 < found.gradient[0] < -1e7
    assert abs(found.gradient[1] - 1) <= found.error(1) < 1e-5


def test_a_tiny_box():
    oracle, z = prepared(lambda x: (1e12 * x[0]) ** 2, [1e-12], [(0.5e-12, 1.5e-12)])
    assert careful(oracle, z, 1).gradient[0] == pytest.approx(2e12, rel=1e-9)


def test_equalities_over_variables_of_very_different_sizes():
    scales = np.array([1e7, 1.0, 1e3])
    row = LinearConstraint([1 / scales], 3, 3)
    oracle, z = prepared(lambda x: 1e3 * TRUTH[0](x / scales), scales, constraints=row)
    normal = 1 / scales / np.linalg.norm(1 / scales)
    truth = 1e3 * TRUTH[1](z / scales) / scales
    found = careful(oracle, z, 1)
    assert np.linalg.norm(found.gradient - truth + normal * (normal @ truth)) <= found.error(1) < 1e-8


def test_probes_that_fail_at_random_are_replaced():
    rng = np.random.default_rng(0)
    oracle, z = prepared(lambda x: np.nan if rng.random() < 0.2 else TRUTH[0](x), np.zeros(3))
    for _ in range(10):
        found = careful(oracle, z, 1)
        assert np.linalg.norm(found.gradient - TRUTH[1](z)) <= found.error(1) < 1e-7


def test_cheap_differences_cost_one_call_for_each_variable():
    oracle, z = prepared(lambda x: np.cos(x).sum(), np.ones(40))
    oracle.derivatives(z, 2)
    oracle.value(z + 0.1)
    before = oracle.counts.nfev
    oracle.derivatives(z + 0.1, 2)
    assert oracle.counts.nfev - before == 40
