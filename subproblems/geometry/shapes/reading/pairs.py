"""Reads −t ≤ x ≤ t, where t too is a variable of the user's. Turned by 45°, the two rows are bounds, and a
1-norm ball that is written with them is a simplex."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, row_norms, scale_rows
from iarqp_con.subproblems.geometry.shapes.reading.sheet import (
    ALIKE,
    FEW,
    Part,
    Sheet,
    Source,
    tidy,
)
from iarqp_con.subproblems.geometry.shapes.shape import Frame, Inset, Nearest
from iarqp_con.subproblems.geometry.shapes.sums import Sums, tightened


@dataclass(frozen=True)
class PairSource(Source):
    rows: Array
    lengths: Array
    frame: Frame
    sums: Sums

    def lift(self, nearest: Nearest, z: Array, by: Inset) -> None:
        """The shape's bounds are rows of the set, and need a margin. The other limits have left it slack."""
        inner = np.clip(nearest.point, *tightened(self.sums.lower, self.sums.upper, by.share * by.terms))
        move = self.frame.pull(inner - nearest.point)
        z[: len(move)] += move

    def write(self, nearest: Nearest, y: Array) -> None:
        sums, point = self.sums, nearest.point
        pressure = nearest.target - point - nearest.multipliers[sums.group] * sums.linear
        y[self.rows] = pressure * (point == np.where(pressure > 0, sums.upper, sums.lower)) / self.lengths


def read_pairs(sheet: Sheet) -> Iterator[Part]:
    """A few such rows are left to be cuts."""
    rows = _paired_rows(sheet)
    if len(rows) <= FEW:
        return
    lengths = row_norms(sheet.rows[rows])
    turn = scale_rows(sheet.rows[rows], 1 / lengths)
    lower, upper = sheet.low[rows] / lengths, sheet.top[rows] / lengths
    sheet.is_open[rows] = False
    sheet.take(turn.indices)
    _drop_implied_bounds(sheet, turn, lower, upper)

    is_other = np.bincount(turn.indices, minlength=sheet.set.size) == 0
    turned = tidy(sheet.rows @ turn.T)
    is_one_signed = abs(turned).sum(axis=1) == np.abs(turned.sum(axis=1))
    fits = is_one_signed & (abs(sheet.rows) @ is_other == 0)
    budgets, sums = sheet.take_sums(turned, fits, Sums.box(lower, upper))
    frame = Frame(turn[:, : sheet.n], np.zeros(len(rows)))
    yield Part(frame, sums, [PairSource(rows, lengths, frame, sums), budgets])


def _paired_rows(sheet: Sheet) -> Array:
    """Two by two, the rows at right angles on two variables that are in no other row of two entries."""
    matrix = sheet.rows
    rows = np.flatnonzero(sheet.is_open & (np.diff(matrix.indptr) == 2) & (sheet.low < sheet.top))
    places = matrix.indptr[rows, None] + np.arange(2)
    columns = matrix.indices[places]
    is_free = (columns < sheet.n) & ~sheet.is_taken[columns] & (np.bincount(columns.ravel())[columns] == 2)
    kept = np.flatnonzero(is_free.all(axis=1))
    kept = kept[np.argsort(columns[kept, 0], kind="stable")]
    first, second = kept[:-1], kept[1:]
    products = matrix.data[places[first]] * matrix.data[places[second]]
    is_pair = (columns[first] == columns[second]).all(axis=1)
    is_pair &= np.abs(products.sum(axis=1)) <= ALIKE * np.abs(products).sum(axis=1)
    return rows[np.column_stack([first, second])[is_pair].ravel()]


def _drop_implied_bounds(sheet: Sheet, turn: Matrix, lower: Array, upper: Array) -> None:
    """Such as t ≥ 0."""
    entries = sp.coo_array(turn)
    ends = np.sort(entries.data * np.array([lower, upper])[:, entries.row], axis=0)
    least, most = (np.bincount(entries.col, end, sheet.set.size)[entries.col] for end in ends)
    sheet.lower[entries.col[sheet.lower[entries.col] <= least]] = -np.inf
    sheet.upper[entries.col[sheet.upper[entries.col] >= most]] = np.inf
