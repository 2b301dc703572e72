"""The KKT system of a face predicts how a solution moves with its data, however the Hessian is stored."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space

from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Quadratics
from iarqp_con.operators import SymmetricOperator
from iarqp_con.subproblems.geometry.kkt import KKT, ActiveSet
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals

STORES = {
    "dense": np.asarray,
    "sparse": sp.csr_array,
    "products": lambda matrix: SymmetricOperator(len(matrix), lambda vector: matrix @ vector),
}


@pytest.mark.parametrize("store", STORES)
def test_many_right_hand_sides_with_dependent_rows_and_moving_bounds(store):
    rng = np.random.default_rng(0)
    factor, rows = rng.standard_normal((8, 8)), rng.standard_normal((2, 8))
    hessian = factor @ factor.T - 50 * rows.T @ rows  # convex only on the face
    rows, free = np.vstack([rows, rows.sum(axis=0)]), np.arange(8) > 1
    force, some = rng.standard_normal((2, 8, 3))
    moves, change = some * ~free[:, None], rows @ some
    system = KKT(STORES[store](hessian), rows, free, 2.0 ** rng.integers(-2, 3, 8), 8)
    d, y = system.solve(force, change, moves)
    basis = null_space(np.vstack([rows, np.eye(8)[~free]]))
    expected = some + basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ (force - hessian @ some))
    assert d == pytest.approx(expected, abs=1e-8)
    assert (hessian @ d + rows.T @ y)[free] == pytest.approx(force[free], abs=1e-6)
    assert system.solve(force[:, 0], change[:, 0], moves[:, 0])[0] == pytest.approx(d[:, 0], abs=1e-8)


def test_a_hessian_that_is_singular_on_the_face_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        KKT(np.diag([1.0, 0.0]), np.array([[1.0, 0.0]]), np.ones(2, bool), np.ones(2), 2)


def projection(target, radius=1.0, centre=0.0):
    return centre + radius * (target - centre) / np.linalg.norm(target - centre)


@pytest.mark.parametrize("as_cone", [False, True])
def test_the_projection_onto_a_ball_moves_as_its_closed_form_does(as_cone):
    target, free = np.array([2.0, -1.0, 2.0]), ConvexSet.box(np.full(3, -np.inf), np.full(3, np.inf))
    x, parts = projection(target), (3, free.lower, free.upper, free.rows, free.row_lower, free.row_upper)
    if as_cone:
        ball = ConvexSet(*parts, cones=(Cones(ConeKind.SECOND_ORDER, 4, np.eye(4, 3, -1), np.eye(4)[0]),))
        duals = Duals(np.empty(0), (2 * np.append(1.0, -x),))
    else:
        block = Quadratics(np.eye(3), np.zeros(3), np.zeros(3, int), np.zeros((1, 3)), np.ones(1))
        ball, duals = ConvexSet(*parts, curved=(block,)), Duals(np.ones(1))
    active = ActiveSet.at(Point(ball, x), x - target, duals)
    system, v, h = active.system(np.eye(3), np.ones(3)), np.array([0.3, 0.5, -0.4]), 1e-6
    assert system.solve(v)[0] == pytest.approx((projection(target + h * v) - x) / h, abs=1e-5)
    shift = (np.empty(0), [np.append(0.7, -v)]) if as_cone else (np.array([1.4]),)
    moved = projection(target, 1 + 0.7 * h, h * v * as_cone)
    assert system.solve(*active.shifted(*shift))[0] == pytest.approx((moved - x) / h, abs=1e-5)
