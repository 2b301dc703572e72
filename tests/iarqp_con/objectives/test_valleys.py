"""What an oracle says of a valley across the axes, and of variables that the values do not feel."""

import math

import numpy as np
import pytest

import iarqp_con as iq
from iarqp_con.convex_set import ConvexSet
from iarqp_con.derivatives import Curvature
from iarqp_con.objectives.assemble import build_oracle
from iarqp_con.objectives.combined import Combined
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.running.guard import guarded
from iarqp_con.subproblems.geometry.feasibility import Feasibility

U = np.linspace(0, 1, 40)


def oracle_of(objective, n):
    geometry = Feasibility(ConvexSet.box(np.full(n, -np.inf), np.full(n, np.inf)))
    return build_oracle(None, guarded(objective, np.geterr()), None, (n,), 1.0, geometry, rng=None)


def polynomial(degree, offset, size):
    """The design, the data, and the least cost, which comes from the centred fit."""
    y = np.polyval(np.ones(degree + 1), U) + 0.05 * np.random.default_rng(0).standard_normal(len(U))
    least = 0.5 * size**2 * np.sum((np.polyval(np.polyfit(U, y, degree), U) - y) ** 2)
    return np.vander(offset + U, degree + 1), size * y, least


def examined(oracle, z):
    with np.errstate(all="ignore"):
        oracle.value(z)
        return oracle.conclusive(z, oracle.derivatives(z, 2), 1, (1e-7,))


def newton_step(found):
    return -np.linalg.solve(found.root, np.linalg.solve(found.root.T, found.gradient))


@pytest.mark.parametrize("size", [1e-13, 1.0, 1e6, 1e17])
@pytest.mark.parametrize(("degree", "offset"), [(1, 1e3), (1, 1e9), (2, 2.5e4), (3, 66.0), (3, 1e3)])
def test_newtons_steps_from_the_root_of_a_differenced_jacobian_fit_a_polynomial(degree, offset, size):
    design, y, least = polynomial(degree, offset, size)
    oracle, z = oracle_of(iq.LeastSquares(lambda p: design @ p - y), degree + 1), np.ones(degree + 1)
    for _ in range(8):
        found = examined(oracle, z)
        z = z + newton_step(found)
    assert found.kind is Curvature.GAUSS_NEWTON and oracle.value(z) == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("form", ["residuals", "values", "gradient"])
@pytest.mark.parametrize(("degree", "offset"), [(1, 1e3), (1, 1e6), (2, 300.0), (3, 66.0)])
def test_on_the_floor_of_a_valley_the_measured_model_promises_what_is_left(degree, offset, form):
    design, y, least = polynomial(degree, offset, 1.0)
    norms = np.linalg.norm(design, axis=0)
    left, values, right = np.linalg.svd(design / norms, full_matrices=False)
    z = (y @ left[:, :-1] / values[:-1]) @ right[:-1] / norms

    def residuals(p):
        return design @ p - y

    def cost(p):
        return 0.5 * residuals(p) @ residuals(p)

    function = iq.Function(cost, (lambda p: residuals(p) @ design) if form == "gradient" else None)
    oracle = oracle_of(iq.LeastSquares(residuals) if form == "residuals" else function, len(z))
    size, lengths = oracle.value(z), cost(z) ** 0.5 / norms
    scale = Scale(2 ** np.round(np.log2(lengths)), lengths, size, size, lengths, 1.0, abs(z), size, 0, 1)
    with np.errstate(all="ignore"):
        oracle.use_lengths(scale, oracle.derivatives(z, 2))
        found = oracle.curvature(z, examined(oracle, z), lambda vector: vector)
    step = newton_step(found)
    assert found.kind is Curvature.MEASURED
    assert -0.5 * found.gradient @ step == pytest.approx(size - least, rel=0.2)
    assert found.blur(step) < 0.2 * (size - least)


@pytest.mark.parametrize("wrap", [iq.LeastSquares, lambda r: lambda p: r(p) @ r(p)])
def test_a_variable_that_its_own_size_does_not_move_is_flat(wrap):
    def residuals(p):
        return np.array([p[0] - 2, 3 + 1e-20 * p[2], max(0.0, p[3] - 50) ** 2])

    found = examined(oracle_of(wrap(residuals), 4), np.ones(4))
    assert {1, 3} <= set(found.flat) and 0 not in found.flat and found.gradient[3] == 0


def test_an_overflow_at_a_far_probe_is_only_a_failure():
    result = iq.least_squares(lambda p: [p[0] - 1, 2 + 0 * math.exp(p[1])], [0.0, 1.0])
    assert result.success and result.x == pytest.approx([1, 1])


def test_a_signed_sum_gives_values_in_a_batch():
    own, points = oracle_of(iq.Function(lambda x: x[0] if x[0] > 0 else math.nan), 2), np.eye(2)
    oracle = Combined(oracle_of(iq.Function(lambda x: x @ x + 1), 2), own, -1.0)
    assert oracle.values(points, 0.0) == pytest.approx([-3.0, math.nan], nan_ok=True)
    assert oracle.counts.nfev == 1
