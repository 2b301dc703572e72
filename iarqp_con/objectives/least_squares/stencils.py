"""Probes inside the set, and the difference quotients that they give: one kind for each kind of problem."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, power_of_two, scale_columns
from iarqp_con.convex_set import Geometry
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.objectives.estimation.probes import Star
from iarqp_con.objectives.least_squares.residuals import Residuals
from iarqp_con.subproblems.geometry.faces import SparseFace
from iarqp_con.tolerances import TINY

BATCH = 64  # probes that are held, and handed to an executor, at once
SPARE = 3  # random probes beyond a row's entries, which keep its equations well conditioned
TILTS = (0.0, *(4.0**power for power in range(12)))  # toward the interior, relative to the probe's own move
DEPENDENT = 1e-9  # a singular value of a row's equations, relative to their largest, that equalities explain
NOMINAL = 2.0**-20  # a step as a share of the lengths that a star is given: far inside the reach of its lines


class Stencil(ABC):
    """Lines from a point, along which the variables marked ``wanted`` move by about their ``steps``."""

    steps: Array
    """As far as the set has room for them. Zero is a variable that cannot move."""
    has_back: Array | bool = False
    """Whether there is room for the same step backwards."""
    is_along_axes = False
    """Whether each column has a line of its own, which is the same at every point."""

    @abstractmethod
    def quotient(self, shares: Array) -> tuple[Matrix, Array]:
        """The Jacobian by one probe on each line, at these shares of the steps; and the failed columns."""


class Stencils:
    """Chooses the kind of stencil, and keeps what those of different points share."""

    def __init__(self, source: Residuals, geometry: Geometry) -> None:
        self.source, self.geometry, self.hull = source, geometry, _StepHull(geometry)

    def at(self, z: Array, residuals: Array, steps: Array, wanted: Array) -> Stencil:
        """The sign of a step is the side to try first."""
        pattern = self.source.pattern
        if self.geometry.set.is_box:
            return _InBox(self, z, residuals, steps, wanted)
        if pattern is not None and np.diff(pattern.indptr).max() + SPARE < self.source.n:
            return _Scattered(self, pattern, z, residuals, np.abs(steps))
        return _OnStar(self, z, residuals, np.abs(steps), wanted)

    @cached_property
    def colours(self) -> Array:
        """A number for each column, such that columns with the same one share no row."""
        pattern = self.source.pattern
        if pattern is None:
            return np.arange(self.source.n)
        columns, colours = pattern.tocsc(), []
        rows, taken = columns.indices.tolist(), [0] * pattern.shape[0]  # each row's colours, as bits
        for start, end in pairwise(columns.indptr.tolist()):
            used = 0
            for row in rows[start:end]:
                used |= taken[row]
            lowest = ~used & (used + 1)
            for row in rows[start:end]:
                taken[row] |= lowest
            colours.append(lowest.bit_length() - 1)
        return np.array(colours)

    def changes(self, residuals: Array, points: list[Array | None]) -> tuple[Array, Array]:
        """A row for each point; and the points with no value, or outside the set, whose rows are zero."""
        changes, failed = np.zeros((len(points), len(residuals))), np.ones(len(points), bool)
        inside = {index: point for index, point in enumerate(points) if point is not None}
        for index, found in zip(inside, self.source.at_each(list(inside.values())), strict=True):
            if found is not None:
                np.subtract(found, residuals, out=changes[index])
                failed[index] = False
        return changes, failed


class _InBox(Stencil):
    """Each probe moves the variables of one colour."""

    is_along_axes = True

    def __init__(self, kit: Stencils, z: Array, residuals: Array, steps: Array, wanted: Array) -> None:
        self._kit, self._z, self._residuals, box = kit, z, residuals, kit.geometry.set
        up, down, n = box.upper - z, z - box.lower, len(steps)
        ahead, behind = np.where(steps > 0, [up[:n], down[:n]], [down[:n], up[:n]])
        turns = (ahead < np.abs(steps)) & (behind > ahead)
        sizes = np.minimum(np.abs(steps), np.where(turns, behind, ahead))
        self.steps = np.copysign(sizes, np.where(turns, -steps, steps))
        self.has_back = sizes <= np.minimum(ahead, behind)
        self._wanted = wanted & (sizes > 0)

    def quotient(self, shares: Array) -> tuple[Matrix, Array]:
        kit, z, n = self._kit, self._z, len(self.steps)
        box, colours, pattern = kit.geometry.set, kit.colours, kit.source.pattern
        moved = z.copy()
        moved[:n] = np.clip(z[:n] + shares * self.steps * self._wanted, box.lower[:n], box.upper[:n])
        moves, count = (moved - z)[:n], colours.max() + 1
        changes, failed = np.zeros((count, len(self._residuals))), np.zeros(count, bool)
        used, owners = np.unique(colours[moves != 0]), np.append(colours, np.full(len(z) - n, -1))
        for start in range(0, len(used), BATCH):
            batch = used[start : start + BATCH]
            points: list[Array | None] = [np.where(owners == colour, moved, z) for colour in batch]
            changes[batch], failed[batch] = kit.changes(self._residuals, points)
        factors = np.divide(1.0, moves, out=np.zeros(n), where=moves != 0)
        if pattern is None:
            changes *= factors[:, None]
            return changes.T, failed
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        entries = changes[colours[pattern.indices], rows] * factors[pattern.indices]
        return _patterned(pattern, entries), failed[colours] & self._wanted


class _StepHull(Hull):
    """A hull whose axes are scaled by the steps of a difference."""

    lengths: Array

    def scales(self, z: Array) -> Array:
        return self.lengths


class _OnStar(Stencil):
    """One probe for each axis of the set's affine hull. The Jacobian is zero across the hull."""

    def __init__(self, kit: Stencils, z: Array, residuals: Array, steps: Array, wanted: Array) -> None:
        self._kit, self._residuals, self._wanted, n = kit, residuals, wanted, len(steps)
        auxiliary = np.maximum(np.abs(z[n:]), steps.max() / NOMINAL)
        kit.hull.lengths = power_of_two(np.append(steps / NOMINAL, auxiliary))
        self._star = star = Star(kit.hull, z)
        rows = star.axes.rows[:, :n]
        chosen = np.flatnonzero(abs(rows) @ wanted.astype(float))
        self._axes, self._lengths = rows[chosen], star.axes.lengths[chosen]
        self._lines = lines = [star.line(axis, NOMINAL) for axis in chosen.tolist()]
        self._weights, self._tilts = np.array([[line.weight, line.tilt] for line in lines]).reshape(-1, 2).T
        self.steps = steps
        if self._tilts.any():
            lines.append(star.inward_line(max(line.reach for line in lines if line.tilt)))
        self.has_back = all(star.point(line, -line.reach, repair=False) is not None for line in lines)

    def quotient(self, shares: Array) -> tuple[Matrix, Array]:
        reaches = shares[0] * np.array([line.reach for line in self._lines])
        points = [self._star.point(line, reach) for line, reach in zip(self._lines, reaches, strict=True)]
        slopes, failed = self._kit.changes(self._residuals, points)
        slopes /= reaches[:, None]
        if self._tilts.any():
            slopes = slopes[:-1] - self._tilts[:, None] * slopes[-1]
        slopes /= (self._weights * self._lengths)[:, None]
        return (self._axes.T @ slopes).T, self._wanted & failed.any()


class _Scattered(Stencil):
    """A few random moves inside the set, from which each row's few entries are solved for."""

    def __init__(self, kit: Stencils, pattern: Matrix, z: Array, residuals: Array, steps: Array) -> None:
        self._kit, self._z, self._residuals, self.steps = kit, z, residuals, steps
        self._pattern = pattern
        convex_set, counts, n = kit.geometry.set, np.diff(self._pattern.indptr), len(steps)
        scales = np.append(steps, np.full(len(z) - n, steps.mean()))
        normals = scale_columns(sp.csr_array(kit.geometry.hull_normals()), scales / scales.max())
        face = SparseFace(normals, convex_set.lower < convex_set.upper, np.arange(normals.shape[0]))
        draws = np.random.default_rng(0).uniform(-1, 1, (counts.max() + SPARE, len(z)))
        sides = 1.0 * (z - convex_set.lower < scales) - (convex_set.upper - z < scales)
        draws = np.where(sides != 0, sides * np.abs(draws), draws)
        self._moves = np.array([self._inside(face.tangent(face.tangent(d)) * scales, scales) for d in draws])
        self._solvers = []
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            places = self._pattern.indptr[rows, None] + np.arange(count)
            equations = (self._moves / scales)[:, self._pattern.indices[places]].transpose(1, 0, 2)
            self._solvers.append((rows, places, np.linalg.pinv(equations, DEPENDENT)))

    def _inside(self, move: Array, scales: Array) -> Array:
        geometry = self._kit.geometry
        if geometry.contains(self._z + move):
            return move
        way = geometry.interior() - self._z
        way = way / max(np.abs(way / scales).max(), 1.0, TINY)
        for tilt in TILTS:
            if geometry.contains(self._z + (tilted := (move + tilt * way) / (1 + tilt))):
                return tilted
        raise EvaluationError("No probe for a finite difference was found inside the set.")

    def quotient(self, shares: Array) -> tuple[Matrix, Array]:
        points = [self._kit.geometry.settle(self._z + shares[0] * move) for move in self._moves]
        changes, failed = self._kit.changes(self._residuals, points)
        entries = np.zeros(self._pattern.nnz)
        for rows, places, inverses in self._solvers:
            entries[places] = np.einsum("rck,kr->rc", inverses, changes[:, rows])
        entries /= shares[0] * self.steps[self._pattern.indices]
        return _patterned(self._pattern, entries), np.full(len(self.steps), failed.any())


def _patterned(pattern: Matrix, entries: Array) -> Matrix:
    return sp.csr_array((entries, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
