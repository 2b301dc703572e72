"""The global maximum of a quadratic over the unit ball and a few rows, by visiting every face."""

from itertools import combinations, islice
from math import comb

import numpy as np

from iarqp_con.arrays import Array, norm
from iarqp_con.subproblems.geometry.faces import DEPENDENT

SLACK = 1e-10  # a candidate may break a unit row by this much, which can only raise the maximum
ROUNDING = 1e-12  # added to the maximum, relative to the data's norm
LEAST_SLOPE = 1e-15  # along the leftmost axis, relative to the radius: it covers the hard case
SETTLED = 1e-14  # a root is found when Newton's step is this share of it


def face_count(rows: int, dimension: int) -> int:
    return sum(comb(rows, k) for k in range(min(rows, dimension) + 1))


def global_maximum(linear: Array, matrix: Array, rows: Array, limits: Array) -> tuple[float, Array]:
    """An upper bound, exact but for rounding, on linear·u − ½ uᵀ matrix u with ‖u‖ ≤ 1 and rows @ u ≤ limits.

    The rows have unit length and the limits are not negative. A maximiser is a local one on its own face:
    the stationary point, or on the sphere the global maximiser or the one local one (Martínez, 1994).
    """
    dimension = len(linear)
    best, where = 0.0, np.zeros(dimension)
    size = norm(linear) + float(np.linalg.norm(matrix))
    if not size:
        return best, where
    linear, matrix = linear / size, matrix / size
    for k in range(min(len(rows), dimension) + 1):
        subsets = combinations(range(len(rows)), k)
        while batch := list(islice(subsets, max(1, 200_000 // dimension**2))):
            chosen = np.array(batch, int).reshape(len(batch), k)
            points = _candidates(linear, matrix, rows[chosen], limits[chosen])
            points = points[(points * points).sum(axis=1) <= 1 + SLACK]
            points = points[(points @ rows.T <= limits + SLACK).all(axis=1)]
            values = points @ linear - 0.5 * ((points @ matrix) * points).sum(axis=1)
            if values.max(initial=0.0) > best:
                best, where = float(values.max()), points[values.argmax()]
    return (best + ROUNDING) * size, where


def _candidates(linear: Array, matrix: Array, rows: Array, limits: Array) -> Array:
    """The candidates of a batch of faces, each given by the same number of rows."""
    k, dimension = rows.shape[1:]
    if k:
        q, r = np.linalg.qr(rows.transpose(0, 2, 1), mode="complete")
        keep = np.abs(np.diagonal(r, axis1=1, axis2=2)).min(axis=1) > DEPENDENT
        q, r, limits = q[keep], r[keep, :k], limits[keep]
        centres = (q[:, :, :k] @ np.linalg.solve(r.transpose(0, 2, 1), limits[:, :, None]))[:, :, 0]
    else:
        q, centres = np.eye(dimension)[None], np.zeros((1, dimension))
    left = 1 - (centres * centres).sum(axis=1)
    if k == dimension:
        return centres
    keep = left > 0
    null, inner, radii = q[keep][:, :, k:], centres[keep], np.sqrt(left[keep])
    values, vectors = np.linalg.eigh(null.transpose(0, 2, 1) @ matrix @ null)
    axes = null @ vectors
    slopes = ((linear - inner @ matrix)[:, None, :] @ axes)[:, 0]
    moves = [slopes / values, *_sphere_points(values, slopes, radii)]
    points = np.concatenate([centres, *(inner + (axes @ move[:, :, None])[:, :, 0] for move in moves)])
    return points[np.isfinite(points).all(axis=1)]


def _sphere_points(values: Array, slopes: Array, radii: Array) -> list[Array]:
    """The u = slopes / (values − values[0] + t) of the given length, for the roots t nearest to zero.

    1/‖u‖ is concave between poles, so Newton's method approaches each root from the pole without passing it.
    The hard case has two signs, and both are returned.
    """
    gaps, slopes, found = values - values[:, :1], slopes.copy(), []
    slopes[:, 0] = np.copysign(np.maximum(np.abs(slopes[:, 0]), LEAST_SLOPE * radii), slopes[:, 0])
    for side in (1.0, -1.0):
        t = side * np.abs(slopes[:, 0]) / radii
        for _ in range(120):
            shifted = gaps + t[:, None]
            u = slopes / shifted
            squared = (u * u).sum(axis=1)
            change = (np.sqrt(squared) / radii - 1) * squared / (u * u / shifted).sum(axis=1)
            moving = side * change > SETTLED * np.abs(t)
            if side < 0 and gaps.shape[1] > 1:
                moving &= t + change > -gaps[:, 1]
            if not moving.any():
                break
            t = np.where(moving, t + change, t)
        u = u * (radii / np.sqrt(squared))[:, None]
        found += [u, u * np.append(-1.0, np.ones(u.shape[1] - 1))]
    return found
