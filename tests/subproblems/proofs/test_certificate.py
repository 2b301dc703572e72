"""Brackets against global values found by other means."""

import cvxpy as cp
import numpy as np
import pytest
from random_problems import KINDS, Polynomial, Region, random_region, run

import iarqp_con as iq

HORN = np.array([np.roll([1.0, -1, 1, 1, -1], k) for k in range(5)])


def stationary_slope(rng, region, x):
    """A gradient that makes x a first-order point, with many multipliers zero."""
    normals = [*np.eye(len(x))[x == region.upper], *-np.eye(len(x))[x == region.lower], *region.equalities]
    normals += [*region.rows[region.limits - region.rows @ x < 1e-12]]
    normals += [x - centre for centre, radius in region.balls if np.linalg.norm(x - centre) > radius - 1e-12]
    return -sum((rng.choice([0, 0, 0.05, 1]) * normal for normal in normals), np.zeros(len(x)))


def check_witness(region, objective, x, bracket):
    d = bracket.direction
    assert region.holds(x + d, slack=1e-14)
    assert np.linalg.norm(d) <= bracket.delta
    assert objective.decrement(x, d, bracket.order) == pytest.approx(bracket.lower, rel=1e-6, abs=1e-13)
    assert 0 <= bracket.lower <= bracket.upper


@pytest.mark.parametrize("seed", range(80))
def test_brackets_hold_the_global_value(seed):
    rng = np.random.default_rng(seed)
    n, kind = int(rng.integers(2, 5)), KINDS[seed % len(KINDS)]
    region, x = random_region(rng, n, kind)
    slope = stationary_slope(rng, region, x) if seed % 4 else rng.standard_normal(n)
    hessian = rng.standard_normal((n, n)) + rng.choice([0, 1, 2]) * np.eye(n)
    objective = Polynomial(slope, hessian, centre=x, region=region)
    result = run(region, objective.function(), x, iq.certify)
    x, (first, second) = result.x, result.certificate
    for bracket in (first, second):
        check_witness(region, objective, x, bracket)

    truth = region.first_measure(x, objective.at(x, 1))
    assert first.lower - 1e-7 <= truth <= first.upper + 1e-7
    assert first.upper - first.lower <= 1e-6 * (1 + truth)
    least, most = region.second_measure(x, objective.at(x, 1), objective.at(x, 2), second.delta)
    assert second.lower <= most and least <= second.upper
    assert second.proved or second.refuted or region.balls
    assert result.success == (first.proved and not second.refuted)


@pytest.mark.parametrize("seed", range(16))
def test_order_two_is_decided_at_degenerate_vertices_of_six_variables(seed):
    rng = np.random.default_rng(seed)
    rows = -np.abs(rng.standard_normal((12, 6))) + 0.6 * rng.random((12, 6))
    rows -= np.maximum(rows.sum(axis=1, keepdims=True) + 0.1, 0) / 6
    region = Region.of(6, rows=rows, limits=np.zeros(12))
    mix = np.abs(rng.standard_normal((12, 12))) * (rng.random((12, 12)) < 0.1)
    hessian = rows.T @ (mix + mix.T) @ rows  # copositive on the cone, and then dented for odd seeds
    hessian -= (seed % 2) * rng.uniform(0.01, 0.5) * np.eye(6)
    objective = Polynomial(np.zeros(6), hessian, region=region)
    second = run(region, objective.function(), np.zeros(6), iq.certify).certificate[1]
    check_witness(region, objective, np.zeros(6), second)
    assert second.proved or (second.refuted and seed % 2)
    assert region.second_measure(np.zeros(6), np.zeros(6), hessian, second.delta, nodes=20)[0] <= second.upper


def test_the_horn_matrix_is_proved_copositive():
    result = run(Region.of(5, 0, 1), Polynomial(np.zeros(5), 2 * HORN).function(), np.zeros(5), iq.certify)
    assert (result.status, result.certified_order) == ("converged", 2)


@pytest.mark.parametrize("depth", [3e-3, 0.1])
@pytest.mark.parametrize("where", range(5))
def test_a_dent_in_the_horn_matrix_is_found(where, depth):
    zero = np.roll([1.0, 2, 1, 0, 0], where) / 6**0.5  # the form vanishes here
    region = Region.of(5, 0, 1)
    objective = Polynomial(np.zeros(5), 2 * (HORN - depth * np.outer(zero, zero)), region=region)
    judged = run(region, objective.function(), np.zeros(5), iq.certify)
    assert judged.status == "not_optimal" and judged.certificate[1].refuted
    check_witness(region, objective, np.zeros(5), judged.certificate[1])
    assert run(region, objective.function(), np.zeros(5)).fun <= -depth


def test_a_witness_refutes_only_its_own_radius():
    """x − 2x² + 2x³ rises on [0, 1], though its quadratic Taylor polynomial at 0 falls to −1."""
    result = run(Region.of(1, 0, 1), Polynomial([1], [[-4]], [[[12]]]).function(), [0.0])
    assert (result.status, result.certified_order, result.nfev) == ("converged", 2, 1)
    assert result.certificate[1].delta <= 0.5


def test_a_ball_s_multiplier_is_not_used_twice():
    region, x = Region.of(2, balls=[(np.zeros(2), 1.0)]), np.array([1.0, 0])
    objective = Polynomial([-2, 0], np.diag([-6.0, -2]), centre=x)
    second = run(region, objective.function(), x, iq.certify).certificate[1]
    least, most = region.second_measure(x, objective.at(x, 1), objective.at(x, 2), second.delta)
    assert second.lower <= most and least <= second.upper


def test_another_solver_s_answer_is_measured_at_its_projection():
    region, objective = Region.of(2, 0, 1), Polynomial([1, -1], np.zeros((2, 2)))
    near = run(region, objective.function(), [-1e-8, 1 - 1e-9], iq.certify)
    assert (near.status, near.certified_order) == ("converged", 2)
    assert near.distance == pytest.approx(1e-8)
    objective.calls.clear()
    far = run(region, objective.function(), [-1e-3, 1], iq.certify)
    assert (far.status, far.success, objective.calls) == ("outside_set", False, [])


def test_certify_leaves_the_model_alone_and_maxiter_zero_judges_the_start():
    x = cp.Variable(2, value=np.array([5.0, 5.0 + 1e-8]))
    problem = cp.Problem(cp.Maximize(cp.sum_squares(x)), [x >= 0, cp.sum(x) <= 10])
    judged = iq.certify(problem)
    assert (judged.status, judged.certified_order) == ("not_optimal", 1)
    assert x.value.tolist() == [5.0, 5.0 + 1e-8]
    assert judged.certificate[1].lower == pytest.approx(1.0)
    assert "refuted" in str(judged)
    stopped = iq.solve(problem, maxiter=0)
    assert (stopped.success, stopped.nit, stopped.certificate[1].refuted) == (False, 0, True)


SETS = {
    "one-norm": lambda x: [cp.norm1(x) <= 1],
    "cone": lambda x: [cp.norm(x[1:]) <= x[0], x[0] <= 1],
    "semidefinite": lambda x: [cp.bmat([[1 + x[0], x[1]], [x[1], 1 - x[0]]]) >> 0, cp.abs(x[2]) <= 1],
    "exponential": lambda x: [cp.log_sum_exp(x) <= 1.5, x >= -1],
    "power": lambda x: [cp.pnorm(x, 2.5, approx=False) <= 1],
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", SETS)
def test_no_sampled_point_beats_a_bound_on_a_cone(name, seed):
    rng = np.random.default_rng(seed)
    objective, x = Polynomial.random(rng, 3, 2), cp.Variable(3, value=np.zeros(3))
    result = iq.solve(SETS[name](x), objective=objective.function(), variables=x)
    assert result.success, result.message
    assert result.certified_order == 2 or name in ("exponential", "power")
    y, target = cp.Variable(3), cp.Parameter(3)
    projection = cp.Problem(cp.Minimize(cp.sum_squares(y - target)), SETS[name](y))
    for bracket in result.certificate:
        for direction in rng.standard_normal((15, 3)):
            target.value = result.x + bracket.delta * direction / np.linalg.norm(direction)
            projection.solve(cp.CLARABEL)
            assert objective.decrement(result.x, y.value - result.x, bracket.order) <= bracket.upper + 1e-7


@pytest.mark.parametrize("seed", range(12))
def test_no_grid_point_beats_a_bound_of_order_three_or_four(seed):
    rng, order = np.random.default_rng(seed), 3 + seed % 2
    region = Region.of(2, [0, -1], 1, [1, 1], [0.5])
    low = [np.array([rng.choice([0, 0.1]), 0]), np.diag(rng.choice([0, 0.2, 1], 2))]
    third = rng.standard_normal((2,) * 3) * (seed % 4 != 1)
    objective = Polynomial(*low, third, rng.standard_normal((2,) * 4) + 2, region=region)
    bracket = run(region, objective.function(4), [0, 0], iq.certify, q=order).certificate[-1]
    check_witness(region, objective, np.zeros(2), bracket)
    taylor = Polynomial(*objective.tensors[:order])
    ring = np.column_stack([np.cos(np.arange(120) * np.pi / 60), np.sin(np.arange(120) * np.pi / 60)])
    grid = [d for share in (1, 0.7, 0.4, 0.1) for d in ring * share * bracket.delta if region.holds(d)]
    assert max(-taylor.at(d, 0) for d in grid) <= bracket.upper
    assert bracket.proved or bracket.refuted
