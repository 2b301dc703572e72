"""Conic data while it is being presolved: the rows, the operations on them, and their way back."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from iarqp_con.arrays import EPS, Array

ROUNDING = 4 * EPS
"""What a few operations on the data may lose, relative to the sum of their terms' sizes."""
CONSTANT = -1
"""The column of a row's constant."""
Undo = Callable[[Array, Array], None]
"""Given x, turns the multipliers of the rows after one operation into those before it, in place."""


class Kind:
    """What is asked of a row's slack. The last three arise in the presolve.

    ROTATED is (a, b, u) with ‖u‖² ≤ a b, and neither a nor b negative. NumPy is slow to read an ``IntEnum``.
    """

    ZERO, NONNEG, SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL, POWER, SQUARED, DROPPED, ROTATED = range(9)


class Triplets:
    """The entries of ``count`` rows, sorted by row and then by column. They never change.

    One operation of ``scipy.sparse`` on a small model costs as much as fifty on these arrays.
    """

    def __init__(self, count: int, row: Array, column: Array, value: Array) -> None:
        self.count, self.row, self.column, self.value = count, row, column, value

    @classmethod
    def summed(cls, count: int, *parts: tuple[Array, Array, Array]) -> "Triplets":
        """From entries in any order. A sum that is only rounding is left out: it might pass for a bound."""
        row, column, value = map(np.concatenate, zip(*parts, strict=True))
        order, firsts = grouped(row, column)
        sums = value = value[order]
        if len(firsts) < len(order):
            order, sums = order[firsts], np.add.reduceat(value, firsts)
            sums[abs(sums) < ROUNDING * np.add.reduceat(abs(value), firsts)] = 0.0
        if not sums.all():
            order, sums = order[sums != 0], sums[sums != 0]
        return cls(count, row[order], column[order], sums)

    @cached_property
    def starts(self) -> Array:
        return self.row.searchsorted(np.arange(self.count + 1))

    @cached_property
    def counts(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def offset(self) -> Array:
        offset, is_constant = np.zeros(self.count), self.column == CONSTANT
        offset[self.row[is_constant]] = self.value[is_constant]
        return offset

    @cached_property
    def lengths(self) -> Array:
        """The number of variables in each row."""
        return self.counts - (self.offset != 0)

    @property
    def entries(self) -> tuple[Array, Array, Array]:
        return self.row, self.column, self.value

    def where(self, flags: Array) -> "Triplets":
        if np.count_nonzero(flags) == len(flags):
            return self
        return Triplets(self.count, self.row[flags], self.column[flags], self.value[flags])

    def take(self, rows: Array) -> "Triplets":
        """These rows, numbered afresh."""
        counts = self.counts[rows]
        row = np.arange(len(rows)).repeat(counts)
        places = np.arange(len(row)) + (self.starts[rows + 1] - counts.cumsum())[row]
        return Triplets(len(rows), row, self.column[places], self.value[places])

    def moved(self, targets: Array, sources: Array, factors: Array) -> tuple[Array, Array, Array]:
        """The entries that put each factor times its source row in its target row."""
        row, column, value = self.take(sources).entries
        return targets[row], column, factors[row] * value

    def plus(self, *parts: tuple[Array, Array, Array]) -> "Triplets":
        return Triplets.summed(self.count, self.entries, *parts)

    def operated(self, keep: Array, targets: Array, sources: Array, factors: Array) -> "Triplets":
        """Each row times ``keep``, plus what is ``moved`` to it. Only the rows that change are sorted."""
        is_changed = ((keep != 1) | (np.bincount(targets, minlength=self.count) > 0))[self.row]
        (row, column, value), rest = self.where(is_changed).entries, self.where(~is_changed)
        new = Triplets.summed(
            self.count, (row, column, keep[row] * value), self.moved(targets, sources, factors)
        )
        places = rest.row.searchsorted(new.row)
        return Triplets(self.count, *map(np.insert, rest.entries, [places] * 3, new.entries))

    def times(self, vector: Array) -> Array:
        return np.bincount(self.row, self.value * vector[self.column], self.count)

    def pair_counts(self, first: Array, second: Array, sign: float) -> Array:
        """The number of entries in each first row plus ``sign`` times its second."""
        row, column, value = self.take(second).entries
        return self.take(first).plus((row, column, sign * value)).counts


def grouped(major: Array, minor: Array) -> tuple[Array, Array]:
    """The order that sorts pairs of integers, and where in that order each distinct pair begins."""
    keys = major * np.int64(2**32) + minor
    order, is_first = keys.argsort(kind="stable"), np.ones(len(keys), dtype=bool)
    keys = keys[order]
    is_first[1:] = keys[1:] != keys[:-1]
    return order, where(is_first)


def where(flags: Array) -> Array:
    return flags.nonzero()[0]


class ConicData(NamedTuple):
    """Minimise cost @ z, with the slack ``matrix @ (z, 1)`` in cones. The user's x is z[:n]."""

    n: int
    matrix: Triplets
    cost: Array
    kind: Array
    head: Array
    """For each row, the first row of its cone."""
    exponent: Array
    """For each row that is a base of a power cone."""
    owner: Array
    """For each row, the index of the constraint that it comes from. A variable's attribute has -1."""
    stated: Array
    """Whether the row is that constraint itself, as opposed to the graph of an atom in it."""


class Rows:
    """Rows keep their numbers throughout. With s = ``matrix @ (z, 1)``, NONNEG asks s ≥ weights @ s².

    Only SQUARED rows are weighted, and they hold no auxiliary variable. The multipliers y of the rows
    satisfy gradient = matrixᵀ y, where a NONNEG row stands for its whole quadratic.
    """

    def __init__(self, data: ConicData) -> None:
        self.n, self.matrix, self.cost, kind, self.head, self.exponent, owner, stated = data
        self.kind, self.owner, self.stated, self.count = kind.copy(), owner.copy(), stated.copy(), len(kind)
        self.weights = Triplets(self.count, np.empty(0, int), np.empty(0, int), np.empty(0))
        self.position = np.arange(self.count) - self.head
        """Of each row within its cone."""
        self.cone_size = np.bincount(self.head, minlength=self.count)[self.head]
        self.is_rounded = np.zeros(self.count, dtype=bool)
        """Whether a row's numbers were worked out through a function, and not given."""
        self.undo: list[Undo] = []

    def copy(self) -> "Rows":
        other = copy.copy(self)
        for name in ("kind", "owner", "stated", "is_rounded", "undo"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def heads(self, kind: int) -> Array:
        return where((self.kind == kind) & (self.position == 0))

    def mask(self, rows: Array) -> Array:
        chosen = np.zeros(self.count, dtype=bool)
        chosen[rows] = True
        return chosen

    def in_cone(self, flags: Array) -> Array:
        """For each row, whether any row of its cone is flagged."""
        return self.mask(self.head[flags])[self.head]

    def has_auxiliary(self) -> Array:
        return self.mask(self.matrix.row[self.matrix.column >= self.n])

    def free_entries(self) -> Triplets:
        """Those of the auxiliary variables that have no cost."""
        is_free = np.zeros(len(self.cost) + self.count + 1, dtype=bool)  # with room for stand-ins
        is_free[self.n : len(self.cost)] = self.cost[self.n :] == 0
        return self.matrix.where(is_free[self.matrix.column])

    def shift(self, rows: Array, amounts: Array) -> None:
        self.matrix = self.matrix.plus((rows, np.full(len(rows), CONSTANT), amounts))

    def add(self, factors: Array, sources: Array, targets: Array, keep: Array | None = None) -> None:
        """Adds each factor times its source row to its target row, which is first multiplied by ``keep``."""
        keep = np.ones(self.count) if keep is None else keep
        targets, sources, factors = (part[factors != 0] for part in (targets, sources, factors))
        self.matrix = self.matrix.operated(keep, targets, sources, factors)
        if len(self.weights.row):
            self.weights = self.weights.operated(keep, targets, sources, factors)
        self.is_rounded = (self.is_rounded & (keep != 0)) | self.mask(targets[self.is_rounded[sources]])

        def undo(x: Array, y: Array) -> None:
            y[:] = np.where(keep == 0, 0.0, keep * y) + np.bincount(sources, factors * y[targets], len(y))

        self.undo.append(undo)

    def drop(self, rows: Array) -> None:
        """Forgets rows. Their multipliers are zero, unless an operation's way back says otherwise."""
        if len(rows):
            self.kind[rows] = Kind.DROPPED
            is_kept = self.kind != Kind.DROPPED
            self.matrix, self.weights = (one.where(is_kept[one.row]) for one in (self.matrix, self.weights))

    def singletons(self) -> Array:
        return where((self.kind <= Kind.NONNEG) & (self.matrix.lengths == 1) & (self.weights.counts == 0))

    def last_entries(self, rows: Array) -> tuple[Array, Array]:
        """The column and the coefficient of each row's last variable."""
        places = self.matrix.starts[rows + 1] - 1
        return self.matrix.column[places], self.matrix.value[places]

    def tightest(self, rows: Array, side: int) -> Array:
        """Of rows with one variable, those that give its best lower bound (side 1) or upper bound (-1).

        A tie goes to the user's earliest constraint, which then gets the multiplier.
        """
        rows = rows[(self.kind[rows] == Kind.ZERO) | (side * self.last_entries(rows)[1] > 0)]
        (columns, factors), owner = self.last_entries(rows), self.owner[rows]
        order = np.lexsort((owner, owner < 0, side * self.matrix.offset[rows] / factors, columns))
        columns, is_first = columns[order], np.ones(len(rows), dtype=bool)
        is_first[1:] = columns[1:] != columns[:-1]
        return rows[order[is_first]]

    def original_multipliers(self, x: Array, y: Array) -> Array:
        y = y.copy()
        for undo in reversed(self.undo):
            undo(x, y)
        return y
