"""Which constraints can have slack, and points that give it to them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, dense, row_norms, scale_columns, scale_rows, stack
from iarqp_con.convex_set import ConvexSet, widen
from iarqp_con.subproblems.backends.dense_qp import solve_qp
from iarqp_con.subproblems.backends.equilibration import column_units
from iarqp_con.subproblems.backends.linear import solve_lp
from iarqp_con.subproblems.geometry.conic_move import solve_conic, with_identity
from iarqp_con.subproblems.geometry.faces import SparseFace
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import SMALL, ConicView
from iarqp_con.tolerances import TINY_ROOT

UNEVEN = 1e-4  # an entry of a unit row below this calls for other units, or HiGHS may take it for zero
PULL = 1e-4  # toward the given point, relative to the depth's slope, so that the deepest point is finite
SHALLOW = 0.01  # a way that gains less depth than this, relative to its length, calls for a better one
ACCURACY = 1e-10  # of a way into the set, relative to its terms
DEEPER = 4.0  # which must be deeper by this factor
ALL_BUT_IN = 1e-13  # a violation, relative to the point's scale, at which its own sides tell which have slack
AMPLIFIED = 100.0  # the slack that an implied equality may show, relative to the violation of other rows


@dataclass(frozen=True)
class AffineHull:
    """The bounds and rows that hold as equalities all over the set, and a way into the others."""

    bounds: Array
    rows: Array
    inward: Array


def find_hull(point: Point, violation: float, deadline: float) -> AffineHull | None:
    """Decides it on the tangent cone at a point that misses the set by ``violation``, which needs no scale.

    Such a point may be a little inside an implied equality. So the sides near it are only suspects, and the
    point that meets those decides: where normals cancel and none of their sides has slack, none ever has.
    """
    if violation <= ALL_BUT_IN * point.scale:
        return _hull_within(point, 0.0, deadline)
    if (suspects := _hull_within(point, AMPLIFIED * violation, deadline)) is None:
        return None
    own, z, rows = point.set, point.z, suspects.rows.nonzero()[0]
    z = np.where(suspects.bounds, np.where(own.upper - z < z - own.lower, own.upper, own.lower), z)
    face = SparseFace(point.matrix, ~suspects.bounds, rows)
    for _ in range(2):
        moved = Point(own, z)
        z = z + face.correction(np.where(moved.above < -moved.below, moved.above, moved.below)[rows])
    hull = _hull_within(Point(own, z), 0.0, deadline)
    is_confirmed = hull and (hull.bounds == suspects.bounds).all() and (hull.rows == suspects.rows).all()
    return suspects if is_confirmed else hull


def _hull_within(point: Point, reach: float, deadline: float) -> AffineHull | None:
    size, sides = point.set.size, np.concatenate(point.sides())
    lengths, below, above = _slacks(point, point.matrix, np.ones(size))
    at_upper, at_lower = (sides > 0) | (above <= reach), (sides == -1) | (sides == 2) | (-below <= reach)
    tight, signs = at_upper & at_lower, 1.0 * at_lower - at_upper
    rows = (at_upper | at_lower)[size:].nonzero()[0]
    if not len(rows) or not signs.any():
        return AffineHull(tight[:size], tight[size:], signs[:size])
    matrix, used = scale_rows(point.matrix[rows], 1 / lengths[rows]), np.append(np.arange(size), size + rows)
    if size <= SMALL:  # one direction that enters them all shows that none is an implied equality
        limits = np.where(at_lower, signs, -np.inf)[used], np.where(at_upper, signs, np.inf)[used]
        found = solve_qp(np.eye(size), np.zeros(size), dense(matrix), *limits, ACCURACY, None, deadline)
        if found is not None and np.abs(d := found[0]).max() * UNEVEN < 1:
            rates, blur = matrix @ d, ACCURACY * (abs(matrix) @ np.abs(d))
            if ((limits[0][size:] / 2 - blur <= rates) & (rates <= limits[1][size:] / 2 + blur)).all():
                return AffineHull(tight[:size], tight[size:], d)
    normals = stack([sp.eye_array(size, format="csr"), matrix])
    if (entered := _enter_most(normals, signs[used], tight[used], deadline)) is None:
        return None
    tight[signs != 0] = entered[size:] < 0.5
    return AffineHull(tight[:size], tight[size:], entered[:size])


def _slacks(point: Point, matrix: Matrix, units: Array) -> tuple[Array, Array, Array]:
    """The norms of the rows in these units, and the distances to both sides of the bounds and the rows."""
    norms = np.maximum(row_norms(matrix), TINY_ROOT)
    below = np.concatenate([(point.set.lower - point.z) / units, point.below / norms])
    return norms, below, np.concatenate([(point.set.upper - point.z) / units, point.above / norms])


def _enter_most(normals: Matrix, signs: Array, is_held: Array, deadline: float) -> Array | None:
    """A direction, and then a rate t_i in [0, 1] at which it enters each side that has a sign.

    The linear programme maximises Σ t_i. On a cone each t_i comes out as 0 or 1.
    """
    size, active = normals.shape[1], signs.nonzero()[0]
    units, faced = np.ones(size), normals[(is_held | (signs != 0)).nonzero()[0]]
    if np.abs(faced.data[faced.data != 0]).min(initial=1.0) < UNEVEN:
        units = column_units(faced, np.zeros(faced.shape[0]), np.zeros(size))
        normals = scale_columns(normals, units)
        normals = scale_rows(normals, 1 / np.maximum(row_norms(normals), TINY_ROOT))
    held, is_rate = normals[is_held.nonzero()[0]], np.arange(size + len(active)) >= size
    bounds = np.where(is_rate, 0.0, -np.inf), np.where(is_rate, 1.0, np.inf)
    entering = sp.hstack([scale_rows(normals[active], -signs[active]), sp.eye_array(len(active))])
    held.resize((held.shape[0], len(is_rate)))
    found = solve_lp(-1.0 * is_rate, bounds, entering, np.zeros(len(active)), held, deadline)
    return None if found is None else np.append(found[:size] * units, found[size:])


def deeper_way(point: Point, hull: AffineHull, way: Array, lengths: Array, deadline: float) -> Array | None:
    """A move within ``lengths`` that leads far deeper into the bounds and rows than ``way``, if any does."""
    size, tight = point.set.size, np.concatenate([hull.bounds, hull.rows])
    matrix, way = scale_columns(point.matrix, lengths), way / lengths
    norms, below, above = _slacks(point, matrix, lengths)
    rates = np.concatenate([way, matrix @ way / norms])
    depth = float(np.minimum(above - rates, rates - below).min(initial=np.inf, where=~tight))
    if depth >= SHALLOW:
        return None
    if not point.count:
        depths = np.minimum((above - below) / 2, 1.0)
        return np.clip(0.0, below + depths, above - depths) * lengths
    matrix = with_identity(scale_rows(matrix, 1 / norms), SMALL)
    reach = abs(matrix) @ np.ones(size)
    tops, bottoms = (((gap < reach) & ~tight).nonzero()[0] for gap in (above, -below))
    gaps = np.maximum(np.concatenate([above[tops], -below[bottoms]]), 0.0)
    found = _chebyshev_centre(stack([matrix[tops], -matrix[bottoms]]), gaps, matrix[tight], deadline)
    return None if found is None or found[-1] <= DEEPER * max(depth, 0.0) else found[:-1] * lengths


def _chebyshev_centre(normals: Matrix, gaps: Array, held: Matrix, deadline: float) -> Array | None:
    """The centre, within a unit, and the radius of the largest ball in normals @ d ≤ gaps, held @ d = 0."""
    size, ones, zeros = normals.shape[1], np.ones(len(gaps)), np.zeros(held.shape[0])
    if isinstance(normals, np.ndarray):
        matrix = np.column_stack([np.concatenate([normals, held]), np.concatenate([ones, zeros])])
        identity, unit = np.eye(size + 1), np.ones(size + 1)
        limits = np.concatenate([-unit, -np.inf * ones, zeros]), np.concatenate([unit, gaps, zeros])
        answer = solve_qp(identity, -identity[-1] / PULL, matrix, *limits, ACCURACY, None, deadline)
        if answer is not None:
            return answer[0]
    normals, held = sp.csr_array(normals), sp.csr_array(held)
    found = solve_lp(
        np.append(np.full(2 * size, PULL), -1.0),
        (np.zeros(2 * size + 1), np.ones(2 * size + 1)),
        widen(sp.hstack([normals, -normals], format="csr"), ones),
        gaps,
        widen(sp.hstack([held, -held], format="csr")),
        deadline,
    )
    return None if found is None else np.append(found[:size] - found[size:-1], found[-1])


def deepest_point(point: Point, hull: AffineHull, deadline: float) -> Array | None:
    """A point as far inside every cone and every row with slack as it can be, up to the point's scale."""
    convex_set, z = ConicView(point.set).set, point.z
    size, linear = convex_set.size, point.linear
    matrix = with_identity(convex_set.rows)
    lower = np.concatenate([convex_set.lower, convex_set.row_lower])
    upper = np.concatenate([convex_set.upper, convex_set.row_upper])
    share = np.minimum(1.0, (upper - lower) / point.scale) * ~np.append(hull.bounds, hull.rows[:linear])
    equal = lower == upper
    tops, bottoms = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower) & ~equal)
    lifted = ConvexSet(
        size + 1,
        np.full(size + 1, -np.inf),
        np.append(np.full(size, np.inf), point.scale),
        widen(stack([matrix[tops], -matrix[bottoms]]), np.append(share[tops], share[bottoms])),
        np.concatenate([np.where(equal, lower, -np.inf)[tops], np.full(len(bottoms), -np.inf)]),
        np.concatenate([upper[tops], -lower[bottoms]]),
        cones=tuple(replace(cone, matrix=widen(cone.matrix, -cone.axis())) for cone in convex_set.cones),
    )
    pull = sp.diags_array(np.append(np.full(size, PULL / point.scale / size), 0.0))
    answer = solve_conic(lifted, np.append(z, 0.0), np.append(0 * z, -1.0), pull, point.scale, deadline)
    return None if answer is None or answer.is_infeasible else z + answer.d[:size]
