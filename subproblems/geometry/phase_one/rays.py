"""Multipliers that prove a set empty, with all the digits that a check of them needs."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, row_norms, scale_columns, scale_rows, stack
from iarqp_con.cones import Balance, Cones
from iarqp_con.convex_set import ConvexSet, Multipliers, Ray
from iarqp_con.subproblems.backends.factors import gram_solver
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.tolerances import ROUNDING

FAINT = (1e-8, 1e-4, 0.0)  # multipliers under one of these shares of the weightiest are tried as zero
MEANT_ZERO = 1e-4  # a sum or a multiplier that falls to this share of its terms, or of itself, should vanish
DAMPING = 1e-14  # on the products of unit rows, against dependent ones


def polished(convex_set: ConvexSet, duals: Duals, z: Array, units: Array) -> Iterator[Ray]:
    """Ever better rays from a solver's multipliers at z, for the caller to judge."""
    point = Point(convex_set, z)
    start = np.concatenate([point.signed(duals.rows), *duals.cones])
    weights = np.abs(start) * (abs(_normals(point)) @ units + _slacks(point, start))
    first = point.count
    for cone in convex_set.cones:  # a piece counts whole
        pieces = weights[first : first + len(cone.offset)].reshape(-1, cone.size)
        pieces[:], first = pieces.max(axis=1)[:, None], first + len(cone.offset)
    if not 0 < weights.max(initial=0.0) < np.inf:
        return
    masks = {(weights > share * weights.max()).tobytes(): share for share in FAINT}
    for mask in masks:
        multipliers, at = start * np.frombuffer(mask, bool) / weights.max(), point
        with suppress(np.linalg.LinAlgError, RuntimeError):
            for attempt in range(8):
                multipliers = _valid(at, multipliers, units)
                yield _ray(at, multipliers)
                if (better := _cancel(at, multipliers, units, attempt > 1)) is None:
                    break
                at, multipliers = better


def _normals(point: Point) -> Matrix:
    return stack([sp.csr_array(point.matrix), *(-sp.csr_array(cone.matrix) for cone in point.set.cones)])


def _slacks(point: Point, multipliers: Array) -> Array:
    y = multipliers[: point.count]
    rows = np.where(y > 0, point.above, np.where(y < 0, point.below, 0.0))
    return np.abs(np.concatenate([rows, *(cone.slack(point.z) for cone in point.set.cones)]))


def _split(point: Point, multipliers: Array) -> list[Array]:
    return np.split(multipliers, np.cumsum([point.count, *(len(c.offset) for c in point.set.cones)])[:-1])


def _valid(point: Point, multipliers: Array, units: Array) -> Array:
    """With the signs that the rows allow, and in the dual cones."""
    rows, *duals = _split(point, multipliers)
    for cone, dual in zip(point.set.cones, duals, strict=True):
        even = _evened(cone, point, units)
        own = even.carry(dual)
        depth = cone.depth(own, dual=True)
        lift = np.where(depth < -4 * EPS * cone.norms(own), -depth, 0.0)
        dual += even.restore(np.repeat(lift, cone.size) * cone.axis())
    return np.concatenate([point.signed(rows), *duals])


def _evened(cone: Cones, point: Point, units: Array) -> Balance:
    return Balance(cone, cone, None) if cone.shape.is_symmetric else cone.balance(point.z, units)


def _rims(point: Point, multipliers: Array, units: Array) -> Matrix:
    """For each dual on its cone's boundary, the normal there: the slack, brought to its own boundary."""
    blocks = [sp.csr_array((0, point.count))]
    for cone, dual in zip(point.set.cones, _split(point, multipliers)[1:], strict=True):
        even = _evened(cone, point, units)
        own, slack = even.carry(dual), even.cones.slack(point.z)
        normal = slack - np.repeat(cone.depth(slack), cone.size) * cone.axis()
        if even.tilts is not None:
            normal = cone.shape.turn(-even.tilts, None) @ normal
        pieces = sp.csr_array((normal, np.arange(len(dual)), np.arange(0, len(dual) + 1, cone.size)))
        blocks.append(pieces[np.flatnonzero(cone.depth(own, dual=True) < ROUNDING * cone.norms(own))])
    return sp.block_diag(blocks, format="csr")


def _ray(point: Point, multipliers: Array) -> Ray:
    rows, *cones = _split(point, multipliers.copy())
    normals = _normals(point)
    slope, sizes = normals.T @ multipliers, abs(normals).T @ np.abs(multipliers)
    is_stopped = np.isfinite(np.where(slope > 0, point.set.lower, point.set.upper))
    bounds = -slope * (is_stopped & (np.abs(slope) > 4 * EPS * sizes))
    return Ray(Multipliers(bounds, rows[: point.linear], rows[point.linear :], tuple(cones)), point.z)


def _cancel(point: Point, multipliers: Array, units: Array, slides: bool) -> tuple[Point, Array] | None:
    """One Newton step, of least relative change, on the columns that no bound stops or that nearly cancel.

    With ``slides``, duals on their cones' boundaries move along them, where free steps kept leading out.
    """
    convex_set, normals = point.set, _normals(point)
    slope, effect = normals.T @ multipliers, scale_columns(sp.csr_array(normals.T), np.abs(multipliers))
    sizes = abs(effect) @ np.ones(len(multipliers))
    gaps = np.abs(np.where(slope > 0, convex_set.lower, convex_set.upper) - point.z)
    is_open = (gaps > MEANT_ZERO * units) | (np.abs(slope) <= MEANT_ZERO * sizes)
    curvature = point.curvature(Duals(multipliers[: point.count]))
    if curvature is not None:  # moving the tangents costs nothing to first order, so it comes first
        moves = units * is_open / MEANT_ZERO**0.5
        effect = sp.hstack([effect, scale_columns(sp.csr_array(curvature), moves)], format="csr")
    if slides and convex_set.cones:
        rims = scale_columns(_rims(point, multipliers, units), np.abs(multipliers))
        rims.resize((rims.shape[0], effect.shape[1]))
        effect, ones = sp.vstack([effect, rims], format="csr"), np.ones(rims.shape[0], bool)
        slope, is_open = np.append(slope, 0.0 * ones), np.append(is_open, ones)
    lengths = row_norms(effect)
    columns = np.flatnonzero(is_open & (lengths > 0))
    if not len(columns):
        return None
    effect, target = scale_rows(effect[columns], 1 / lengths[columns]), -slope[columns] / lengths[columns]
    solve = gram_solver(effect, DAMPING)
    change = effect.T @ solve(target)
    change += effect.T @ solve(target - effect @ change)
    if not np.isfinite(change).all():
        return None
    changed = multipliers + np.abs(multipliers) * change[: len(multipliers)]
    changed[np.abs(changed) <= MEANT_ZERO * np.abs(multipliers)] = 0.0
    if curvature is None:
        return point, changed
    move = moves * change[len(multipliers) :]
    z = point.z + move
    return Point(convex_set, np.where(np.abs(z) <= MEANT_ZERO * np.abs(move), 0.0, z)), changed
