"""A set's data while its shapes are being read off it, and what a reader hands back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, norm, scale_rows
from iarqp_con.cones import ConeKind
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.shapes.shape import Frame, Inset, Nearest, Shape
from iarqp_con.subproblems.geometry.shapes.sums import Sums

ALIKE = 1e-13
"""Two arrays are the same when they differ by this share of their size: the rounding of a few products."""
FEW = 12
"""This many cutting rows are always few."""


def few_cuts(n: int) -> float:
    """Up to 2√n, their Gram matrix is small beside x."""
    return max(FEW, 2 * n**0.5)


class Unrecognised(Exception):
    """The set is not a product of shapes with a few rows."""


def require(holds: object) -> None:
    if not np.all(holds):  # type: ignore[call-overload]
        raise Unrecognised


def alike(first: Array, second: Array) -> bool:
    size = np.abs(first).max(initial=0.0) + np.abs(second).max(initial=0.0)
    return bool(np.abs(first - second).max(initial=0.0) <= ALIKE * size)


class Source(ABC):
    """Constraints of the set that a shape stands for."""

    def lift(self, nearest: Nearest, z: Array, by: Inset) -> None:
        """Writes their auxiliary variables, if any, with the slack that the shape's ``inset`` has left."""
        return

    @abstractmethod
    def write(self, nearest: Nearest, y: Array) -> None:
        """Writes the multipliers that add up to the projection's normal: of rows, and then of cones."""


@dataclass(frozen=True)
class Part:
    frame: Frame
    shape: Shape
    sources: list[Source]
    has_own_axes: bool = False
    """Whether the frame is found anew under any scaling."""


@dataclass(frozen=True)
class RowSource(Source):
    """Rows, linear or curved, whose multipliers are those of some of the shape's sums."""

    rows: Array
    sums: Array
    factors: Array | float = 1.0

    def write(self, nearest: Nearest, y: Array) -> None:
        y[self.rows] = nearest.multipliers[self.sums] * self.factors


class Sheet:
    """Each reader ticks off the rows, bounds and auxiliary variables that its shapes account for."""

    def __init__(self, convex_set: ConvexSet) -> None:
        self.set, self.n = convex_set, convex_set.n
        self.rows = tidy(convex_set.rows)
        self.low, self.top = convex_set.row_lower.copy(), convex_set.row_upper.copy()
        self.lower, self.upper = convex_set.lower.copy(), convex_set.upper.copy()
        """The bounds that are still to be accounted for."""
        self.is_open = np.isfinite(self.low) | np.isfinite(self.top)
        self.is_taken = np.zeros(convex_set.size, bool)
        """The variables that belong to a shape."""
        empty = sp.csr_array((0, convex_set.size))
        self.slacks = tidy(sp.vstack([empty, *(sp.csr_array(cone.matrix) for cone in convex_set.cones)]))
        self.offsets = np.concatenate([np.empty(0), *(cone.offset for cone in convex_set.cones)])
        self.is_slack_open = np.ones(len(self.offsets), bool)
        self.is_curved_open = np.ones(convex_set.curved_count, bool)
        self.first_cone = len(self.low) + convex_set.curved_count
        """Where the cones' multipliers begin."""
        self.probe = np.random.default_rng(0).uniform(-1, 1, self.n)
        """A polynomial identity that holds at this x holds everywhere, with probability one."""

    def pieces(self, kind: ConeKind) -> list[Array]:
        """For each size of cone of this kind, the rows of ``slacks`` that each open cone has."""
        found: dict[int, list[Array]] = {}
        start = 0
        for cone in self.set.cones:
            if cone.kind is kind:
                rows = np.arange(start, start + len(cone.offset)).reshape(-1, cone.size)
                found.setdefault(cone.size, []).append(rows[self.is_slack_open[rows[:, 0]]])
            start += len(cone.offset)
        return [np.concatenate(blocks) for blocks in found.values()]

    def take(self, columns: Array) -> None:
        require(~self.is_taken[columns])
        self.is_taken[columns] = True

    def frame(self, matrix: Matrix, shift: Array) -> tuple[Frame, Array]:
        """The frame of some pieces, each a multiple of a partial isometry; and those multiples."""
        count, plain = len(shift), Frame(matrix, shift)
        image = plain.push(self.probe).reshape(count, -1)
        again = plain.push(plain.pull(image)).reshape(count, -1)
        scales = np.sqrt(np.linalg.norm(again, axis=1) / np.linalg.norm(image, axis=1))
        require(scales > 0)
        require(alike(again / scales[:, None] ** 3, image / scales[:, None]))
        factors = np.repeat(1 / scales, image.shape[1])
        return Frame(scale_rows(matrix, factors), shift * factors.reshape(shift.shape)), scales

    def require_closed(self, frame: Frame, *members: Array) -> None:
        """That the frame reaches these values. The projection then never leaves its range."""
        for member in (frame.shift, *members):
            missed = frame.push(frame.pull(member)) - member
            require(norm(np.abs(missed).ravel()) <= ALIKE * norm(np.abs(member).ravel()))

    def take_sums(self, coefficients: Matrix, fits: Array, box: Sums) -> tuple[RowSource, Sums]:
        """Cuts a shape's box by rows that fit, no two of which share a variable.

        ``coefficients`` are those of all the rows on the shape's variables.
        """
        fits = fits & self.is_open & (np.diff(coefficients.indptr) > 0)
        rows = disjoint(coefficients, np.flatnonzero(fits))
        self.is_open[rows] = False
        entries, size = coefficients[rows].tocoo(), coefficients.shape[1]
        group, linear = np.full(size, len(rows)), np.zeros(size)
        group[entries.col], linear[entries.col] = entries.row, entries.data
        count = group.max() + 1
        low, top = np.append(self.low[rows], -np.inf)[:count], np.append(self.top[rows], np.inf)[:count]
        return RowSource(rows, np.arange(len(rows))), replace(
            box, group=group, low=low, top=top, linear=linear
        )

    def budgets(self, auxiliary: Array) -> tuple[Array, Array, Array, Array]:
        """The rows that bound sums of these variables, and hold nothing else, as coefficients @ z ≤ limit.

        Returns the rows, their signs, and for each variable its row's place and its coefficient, or 0.
        """
        entries = self.rows[:, auxiliary].tocoo()
        rows, place = np.unique(entries.row, return_inverse=True)
        require(np.bincount(entries.col, minlength=1) <= 1)
        require(np.bincount(place, minlength=len(rows)) == np.diff(self.rows.indptr)[rows])
        require(np.isinf(self.low[rows]) != np.isinf(self.top[rows]))
        signs = np.where(np.isinf(self.low[rows]), 1.0, -1.0)
        places, coefficients = np.zeros(len(auxiliary), int), np.zeros(len(auxiliary))
        places[entries.col], coefficients[entries.col] = place, entries.data * signs[place]
        self.is_open[rows] = False
        return rows, signs, places, coefficients

    def limits(self, rows: Array, signs: Array) -> Array:
        return np.where(signs > 0, self.top[rows], -self.low[rows])


def tidy(matrix: Matrix) -> Matrix:
    """A sparse copy with sorted columns and no stored zeros."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def single_entries(matrix: Matrix) -> tuple[Array, Array]:
    """The column and the value of each row's only entry."""
    require(np.diff(matrix.indptr) == 1)
    return matrix.indices, matrix.data


def disjoint(matrix: Matrix, rows: Array) -> Array:
    """Of these rows, some that share no column. In each column the shortest row, or else the first, wins."""
    rows = rows[np.argsort(np.diff(matrix.indptr)[rows], kind="stable")]
    entries = matrix[rows].tocoo()
    winner = np.full(matrix.shape[1], len(rows))
    np.minimum.at(winner, entries.col, entries.row)
    return rows[np.bincount(entries.row, winner[entries.col] != entries.row, len(rows)) == 0]
