"""The check itself: it takes true evidence in any scale, and turns down evidence that is only nearly true."""

from dataclasses import replace

import numpy as np
import pytest

from iarqp_con.cones import ConeKind, Cones, pack
from iarqp_con.convex_set import ConvexSet, Multipliers, Quadratics
from iarqp_con.running.verdict import holds_as_written, is_inside, proves_empty, recedes

INF = np.inf


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def polyhedron(rows, low, high, lower=-INF, upper=INF):
    rows = np.array(rows, float)
    m, n = rows.shape
    return ConvexSet(n, np.full(n, lower), np.full(n, upper), rows, np.full(m, low), np.full(m, high))


def free(n, **parts):
    return replace(ConvexSet.box(np.full(n, -INF), np.full(n, INF)), **parts)


def cone_of(kind, size=3):
    exponents = np.array([[0.25, 0.75]]) if kind is ConeKind.POWER else None
    return Cones(kind, size, np.eye(size), np.zeros(size), exponents)


def ray(rows=(), curved=(), cones=()):
    return Multipliers(
        np.empty(0), np.array(rows, float), np.array(curved, float), tuple(map(np.array, cones))
    )


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_row_is_judged_in_its_own_scale(scale):
    row = polyhedron([[scale, scale, 0]], -INF, scale, lower=0.0)
    assert is_inside(row, np.array([0.5, 0.5 + 1e-12, 1e15]))
    for outside in ([0.5, 0.5 + 1e-7, 1e15], [-1e-300, 0, 0], [np.nan, 0, 0], [0, 0, INF]):
        assert not is_inside(row, np.array(outside))


@pytest.mark.parametrize(
    ("kind", "inside", "outside"),
    [
        (ConeKind.SECOND_ORDER, [5e200, 3e200, 4e200], [5e-200, 3e-200, 4.001e-200]),
        (ConeKind.EXPONENTIAL, [np.log(1e12), 1, 1e12], [38, 1, 1e12]),
        (ConeKind.EXPONENTIAL, [-32.3, 1, 1e-14], [-32, 1, 1e-14]),
        (ConeKind.EXPONENTIAL, [-1, 0, 0], [1e-9, 0, 1]),
        (ConeKind.POWER, [1e-36, 1e12, -1], [0, 1e30, 1]),
        (ConeKind.SEMIDEFINITE, pack(np.ones((2, 2))), pack(np.array([[1, 1.0001], [1.0001, 1]]))),
    ],
)
def test_a_cone_is_judged_entry_by_entry(kind, inside, outside):
    cone = free(3, cones=(cone_of(kind),))
    assert is_inside(cone, np.array(inside, float)) and not is_inside(cone, np.array(outside, float))


def test_the_users_own_expressions():
    def sides(x):
        return np.array([np.exp(-x[0]), x[1] - x[2], -np.sqrt(x[3])]), np.array([1e-14, 0, 0])

    assert holds_as_written(sides, np.array([33, 1e9 + 1e-6, 1e9, -1e-20]))
    for outside in ([32, 0, 0, 0], [33, 1.001, 1, 0], [33, 0, 0, -1e-3]):
        assert not holds_as_written(sides, np.array(outside, float))


def test_a_ray_of_rows():
    origin, y = np.zeros(2), ray([-1, 1])
    assert proves_empty(polyhedron([[1, -1], [1, -1]], [1, -INF], [INF, 0]), y, origin)
    assert not proves_empty(polyhedron([[1, -1], [1, -1]], [1, -INF], [INF, 0]), ray([1, -1]), origin)
    assert not proves_empty(polyhedron([[1, -1], [1, -1]], [1, -INF], [INF, 1]), y, origin)
    wedge = [[1, -1], [1, -1 - 1e-12]], [1, -INF], [INF, 0]  # it opens 1e12 away
    assert not proves_empty(polyhedron(*wedge), y, origin)
    assert proves_empty(polyhedron(*wedge, upper=1e9), y, origin)
    for useless in ([0, 0], [np.nan, 1], [-INF, INF]):
        assert not proves_empty(polyhedron(*wedge, upper=1e9), ray(useless), origin)


def test_a_ray_with_a_ball():
    ball = Quadratics(np.eye(2), np.zeros(2), np.zeros(2, int), np.zeros((1, 2)), np.ones(1))
    apart, meeting = (replace(polyhedron([[1, 1]], low, INF), curved=(ball,)) for low in (1.5, 1.4))
    at = np.full(2, 0.7)
    assert proves_empty(apart, ray([-1.4], [1]), at)
    assert not proves_empty(apart, ray([-1.3], [1]), at) and not proves_empty(meeting, ray([-1.4], [1]), at)


@pytest.mark.parametrize("kind", ConeKind)
def test_no_multipliers_prove_a_point_of_a_cone_empty(kind):
    """And of random ones, some do prove it for a point outside."""
    rng, cone = np.random.default_rng(0), cone_of(kind)

    def proofs(z):
        fixed = replace(ConvexSet.box(z, z), cones=(cone,))
        return sum(proves_empty(fixed, ray(cones=[dual]), z) for dual in rng.standard_normal((60, 3)))

    for z in rng.standard_normal((12, 3)):
        edge = z - cone.depth(z) * cone.axis()
        assert proofs(edge + 1e-9 * cone.axis()) == 0
    assert proofs(-cone.axis()) > 0


def test_directions_of_recession():
    origin, diagonal = np.zeros(2), np.ones(2)
    assert recedes(polyhedron([[0.1 * 3, -0.3]], -1, 1, lower=0.0), origin, diagonal)
    assert not recedes(polyhedron([[1 + 1e-12, -1]], -1, 1), origin, diagonal)
    assert not recedes(polyhedron([[1, -1]], -1, 1, upper=1e300), origin, diagonal)
    assert not recedes(free(2), origin, origin)
    bowl = Quadratics(np.eye(1, 2), np.zeros(1), np.zeros(1, int), np.array([[0, -1.0]]), np.zeros(1))
    assert recedes(free(2, curved=(bowl,)), origin, np.array([0, 1.0]))
    assert not recedes(free(2, curved=(bowl,)), origin, np.array([1e-9, 1]))
    cone = free(3, cones=(cone_of(ConeKind.SECOND_ORDER),))
    assert recedes(cone, np.zeros(3), np.array([5.0, 3, 4]))
    assert not recedes(cone, np.zeros(3), np.array([5, 3, 4 + 1e-9]))
