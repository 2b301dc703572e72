"""Sets whose quadratics or cones have no room, and sets that only look so."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import ortho_group

import iarqp_con as iq

TURN = ortho_group.rvs(4, random_state=0)
P, Q, R, S = TURN
SLOPE = np.array([1.0, -2.0, 3.0, 0.5])
WIDE = np.array([[1.0, 2, 0, -1], [0, 1, 3, 1]])


def symmetric(x):
    return cp.bmat([[x[0], x[1], x[2]], [x[1], x[3], 0.3], [x[2], 0.3, 1]])


FLAT = {
    "ball of radius 0": (lambda x: [cp.sum_squares(x - P) <= 0], lambda x: [x == P]),
    "norm at most 0": (lambda x: [cp.norm(WIDE @ x - 1) <= 0], lambda x: [WIDE @ x == 1]),
    "ball and plane": (lambda x: [cp.norm(x) <= 1, P @ x >= 1], lambda x: [x == P]),
    "two balls": (lambda x: [cp.norm(x - Q) <= 1, cp.norm(x - Q - 3 * P) <= 2], lambda x: [x == Q + P]),
    "cylinder and bound": (lambda x: [cp.norm(x[:2]) <= 1, x[0] >= 1], lambda x: [x[:2] == [1, 0]]),
    "cylinder, plane and a ball with room": (
        lambda x: [cp.norm(TURN[:2] @ x) <= 1, P @ x >= 1, cp.norm(x) <= 1.2],
        lambda x: [TURN[:2] @ x == [1, 0], cp.norm(x) <= 1.2],
    ),
    "paraboloid and plane": (lambda x: [cp.sum_squares(x[:2]) <= x[2], x[2] <= 0], lambda x: [x[:3] == 0]),
    "ray of a cone": (
        lambda x: [cp.norm(TURN[1:3] @ x) <= P @ x, P @ x <= Q @ x],
        lambda x: [R @ x == 0, P @ x == Q @ x, P @ x >= 0],
    ),
    "tip of a cone": (lambda x: [cp.norm(x[1:3]) <= x[0], 2 * x[0] <= x[1]], lambda x: [x[:3] == 0]),
    "zero on a diagonal": (
        lambda x: [symmetric(x) >> 0, x[0] == 0],
        lambda x: [x[:3] == 0, x[3] >= 0.09],
    ),
    "one face after another": (
        lambda x: [cp.norm(x[:2]) <= 1, x[0] >= 1, cp.norm(x[2:]) <= 1, x[2] >= 1 + x[1]],
        lambda x: [x == [1, 0, 1, 0]],
    ),
    "exponential and its tangent": (
        lambda x: [cp.exp(x[0]) <= x[1], x[1] <= 1 + x[0]],
        lambda x: [x[:2] == [0, 1]],
    ),
    "greatest entropy": (
        lambda x: [cp.sum(cp.entr(x)) >= np.log(4), cp.sum(x) == 1],
        lambda x: [x == 0.25],
    ),
    "power and its tangent": (
        lambda x: [cp.PowCone3D(x[0], x[1], 1.0, 0.3), 0.3 * x[0] + 0.7 * x[1] <= 1],
        lambda x: [x[:2] == 1],
    ),
    "edge of a power cone": (
        lambda x: [cp.PowCone3D(x[0], x[1], x[2], 0.3), x[0] <= 0],
        lambda x: [x[0] == 0, x[2] == 0, x[1] >= 0],
    ),
}


@pytest.mark.parametrize("start", [None, 2 * S - Q], ids=["no start", "far start"])
@pytest.mark.parametrize("name", FLAT)
def test_a_set_without_room_solves_as_its_plain_description_does(name, start):
    curved, plain = FLAT[name]
    x, y = cp.Variable(4, value=start), cp.Variable(4)
    result = iq.solve(cp.Problem(cp.Minimize(cp.sum_squares(x + SLOPE)), curved(x)))
    best = cp.Problem(cp.Minimize(cp.sum_squares(y + SLOPE)), plain(y)).solve(cp.CLARABEL)
    assert (result.status, result.certified_order) == ("converged", 2), result.message
    assert result.fun == pytest.approx(best, abs=1e-6)
    assert x.value == pytest.approx(y.value, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_an_ellipsoid_that_touches_a_plane_far_from_the_origin(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    radius = 10.0 ** (3 * (seed % 3 - 1))
    centre, shape = 1e3 * radius * rng.standard_normal(4), rng.standard_normal((4, 4))
    constraints = [cp.norm(shape @ (x - centre)) <= radius, P @ shape @ (x - centre) >= radius]
    result = iq.solve(cp.Problem(cp.Minimize(SLOPE @ x), constraints))
    assert result.success, result.message
    assert (x.value - centre) / radius == pytest.approx(np.linalg.solve(shape, P), abs=1e-7)


def test_values_alone_and_many_other_variables_beside_a_cone_without_room():
    def distance(point):
        assert point[0] == 1 and abs(point[1]) <= 1e-9
        return np.sum((point - 2) ** 2)

    x, rest = cp.Variable(3), cp.Variable(2000)
    constraints = [cp.norm(x[:2]) <= 1, x[0] >= 1]
    assert iq.solve(constraints, objective=distance, variables=x).x == pytest.approx([1, 0, 2], abs=1e-5)
    result = iq.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 2) + cp.sum_squares(rest - 1)), constraints))
    assert (result.status, result.fun) == ("converged", pytest.approx(5))


@pytest.mark.parametrize("nullity", [1, 2, 3])
def test_a_matrix_with_given_null_vectors(nullity):
    weights = np.random.default_rng(nullity).standard_normal((4, 4))
    weights += weights.T
    matrix, rest = cp.Variable((4, 4), symmetric=True), TURN[nullity:]
    constraints = [matrix >> 0, cp.trace(matrix) == 1, *(v @ matrix @ v == 0 for v in TURN[:nullity])]
    result = iq.solve(cp.Problem(cp.Minimize(cp.trace(weights @ matrix)), constraints))
    assert result.status == "converged", result.message
    assert result.fun == pytest.approx(np.linalg.eigvalsh(rest @ weights @ rest.T)[0], abs=1e-9)


def test_the_duals_of_a_reduced_set_meet_the_optimality_conditions():
    x = cp.Variable(3)
    cone, row, cap = cp.SOC(x[0], x[1:2]), 2 * x[0] <= x[1], x[2] <= 1
    assert iq.solve(cp.Problem(cp.Minimize(SLOPE[:2] @ x[:2] - 3 * x[2]), [cone, row, cap])).success
    head, tail = (float(np.ravel(part)[0]) for part in cone.dual_value)
    assert abs(tail) <= head + 1e-4 and row.dual_value >= 0
    assert SLOPE[:2] + row.dual_value * np.array([2, -1]) == pytest.approx([head, tail])
    assert cap.dual_value == pytest.approx(3)


def among_cones(x, is_conic):
    """A constraint that is never active, and sends the set down the conic path."""
    return [cp.norm(x[1:]) <= x[0] + 50] if is_conic else []


@pytest.mark.parametrize("is_conic", [False, True])
@pytest.mark.parametrize(("radius", "centre"), [(1e-9, 0 * P), (1e-9, P), (1e-6, P), (1e-13, 0 * P)])
def test_a_small_ball_is_not_taken_for_a_point(radius, centre, is_conic):
    x = cp.Variable(4)
    constraints = [cp.norm(x - centre) <= radius, *among_cones(x, is_conic)]
    result = iq.solve(cp.Problem(cp.Minimize(Q @ (x - centre) / radius), constraints), tol=1e-4)
    assert result.success, result.message
    assert result.fun == pytest.approx(-1, abs=1e-4)
    assert np.linalg.norm(x.value - centre) <= radius


@pytest.mark.parametrize("is_conic", [False, True])
@pytest.mark.parametrize("width", [1e-6, 1e-9, 1e-11])
def test_a_thin_lens_is_not_taken_for_a_point(width, is_conic):
    x, other = cp.Variable(4), (2 - width) * P
    rim = (width - width**2 / 4) ** 0.5
    constraints = [cp.norm(x) <= 1, cp.norm(x - other) <= 1, *among_cones(x, is_conic)]
    result = iq.solve(cp.Problem(cp.Minimize(Q @ x), constraints))
    assert result.success, result.message
    assert result.fun == pytest.approx(-rim, abs=1e-6)
    assert result.fun + rim <= result.certificate[0].upper + 1e-9
    assert max(np.linalg.norm(x.value), np.linalg.norm(x.value - other)) <= 1


@pytest.mark.parametrize("gap", [1e-3, 1e-7, 1e-11])
def test_balls_that_just_miss_each_other_are_an_empty_set(gap):
    x = cp.Variable(4)
    constraints = [cp.norm(x) <= 1, cp.norm(x - (2 + gap) * P) <= 1]
    assert iq.solve(cp.Problem(cp.Minimize(Q @ x), constraints)).status == "infeasible"
