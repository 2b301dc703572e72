"""New values of the parameters give the model that those numbers would, with nothing compiled again."""

import copy
import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest
from cvxpy_cases import ACCURATE, assert_same_duals, solve_set

import iarqp_con as iq
from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

# x; a positive scalar; a vector; a matrix. Each set holds the origin, or a point beside it.
SETS = {
    "radius": lambda x, r, c, a: [cp.norm(x) <= r, cp.sum(x) == 0],
    "ellipsoid": lambda x, r, c, a: [cp.norm(a @ x - c) <= r],
    "squared radius": lambda x, r, c, a: [cp.sum_squares(x - c) <= r**2],
    "cone": lambda x, r, c, a: [cp.norm(a @ x) <= c @ x + cp.sqrt(r)],
    "box": lambda x, r, c, a: [cp.abs(x - c) <= r, x >= -1],
    "rows": lambda x, r, c, a: [a @ x <= r * r, c @ x == 0],
    "weighted norms": lambda x, r, c, a: [r * cp.norm1(x) + cp.norm(x - c) <= 1 + r],
    "reciprocal": lambda x, r, c, a: [cp.inv_pos(r - x[2]) <= 2 + x[1]],
    "weighted shift, not DPP": lambda x, r, c, a: [r * cp.norm1(x - c) <= 1],
    "denominator, not DPP": lambda x, r, c, a: [cp.quad_over_lin(x, r) <= 1],
    "exponential": lambda x, r, c, a: [cp.exp(x[0]) <= 1 + r, cp.log_sum_exp(a @ x) <= 1.2],
    "semidefinite": lambda x, r, c, a: [cp.diag(x) + a + a.T << (8 + r) * np.eye(3)],
    "complex": lambda x, r, c, a: [(c + 1j * a[0]) @ x == 0, cp.norm(x + 1j * c) <= 2 * r],
}


def numbers(seed):
    """With some zeros, which change the pattern."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(3, 3)) * (rng.random((3, 3)) < 0.7) + np.eye(3)
    return rng.uniform(0.5, 1.5), 0.1 * rng.normal(size=3) * [1, 1, seed % 2], matrix


def counted(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(name) or method(*args))
    return calls


@pytest.mark.parametrize("name", SETS)
def test_a_refreshed_set_has_the_projection_and_duals_of_cvxpy(name, monkeypatch):
    x, target = cp.Variable(3), np.array([3.0, -2.0, 9.0])
    parameters = cp.Parameter(nonneg=True, value=1), cp.Parameter(3, value=[0, 0, 0]), cp.Parameter((3, 3))
    parameters[2].value = np.eye(3)
    constraints = SETS[name](x, *parameters)
    translation = translate_cvxpy(constraints)
    reductions = counted(monkeypatch, cp.reductions.Dcp2Cone, "apply")
    for seed in range(3):
        for parameter, value in zip(parameters, numbers(seed), strict=True):
            parameter.value = value
        reductions.clear()
        translation = translation.refresh()
        assert bool(reductions) == name.endswith("not DPP")
        y = cp.Variable(3)
        stated = SETS[name](y, *map(cp.Constant, numbers(seed)))
        cp.Problem(cp.Minimize(cp.sum_squares(y - target) / 2), stated).solve(**ACCURATE)
        _, z, multipliers = solve_set(translation.set, lambda x: cp.sum_squares(x - target) / 2)
        translation.write_back(z, multipliers)
        np.testing.assert_allclose(x.value, y.value, atol=1e-4)
        assert_same_duals([one.dual_value for one in constraints], [one.dual_value for one in stated], 2e-3)
        plain = translate_cvxpy(stated).set
        assert translation.set.size <= plain.size and len(translation.set.cones) == len(plain.cones)


def test_a_radius_may_become_zero_infinite_or_negative():
    x, radius = cp.Variable(2), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 4])), [cp.norm(x) <= radius])
    for radius.value, least in (1, 16), (0, 25), (np.inf, 0), (-1, np.inf), (-np.inf, np.inf), (2, 9):
        assert problem.solve(method="iarqp") == pytest.approx(least, abs=1e-6)


def test_the_set_is_the_same_object_while_its_numbers_are():
    x, z = cp.Variable(2, pos=True, value=[1, 2]), cp.Variable()
    gain, cap = cp.Parameter(value=2.0), cp.Parameter(value=3.0)
    for more in [], [x[0] * x[1] >= 1], [z == x[0] * x[1]]:
        gain.value, cap.value = 2.0, 3.0
        first = translate_cvxpy(cp.Problem(cp.Minimize(gain * x[0] + z), [x <= cp.abs(cap), *more]))
        gain.value, cap.value, x.value = 5.0, -3.0, x.value / 2
        second = first.refresh()
        assert second.set is first.set and np.array_equal(second.start[:2], x.value)
        point = np.array([1.0, 1.0, 0.0])
        assert second.own.value(point) - first.own.value(point) == pytest.approx(3)
        cap.value = 4.0
        assert second.refresh().set.upper[0] == 4 and first.set.upper[0] == 3


def test_values_that_make_the_set_nonconvex_are_refused_and_forgotten():
    x, weight = cp.Variable(2), cp.Parameter(value=1.0)
    translation = translate_cvxpy([x[0] ** 2 + weight * x[1] ** 2 <= 1])
    weight.value = -1.0
    with pytest.raises(iq.ModelError, match="cannot be proved convex"):
        translation.refresh()
    weight.value = 4.0
    assert translation.refresh().set.curved_values(np.array([0.0, 0.5])) == pytest.approx([0])


def test_a_new_structure_gives_none():
    x, exponent = cp.Variable(), cp.Parameter(value=2.0)
    constraints = [x <= 1]
    listed, problem = translate_cvxpy(constraints), translate_cvxpy(cp.Problem(cp.Minimize(x**exponent)))
    assert listed.refresh() is not None and problem.refresh() is not None
    constraints[0], exponent.value = x <= 2, 0.5
    assert listed.refresh() is None and problem.refresh() is None


def test_parameters_with_structure_and_in_a_cone_s_exponent():
    x, alpha = cp.Variable(3), cp.Parameter(value=0.5)
    gains, mirror = cp.Parameter((2, 2), diag=True), cp.Parameter((2, 2), symmetric=True)
    limits = [gains @ x[:2] <= mirror[1], cp.PowCone3D(x[0], x[1], x[2], alpha)]
    problem = cp.Problem(cp.Maximize(x[2]), limits)
    for k in (1, 2):
        gains.value, mirror.value, alpha.value = np.diag([k, 1.0]), np.array([[0, 4], [4, 3.0 * k]]), 0.3 * k
        assert problem.solve(method="iarqp") == pytest.approx(
            (4 / k) ** (0.3 * k) * (3 * k) ** (1 - 0.3 * k), 1e-5
        )


def test_a_deep_copy_is_a_model_of_its_own_and_a_result_keeps_no_problem():
    x, radius = cp.Variable(2), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 4])), [x >= 0, cp.norm(x) <= radius])
    with np.errstate(all="raise"):
        assert problem.solve(method="iarqp") == pytest.approx(16)
    other = copy.deepcopy(problem)
    other.parameters()[0].value = 2.0
    assert other.solve(method="iarqp") == pytest.approx(9)
    result, reference = iq.solve(problem), weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None and result.fun == pytest.approx(16)


def test_a_weight_that_was_zero_brings_its_term_back():
    x, weight, radius = cp.Variable(2), cp.Parameter(nonneg=True), cp.Parameter(value=10.0)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - [3, 4]) + weight * cp.norm1(x)), [cp.norm(x) <= radius]
    )
    for value in (0.0, 2.0, 0.0, 7.0):
        weight.value = value
        problem.solve(method="iarqp")
        assert x.value == pytest.approx(np.maximum(np.array([3, 4]) - value / 2, 0), abs=1e-5)
