"""Finishes an interior-point answer: Newton's method on the face that it is near.

The answer and its multipliers have about half the digits that a proof needs. On the right face they get all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from iarqp_con.arrays import EPS, Array, dense, norm, row_norms
from iarqp_con.convex_set import MARGIN
from iarqp_con.subproblems.backends.factors import cholesky, solve_cholesky
from iarqp_con.subproblems.geometry.dual_repair import into_cones
from iarqp_con.subproblems.geometry.first_order import residual
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Balancing, Duals
from iarqp_con.tolerances import TINY

Objective = Callable[[Array], tuple[Array, Array]]
"""The gradient at z, and the dense Hessian over the leading variables."""

PENALTY, PROXIMAL = 1e7, 1e-8  # relative to the Hessian: they leave dependent rows and flat directions be
HELD = 1e-13  # a row with less than this share of its length on the free variables cannot be moved
CANCELLED = 1e-15  # the residual, relative to the gradient, at which Newton's method has all the digits


@dataclass(frozen=True)
class ActiveFace:
    bounds: Array
    """1 on an upper bound, -1 on a lower one, else 0."""
    rows: Array
    cones: tuple[Array, ...]
    """What ``vanishing`` says of each block."""


def active_face(point: Point, gradient: Array, duals: Duals, extents: Array) -> ActiveFace:
    """The constraints whose multipliers, against the gradient, outweigh their slacks, against ``extents``."""
    convex_set, z = point.set, point.z
    rate = 1 / max(norm(gradient * extents), TINY)
    pushed = z - rate * extents**2 * residual(point, gradient, duals).vector
    bounds = np.where(pushed > convex_set.upper, 1, -1 * (pushed < convex_set.lower))
    bounds[convex_set.lower == convex_set.upper] = 1
    pull = rate * duals.rows * row_norms(point.matrix * extents) ** 2
    rows = ((pull > 0) & (point.above < pull)).astype(int) - ((pull < 0) & (point.below > pull))
    rows[point.below == point.above] = 1
    cones = []
    for cone, dual in zip(convex_set.cones, duals.cones, strict=True):
        weighted = dual.reshape(-1, cone.size) * (rate * cone.largest_rows(extents) ** 2)[:, None]
        cones.append(cone.shape.vanishing(cone.slack(z).reshape(-1, cone.size), weighted))
    return ActiveFace(bounds, rows, tuple(cones))


def newton_on_face(
    point: Point, duals: Duals, objective: Objective, margin: float = 2 * MARGIN, length: float = 0.0
) -> tuple[Array, Duals] | None:
    """A stationary point of the face, ``margin`` inside it, and valid multipliers. The caller judges both.

    None if the objective is not convex on the face. ``length`` is that of a move, if it is known.
    """
    extents = point.extents(length or point.scale)
    even = Balancing(point.set, point.balances(extents))
    convex_set, duals = even.set, even.carry(duals)
    point = Point(convex_set, point.z) if even.is_needed else point
    face = active_face(point, objective(point.z)[0], duals, extents)
    z = np.where(face.bounds > 0, convex_set.upper, np.where(face.bounds < 0, convex_set.lower, point.z))
    last, best = np.inf, None
    for attempt in range(15):
        system = _System(Point(convex_set, z), face, duals, objective, margin)
        found = system.solve(extents)
        if found is None:
            break
        d, duals, error = found
        if error > (0.7 if attempt > 3 else 10.0) * last:
            break
        z, last = z + d, error
        best = z, duals
        if error <= system.enough:
            break
    if best is None:
        return None
    z = np.where((np.abs(best[0]) <= EPS * extents) & (face.bounds == 0), 0.0, best[0])
    return z, even.restore(into_cones(Point(convex_set, z), best[1]))


class _System:
    """The face at one point: normals @ d = shortfall, with gradient + normalsᵀ multipliers = 0."""

    def __init__(self, point: Point, face: ActiveFace, duals: Duals, objective: Objective, margin: float):
        self.point, self.free, self.rows = point, face.bounds == 0, face.rows.nonzero()[0]
        self.gradient, leading = objective(point.z)
        self.hessian = np.zeros((point.set.size,) * 2)
        self.hessian[: len(leading), : len(leading)] = leading
        if (curvature := point.curvature(Duals(np.maximum(duals.rows, 0.0)))) is not None:
            self.hessian += dense(curvature)
        spare = np.minimum(margin * point.terms, (point.above - point.below) / 2)
        normals = [dense(point.matrix[self.rows])]
        shortfalls = [np.where(face.rows > 0, point.above - spare, point.below + spare)[self.rows]]
        multipliers, roots = [duals.rows[self.rows]], [np.empty((0, point.set.size))]
        self.pieces: list[tuple[int, slice, Array]] = []
        for block, (cone, counts) in enumerate(zip(point.set.cones, face.cones, strict=True)):
            spare = np.repeat(margin * cone.size**0.5 * cone.terms(point.z), cone.size)
            slack, matrix = cone.slack(point.z) - spare * cone.axis(), dense(cone.matrix)
            for index in counts.nonzero()[0].tolist():
                piece = slice(index * cone.size, (index + 1) * cone.size)
                dual = duals.cones[block][piece]
                across, root = cone.shape.local_face(index, slack[piece], dual, counts[index])
                normals.append(-across @ matrix[piece])
                shortfalls.append(across @ slack[piece])
                multipliers.append(across @ dual)
                roots.append(root @ matrix[piece])
                self.pieces.append((block, piece, across))
        root = np.concatenate(roots)
        self.hessian += root.T @ root
        self.normals, self.shortfall = np.concatenate(normals), np.concatenate(shortfalls)
        self.multipliers = np.concatenate(multipliers)
        self.enough = 0.0
        """After ``solve``, the error at which the gradient is cancelled to rounding."""

    def solve(self, extents: Array) -> tuple[Array, Duals, float] | None:
        """One step of the proximal method of multipliers, and the relative error before it."""
        free, slope = self.free, max(norm(self.gradient * extents), TINY)
        hessian = (self.hessian * extents * extents[:, None])[np.ix_(free, free)]
        normals = self.normals * extents
        normals, lengths = normals[:, free], row_norms(normals)
        weights = np.where(row_norms(normals) > HELD * lengths, 1 / np.maximum(lengths, TINY), 0.0)
        normals, shortfall = normals * weights[:, None], self.shortfall * weights
        unit = max(float(np.abs(hessian).max(initial=0.0)), slope)
        self.enough = CANCELLED * slope / unit
        left = ((self.gradient + self.multipliers @ self.normals) * extents)[free]
        d, move, factor = np.zeros(len(free)), np.empty(0), None
        if free.any():
            factor = cholesky(hessian / unit + PENALTY * normals.T @ normals, PROXIMAL)
            if factor is None:
                return None
            move = solve_cholesky(factor, PENALTY * shortfall @ normals - left / unit)
        change = PENALTY * (normals @ move - shortfall)
        if factor is not None:  # the penalty has magnified the rounding, and one more solve removes that
            rest = (left + hessian @ move) / unit + change @ normals + PROXIMAL * move
            extra = solve_cholesky(factor, -rest)
            move, change = move + extra, change + PENALTY * normals @ extra
        d[free] = move
        error = max(norm(left) / unit, norm(shortfall))
        if not np.isfinite(error + norm(d) + norm(change)):
            return None
        return d * extents, self._duals(self.multipliers + unit * weights * change), error

    def _duals(self, multipliers: Array) -> Duals:
        duals, start = self.point.no_duals(), len(self.rows)
        duals.rows[self.rows] = multipliers[:start]
        for block, piece, across in self.pieces:
            duals.cones[block][piece] = multipliers[start : start + len(across)] @ across
            start += len(across)
        return duals
