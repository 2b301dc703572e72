"""A set in other units is the same set."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import iarqp_con as iq
from iarqp_con.arrays import dense
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Quadratics
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.first_order import residual
from iarqp_con.subproblems.geometry.working_set import Duals


class SumOfExponentials:
    count = 1

    def values(self, z):
        return np.array([np.exp(z).sum() - 9])

    def terms(self, z):
        return np.array([np.exp(z).sum() + 9])

    def jacobian(self, z):
        return np.exp(z)[None, :]

    def hessian(self, z, weights):
        return np.diag(weights[0] * np.exp(z))


def mixed_set(kind, rng):
    rows = sp.csr_array(rng.standard_normal((3, 4)))
    ball = Quadratics(
        rng.standard_normal((4, 4)), np.zeros(4), np.zeros(4, int), np.zeros((1, 4)), np.ones(1)
    )
    cone = Cones(ConeKind.EXPONENTIAL, 3, 0.3 * rng.standard_normal((3, 4)), np.array([0.0, 1, 2]))
    extra = {"rows": {}, "curved": {"curved": (ball, SumOfExponentials())}, "cones": {"cones": (cone,)}}[kind]
    return ConvexSet(
        4, -np.ones(4), np.ones(4), rows, np.array([0, -np.inf, -1]), np.array([0.0, 1, 1]), **extra
    )


@pytest.mark.parametrize("kind", ["rows", "curved", "cones"])
def test_a_scaled_set_admits_the_same_points_and_maps_its_multipliers(kind):
    rng = np.random.default_rng(0)
    whole, d = Feasibility(mixed_set(kind, rng)), 2.0 ** rng.integers(-30, 30, 4)
    points = [whole.project(3 * rng.standard_normal(4)) for _ in range(5)]
    part, verdicts = whole.scaled(d), set()
    for z in points:
        for moved in (z, z * (1 + 1e-15), z * (1 + 1e-13), z * (1 - 1e-9), z + 1e-9):
            assert part.contains(moved / d) == whole.contains(moved)
            verdicts.add(whole.contains(moved))
    assert verdicts == {True, False}

    z, gradient = points[0], rng.standard_normal(4)
    duals = Duals(rng.random(len(whole.tight)), tuple(cone.axis() for cone in whole.set.cones))
    converted = part.converted(duals, whole)
    left = residual(whole.point(z), gradient, duals).vector
    assert residual(part.point(z / d), gradient * d, converted).vector / d == pytest.approx(left)
    mine, theirs = whole.working.restore(duals, -left), part.working.restore(converted, -left * d)
    assert (mine.rows == theirs.rows).all() and (mine.bounds == theirs.bounds).all()
    if kind == "curved":
        bend = dense(part.set.curved_hessian(z / d, np.ones(2))) / np.outer(d, d)
        assert bend == pytest.approx(dense(whole.set.curved_hessian(z, np.ones(2))))


@pytest.mark.parametrize(("maxiter", "first"), [(0, [1.5, -1e4, 1e4]), (50, [1, 1, 1])])
def test_a_start_is_not_thrown_by_uneven_units(maxiter, first):
    """The nearest point keeps the first variable, and moves the tiny ones ten thousand times their size."""
    units, seen = np.array([1, 1e-9, 1e-9]), []

    def fun(x):
        seen.append(x / units)
        return np.sum((x / units - 1) ** 2)

    rows = LinearConstraint(np.array([[1, 1, 1], [-1, 1, 1.0001]]) / units, [3, 1.0001], [3, 1.0001])
    result = iq.minimize(fun, [1.5, 1e-9, 1e-9], constraints=rows, maxiter=maxiter)
    assert result.distance == pytest.approx(1e-5 * 2**0.5, rel=1e-3)
    assert seen[0] == pytest.approx(first, rel=0.5)


def test_a_set_that_is_met_only_at_infinity_is_never_entered():
    x = cp.Variable(2)
    constraints = [cp.PowCone3D(x[0], x[1], 1.0, 0.5), x[0] >= 1, x[1] <= 0]
    assert not iq.solve(constraints, objective=pytest.fail, variables=x).success


def test_a_reciprocal_of_a_tiny_variable():
    x, y = cp.Variable(), cp.Variable()
    result = iq.solve(cp.Problem(cp.Minimize(y), [cp.inv_pos(x) <= y, x <= 1e-11]))
    assert result.success and result.fun == pytest.approx(1e11, rel=1e-9)
