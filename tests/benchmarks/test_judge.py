"""The benchmark's judge, against closed forms and a conic solver."""

import cvxpy as cp
import numpy as np
import pytest

from harness.judge import face_curvature, is_outside, judge, phi_bound, violation
from harness.meter import Meter
from harness.problem import Polyhedron, Problem
from harness.profiles import factors
from harness.projection import project
from harness.tables import ratio

SQUARE = Polyhedron.box(-np.ones(2), np.ones(2))


def simplex(size):
    return Polyhedron(np.zeros(size), np.full(size, np.inf), np.ones((1, size)), np.ones(1), np.ones(1))


def quadratic(region, hessian):
    hessian, start = np.array(hessian, dtype=float), np.zeros(len(hessian))
    pattern = np.tril_indices(start.size)
    return Problem(region, start, lambda x: x @ hessian @ x / 2, hessian.dot, lambda x: hessian, pattern)


@pytest.mark.parametrize("seed", range(20))
def test_phi_bound_is_valid_and_tight(seed):
    rng = np.random.default_rng(seed)
    x, gradient, rows = rng.normal(size=5), rng.normal(size=5), rng.normal(size=(6, 5))
    slacks = rng.choice([0.0, 0.01, 0.3, 5.0], size=6)
    slacks[0] = 0.0
    row_lower = np.append(rows[0] @ x, np.full(5, -np.inf))
    region = Polyhedron(
        x - rng.choice([0.0, 0.2, np.inf], size=5), x + 0.5, rows, row_lower, rows @ x + slacks
    )
    step = cp.Variable(5, bounds=[region.lower - x, region.upper - x])
    constraints = [rows @ step <= slacks, rows[0] @ step == 0, cp.norm(step) <= 1]
    truth = cp.Problem(cp.Maximize(-gradient @ step), constraints).solve(solver="CLARABEL")
    assert truth - 1e-7 <= phi_bound(region, x, gradient) <= 1.01 * truth + 1e-7


def test_phi_bound_sees_a_small_slope_beside_a_huge_one():
    assert phi_bound(SQUARE, np.array([1.0, 0.0]), np.array([-1e9, 1e-3])) == pytest.approx(1e-3, rel=1e-2)


def test_a_row_that_repeats_an_equality_hides_no_slope():
    rows = np.array([[0.1, 0.7, 0.3], [0.1, 0.7, 0.3]])
    region = Polyhedron(np.full(3, -np.inf), np.full(3, np.inf), rows, np.array([0, -np.inf]), np.zeros(2))
    gradient = np.array([7.0, -1.0, 0.0])
    for sign in (1, -1):
        assert phi_bound(region, np.zeros(3), sign * gradient) == pytest.approx(np.sqrt(50))


def test_verdicts_on_a_saddle_a_minimiser_and_other_points():
    problem = quadratic(SQUARE, [[1, 0], [0, -1]])
    verdicts = [judge(problem, np.array(x, dtype=float), 1.0) for x in ([0, 0], [0, 1], [0.1, 1], [0, 1.01])]
    assert [verdict.solved for verdict in verdicts] == [True, True, False, False]
    assert [verdict.saddle for verdict in verdicts] == [True, False, False, False]
    assert not judge(problem, np.array([np.nan, 0.0]), 1.0).solved


def test_curvature_off_the_face_does_not_count():
    centre = np.full(2, 0.5)
    assert face_curvature(simplex(2), centre, np.array([[0.0, -1.0], [-1.0, 0.0]])) == pytest.approx(1)
    assert face_curvature(simplex(2), centre, np.array([[0.0, 1.0], [1.0, 0.0]])) == pytest.approx(-1)


def test_violation_is_relative_to_the_terms():
    region = Polyhedron(np.zeros(2), np.full(2, np.inf), np.array([[1.0, -1.0]]), np.zeros(1), np.zeros(1))
    assert violation(region, np.array([1e6 + 1, 1e6 - 1])) == pytest.approx(1e-6)
    assert violation(region, np.array([1e-3, 0.0])) == pytest.approx(1e-3)


def test_bounds_have_no_allowance_and_rows_a_small_one():
    assert is_outside(simplex(2), np.array([-1e-300, 1.0]))
    assert is_outside(simplex(2), np.array([0.5, 0.5 + 2e-9]))
    assert is_outside(simplex(2), np.array([0.5, np.nan]))
    assert not is_outside(simplex(2), np.array([0.5, 0.5 + 5e-10]))


def test_projection_onto_a_simplex():
    assert project(simplex(3), np.array([1.0, 0.6, -2.0])) == pytest.approx([0.7, 0.3, 0.0], abs=1e-14)


def test_projection_onto_an_empty_set_is_an_error():
    empty = Polyhedron(np.zeros(2), np.ones(2), np.ones((1, 2)), np.array([3.0]), np.array([np.inf]))
    with pytest.raises(RuntimeError, match="projected"):
        project(empty, np.zeros(2))


def test_meter_counts_calls_and_those_outside():
    with Meter(quadratic(SQUARE, np.eye(2))) as meter:
        assert meter.problem.fun(np.ones(2)) == 1
        meter.problem.fun(np.zeros(2))
        meter.problem.hess(np.full(2, 1.5))
    assert [meter.figures()[name] for name in ("nfev", "njev", "nhev", "outside")] == [2, 0, 1, 1]


def test_ratios_and_profiles_give_failures_no_credit():
    def runs(*calls):
        return {name: {"solved": n > 0, "nfev": abs(n)} for name, n in zip("abc", calls, strict=True)}

    first, second = runs(2, 32, -1), runs(4, 4, 9)
    assert ratio(first, second, "nfev") == pytest.approx(2)
    assert factors({"1": first, "2": second}, list("abc"), "nfev").tolist() == [[1, 8, np.inf], [2, 1, 1]]
