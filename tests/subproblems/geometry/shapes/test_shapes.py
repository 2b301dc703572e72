"""Shapes are read off a set, and their projections, Jacobians and multipliers are right."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from shaped_sets import OTHERS, SETS

from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.first_order import residual, upper_bound
from iarqp_con.subproblems.geometry.shapes.recognise import recognise, shared_lengths

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@cache
def read(name):
    variable, constraints = (SETS | OTHERS)[name]()
    translation = translate_cvxpy(constraints, np.sum, variable)
    general = Feasibility(translation.set)
    return variable, constraints, translation, general, recognise(general.set)


def targets(n, *sizes):
    return [size * np.random.default_rng(index).standard_normal(n) for index, size in enumerate(sizes)]


@pytest.mark.parametrize("name", SETS)
def test_the_projection_is_cvxpys(name):
    variable, constraints, translation, general, found = read(name)
    (target,) = targets(general.set.n, 1.0)
    gap = cp.vec(variable - translation.to_user(target), order="C")
    cp.Problem(cp.Minimize(cp.sum_squares(gap)), constraints).solve(cp.CLARABEL)
    assert translation.to_user(found.product.project(target).x) == pytest.approx(variable.value, abs=2e-4)


@pytest.mark.parametrize("name", SETS)
def test_the_sets_own_constraints_admit_the_point_and_prove_it_nearest(name):
    *_, general, found = read(name)
    for target in targets(general.set.n, 0.0, 1e-2, 0.3, 1.0, 3.0, 30.0):
        exact = found.product.project(target)
        z = found.lift(found.product.inset(exact.x, 8e-15).project(exact.x), 8e-15)
        point, duals = general.point(z), found.duals(exact, 1.0)
        gradient, size = np.pad(exact.x - target, (0, len(z) - len(target))), 1 + np.linalg.norm(target)
        assert z[: len(target)] == pytest.approx(exact.x, abs=1e-10 * size)
        assert general.contains(z)
        assert (point.signed(duals.rows) == duals.rows).all()
        for cone, dual in zip(general.set.cones, duals.cones, strict=True):
            assert cone.depth(dual, dual=True).min() >= -1e-14 * size
        assert upper_bound(point, residual(point, gradient, duals)) <= 1e-9 * size**2


@pytest.mark.parametrize("name", SETS)
def test_the_jacobian_is_that_of_differences(name):
    *_, general, found = read(name)
    direction, *points = targets(general.set.n, 1.0, 0.02, 0.4, 2.0)
    for target in points:
        face = found.product.project(target).face()
        ahead, behind = (found.product.project(target + h * direction).x for h in (1e-6, -1e-6))
        assert face.up(face.jacobian(face.down(direction))) == pytest.approx(
            (ahead - behind) / 2e-6, abs=1e-6
        )


@pytest.mark.parametrize("name", SETS)
def test_shapes_survive_any_scaling_that_keeps_their_shared_lengths(name):
    convex_set = read(name)[2].set
    labels = shared_lengths(convex_set)
    lengths = 2.0 ** np.random.default_rng(0).integers(-3, 4, labels.max() + 1)[labels]
    assert recognise(Feasibility(convex_set.scaled(lengths)).set) is not None


@pytest.mark.parametrize("name", OTHERS)
def test_near_misses_are_not_taken_for_shapes(name):
    assert read(name)[-1] is None
