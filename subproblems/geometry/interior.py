"""Which constraints have room, and a point that uses it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, row_norms, scale_columns, scale_rows
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, widen
from iarqp_con.subproblems.backends.equilibration import column_units
from iarqp_con.subproblems.backends.linear import solve_lp
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import ConicView
from iarqp_con.tolerances import TINY_ROOT

UNEVEN = 1e-4  # an entry of a unit row below this calls for other units, or HiGHS may take it for zero
PULL = 1e-4  # toward the given point, relative to the depth's slope, so that the deepest point is finite
SHALLOW = 0.01  # a way that gains less depth than this, relative to its length, calls for a better one
DEEPER = 4.0  # which must be deeper by this factor


@dataclass(frozen=True)
class Room:
    """The bounds and rows that hold as equalities all over the set, and a way into the others."""

    bounds: Array
    rows: Array
    inward: Array


def find_room(point: Point, reach: float, deadline: float) -> Room | None:
    """Decides it on the tangent cone at a point that is within ``reach`` of the set, which needs no scale.

    The linear programme maximises Σ t_i, with 0 ≤ t_i ≤ 1, and with a direction that enters active
    constraint i at the rate t_i or more. On a cone each t_i comes out as 0 or 1.
    """
    size = point.set.size
    matrix = sp.vstack([sp.eye_array(size), sp.csr_array(point.matrix)], format="csr")
    lengths = np.maximum(row_norms(matrix), TINY_ROOT)
    sides = np.concatenate(point.sides())
    at_upper = (sides > 0) | (np.concatenate([point.set.upper - point.z, point.above]) <= reach * lengths)
    at_lower = (sides == -1) | (sides == 2)
    at_lower |= np.concatenate([point.z - point.set.lower, -point.below]) <= reach * lengths
    tight = at_upper & at_lower
    active = np.flatnonzero(at_upper ^ at_lower)
    if not len(active):
        return Room(tight[:size], tight[size:], np.zeros(size))
    matrix = scale_rows(matrix, np.where(at_upper, 1.0, -1.0) / lengths)
    units, faced = np.ones(size), matrix[np.flatnonzero(at_upper | at_lower)]
    if np.abs(faced.data[faced.data != 0]).min(initial=1.0) < UNEVEN:
        units = column_units(faced, np.zeros(faced.shape[0]), np.zeros(size))
        matrix = scale_columns(matrix, units)
        matrix = scale_rows(matrix, 1 / np.maximum(row_norms(matrix), TINY_ROOT))
    held = matrix[np.flatnonzero(tight)]
    is_rate = np.arange(size + len(active)) >= size
    bounds = np.where(is_rate, 0.0, -np.inf), np.where(is_rate, 1.0, np.inf)
    entering = sp.hstack([matrix[active], sp.eye_array(len(active))])
    held.resize((held.shape[0], len(is_rate)))
    found = solve_lp(-1.0 * is_rate, bounds, entering, np.zeros(len(active)), held, deadline)
    if found is None:
        return None
    tight[active] = found[size:] < 0.5
    return Room(tight[:size], tight[size:], found[:size] * units)


def deeper_way(point: Point, room: Room, way: Array, lengths: Array, deadline: float) -> Array | None:
    """A move within ``lengths`` that leads far deeper into the bounds and rows than ``way``, if there is one.

    The linear programme finds the centre of the largest ball, in those lengths, inside the rows' tangents.
    """
    size, tight = point.set.size, np.append(room.bounds, room.rows)
    matrix = scale_columns(sp.vstack([sp.eye_array(size), sp.csr_array(point.matrix)], format="csr"), lengths)
    norms = np.maximum(row_norms(matrix), TINY_ROOT)
    matrix = scale_rows(matrix, 1 / norms)
    gaps = np.concatenate([point.set.upper - point.z, point.above, point.z - point.set.lower, -point.below])
    gaps, normals = gaps / np.tile(norms, 2), sp.vstack([matrix, -matrix], format="csr")
    near = np.flatnonzero((gaps < abs(normals) @ np.ones(size)) & ~np.tile(tight, 2))
    gaps, normals, held = np.maximum(gaps[near], 0.0), normals[near], matrix[np.flatnonzero(tight)]
    depth = float((gaps - normals @ (way / lengths)).min(initial=np.inf))
    if depth >= SHALLOW:
        return None
    found = solve_lp(
        np.append(np.full(2 * size, PULL), -1.0),
        (np.zeros(2 * size + 1), np.ones(2 * size + 1)),
        widen(sp.hstack([normals, -normals], format="csr"), np.ones(len(near))),
        gaps,
        widen(sp.hstack([held, -held], format="csr"), np.zeros(held.shape[0])),
        deadline,
    )
    if found is None or found[-1] <= DEEPER * max(depth, 0.0):
        return None
    return (found[:size] - found[size:-1]) * lengths


def deepest_point(point: Point, room: Room, deadline: float) -> Array | None:
    """A point as far inside every cone and every row with room as it can be, up to the point's scale."""
    convex_set, z = ConicView(point.set).set, point.z
    size, linear = convex_set.size, point.linear
    matrix = sp.vstack([sp.eye_array(size), sp.csr_array(convex_set.rows)], format="csr")
    lower = np.concatenate([convex_set.lower, convex_set.row_lower])
    upper = np.concatenate([convex_set.upper, convex_set.row_upper])
    share = np.minimum(1.0, (upper - lower) / point.scale) * ~np.append(room.bounds, room.rows[:linear])
    equal = lower == upper
    tops, bottoms = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower) & ~equal)
    lifted = ConvexSet(
        size + 1,
        np.full(size + 1, -np.inf),
        np.append(np.full(size, np.inf), point.scale),
        sp.vstack([widen(matrix[tops], share[tops]), widen(-matrix[bottoms], share[bottoms])], format="csr"),
        np.concatenate([np.where(equal, lower, -np.inf)[tops], np.full(len(bottoms), -np.inf)]),
        np.concatenate([upper[tops], -lower[bottoms]]),
        cones=tuple(replace(cone, matrix=widen(cone.matrix, -cone.axis())) for cone in convex_set.cones),
    )
    pull = sp.diags_array(np.append(np.full(size, PULL / point.scale / size), 0.0))
    answer = solve_conic(lifted, np.append(z, 0.0), np.append(0 * z, -1.0), pull, point.scale, deadline)
    return None if answer is None or answer.is_infeasible else z + answer.d[:size]


def nearest_point_problem(convex_set: ConvexSet, z: Array) -> ConvexSet:
    """The set with one more variable, which is at least the distance from z in the user's variables."""
    conic, n, size = ConicView(convex_set).set, convex_set.n, convex_set.size
    matrix = sp.vstack([sp.eye_array(1, size + 1, k=size), sp.eye_array(n, size + 1)], format="csr")
    distance = Cones(ConeKind.SECOND_ORDER, n + 1, matrix, np.append(0.0, -z[:n]))
    lifted = conic.lifted(np.inf, [0 * cone.offset for cone in conic.cones])
    return replace(lifted, n=size + 1, cones=(*lifted.cones, distance))
