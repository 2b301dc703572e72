"""One ``Feasibility`` serves many solves, and a small set needs no general solver."""

import cvxpy as cp
import numpy as np
import pytest

from iarqp_con.convex_set import ConvexSet, Quadratics
from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy
from iarqp_con.subproblems.geometry import conic_move, interior, projection
from iarqp_con.subproblems.geometry.feasibility import Feasibility

INF = np.full(3, np.inf)
BALL = Quadratics(np.eye(3), np.zeros(3), np.zeros(3, int), np.zeros((1, 3)), np.ones(1))
SMALL_SETS = {
    "box": (ConvexSet.box(np.zeros(3), np.ones(3)), [1, 0, 1]),
    "simplex": (ConvexSet(3, np.zeros(3), INF, np.ones((1, 3)), np.ones(1), np.ones(1)), [0, 0, 1]),
    "ball": (ConvexSet(3, -INF, INF, np.empty((0, 3)), INF[:0], INF[:0], (BALL,)), np.array([2, -3, 6]) / 7),
}


@pytest.mark.parametrize("name", SMALL_SETS)
def test_a_small_set_needs_neither_highs_nor_clarabel(name, monkeypatch):
    monkeypatch.setattr(interior, "solve_lp", pytest.fail)
    monkeypatch.setattr(conic_move, "solve_cone_programme", pytest.fail)
    (convex_set, nearest), x = SMALL_SETS[name], np.array([2.0, -3, 6])
    feasibility = Feasibility(convex_set, may_project=True)
    point, distance = feasibility.start(x)
    assert point.z == pytest.approx(nearest) and distance == pytest.approx(np.linalg.norm(x - nearest))
    along = np.array([1e-3, -1e-3, 0])
    for inner in (feasibility.interior(), feasibility.inside_near(point.z, np.ones(3))):
        assert feasibility.contains(inner + along) and feasibility.contains(inner - along)
    assert len(feasibility.hull_normals()) == (name == "simplex")


def test_uneven_rows_alone_cost_no_second_projection(monkeypatch):
    calls, solve = [], projection.solve_qp
    monkeypatch.setattr(projection, "solve_qp", lambda *given: calls.append(1) or solve(*given))
    rows, limits = np.array([[1.0, 1e3, 0], [0, 1, 1]]), np.array([1001.0, 2])
    point, _ = Feasibility(ConvexSet(3, -INF, INF, rows, limits, limits)).start(np.array([2.0, 2, 0]))
    assert rows @ point.z == pytest.approx(limits) and len(calls) == 1


@pytest.mark.parametrize("stop", ["deadline", "interrupt"])
def test_a_phase_one_that_was_cut_short_is_run_again(stop, monkeypatch):
    """The cones touch at one point, which only a finished facial reduction finds."""
    x = cp.Variable(2)
    convex_set = translate_cvxpy([cp.exp(x[0]) <= x[1], x[1] <= 1 + x[0]], np.sum, x).set
    feasibility, far = Feasibility(convex_set, -np.inf if stop == "deadline" else np.inf), np.array([3.0, -2])

    def interrupt(*_):
        raise KeyboardInterrupt

    if stop == "deadline":
        feasibility.start(far)
    else:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(conic_move, "solve_cone_programme", interrupt)
            feasibility.start(far)
    feasibility.set_deadline(np.inf)
    assert feasibility.start(far).point.z[:2] == pytest.approx([0, 1], abs=1e-12)
    assert not feasibility.set.cones


def test_views_keep_the_deadline_of_their_set():
    feasibility = Feasibility(SMALL_SETS["simplex"][0])
    z = feasibility.start(np.zeros(3)).point.z
    views = feasibility.scaled(np.full(3, 4.0)), feasibility.within(z, 1.0)
    assert not any(view.is_late for view in views)
    feasibility.set_deadline(-np.inf)
    assert all(view.is_late for view in views)


def test_a_view_keeps_its_own_limits_when_it_is_scaled():
    feasibility, units = Feasibility(SMALL_SETS["simplex"][0]), np.array([4.0, 1, 0.5])
    z, vertex = feasibility.start(np.zeros(3)).point.z, np.array([1.0, 0, 0])
    for view in (feasibility.within(z, 0.1), feasibility.narrowed(np.zeros(3), np.full(3, 0.5))):
        scaled = view.scaled(units)
        assert scaled.contains(z / units) and not scaled.contains(vertex / units)
