"""Reads second-order cones by their heights. A variable of the user's makes a cone, and an auxiliary one a
term in a sum of norms. Those with a constant height are balls, and are left to the reader of sums."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, row_norms, scale_rows
from iarqp_con.cones import ConeKind
from iarqp_con.subproblems.geometry.shapes.lorentz import Lorentz
from iarqp_con.subproblems.geometry.shapes.reading.sheet import (
    Part,
    RowSource,
    Sheet,
    Source,
    alike,
    require,
    single_entries,
)
from iarqp_con.subproblems.geometry.shapes.shape import Frame, Inset, Nearest
from iarqp_con.subproblems.geometry.shapes.spectral import Signed, SingularValues, sizes_of
from iarqp_con.subproblems.geometry.shapes.sums import Sums

PADDING = 20
"""Vectors under one sum of norms are padded to one length, at no more than this many times the memory."""


@dataclass(frozen=True)
class ConeSource(Source):
    pieces: Array
    scales: Array
    """Of each cone's vector, over the frame's."""

    def write(self, nearest: Nearest, y: Array) -> None:
        assert nearest.pressure is not None
        y[self.pieces] = np.column_stack([nearest.multipliers, -nearest.pressure]) / self.scales[:, None]


@dataclass(frozen=True)
class NormSource(Source):
    shape: SingularValues
    budgets: RowSource
    heads: Array
    tails: Array
    """The places of the cones' multipliers, with −1 where a vector is padded."""
    scales: Array
    columns: Array
    coefficients: Array

    def lift(self, nearest: Nearest, z: Array, by: Inset) -> None:
        lengths = sizes_of(nearest.point) + self.shape.spare(nearest.point, by)
        z[self.columns] = lengths * self.scales / self.coefficients

    def write(self, nearest: Nearest, y: Array) -> None:
        assert nearest.factors is not None
        (left, before, _, _), sums = nearest.factors, self.shape.values
        level = nearest.multipliers[sums.group] * sums.kink
        pressure = np.minimum(before[:, 0], (1 - 8 * EPS) * level) / self.scales
        y[self.heads] = level / self.scales
        y[self.tails[self.tails >= 0]] = (-left[..., 0] * pressure[:, None])[self.tails >= 0]
        self.budgets.write(nearest, y)


def read_cones(sheet: Sheet) -> Iterator[Part]:
    norms = []
    counts, lifted = np.diff(sheet.slacks.indptr), np.diff(sheet.slacks[:, sheet.n :].indptr) > 0
    for pieces in sheet.pieces(ConeKind.SECOND_ORDER):
        heads = pieces[:, 0]
        require(~lifted[pieces[:, 1:]])
        if (is_cone := (counts[heads] > 0) & ~lifted[heads]).any():
            yield _lorentz(sheet, pieces[is_cone])
        if lifted[heads].any():
            norms.append(pieces[lifted[heads]])
    if norms:
        yield _sums_of_norms(sheet, norms)


def _lorentz(sheet: Sheet, pieces: Array) -> Part:
    matrix = sheet.slacks[pieces.ravel()][:, : sheet.n]
    lengths = row_norms(matrix).reshape(pieces.shape)
    require(lengths > 0)
    require(alike(lengths[:, 1:] / lengths[:, 1:2], np.ones(1)))
    frame = Frame(scale_rows(matrix, 1 / lengths.ravel()), sheet.offsets[pieces] / lengths)
    sheet.take(matrix.indices)
    lower, upper = _own_bounds(sheet, frame, has_heights=True)
    slope = lengths[:, 0] / lengths[:, 1]
    shape = Lorentz(slope, 0.0 * slope, lower, upper)
    return Part(frame, shape, [ConeSource(sheet.first_cone + pieces, lengths[:, 1])])


def _own_bounds(sheet: Sheet, frame: Frame, has_heights: bool) -> Array:
    """Takes the bounds that only fix an entry's sign, and any on a height. Returns the entries' own."""
    matrix, shift = frame.matrix, frame.shift.ravel()
    rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    columns, signs = single_entries(matrix[rows])
    ends = np.sort(np.sign(signs) * [sheet.lower[columns], sheet.upper[columns]] + shift[rows], axis=0)
    fits = (np.isinf(ends) | (ends == 0)).all(axis=0)
    fits = fits | (rows % frame.shift.shape[1] == 0) if has_heights else fits & (shift[rows] == 0)
    bounds = np.repeat([[-np.inf], [np.inf]], len(shift), axis=1)
    bounds[:, rows[fits]] = ends[:, fits]
    sheet.lower[columns[fits]], sheet.upper[columns[fits]] = -np.inf, np.inf
    return bounds.reshape(2, *frame.shift.shape)


def _sums_of_norms(sheet: Sheet, batches: list[Array]) -> Part:
    width = max(pieces.shape[1] for pieces in batches)
    require(width * sum(map(len, batches)) <= PADDING * sum(pieces.size for pieces in batches))
    pieces = np.concatenate(
        [np.pad(p, ((0, 0), (0, width - p.shape[1])), constant_values=-1) for p in batches]
    )
    heads, tails = pieces[:, 0], pieces[:, 1:]
    columns, coefficients = single_entries(sheet.slacks[heads])
    require((sheet.offsets[heads] == 0) & (coefficients > 0) & (np.bincount(columns)[columns] == 1))
    sheet.take(columns)
    sheet.lower[columns[sheet.lower[columns] <= 0]] = -np.inf
    padded = sp.vstack([sheet.slacks[:, : sheet.n], sp.csr_array((1, sheet.n))], format="csr")
    frame, scales = sheet.frame(padded[tails.ravel()], np.append(sheet.offsets, 0.0)[tails][..., None])
    sheet.require_closed(frame, frame.push(sheet.probe) * np.arange(1.0, len(heads) + 1)[:, None, None])
    sheet.take(frame.matrix.indices)
    rows, signs, group, prices = sheet.budgets(columns)
    require(prices > 0)
    free = np.full(len(heads), np.inf)
    values = replace(
        Sums.box(-free, free),
        group=group,
        low=np.full(len(rows), -np.inf),
        top=sheet.limits(rows, signs),
        kink=prices * scales / coefficients,
    )
    shape, budgets = SingularValues(values), RowSource(rows, np.arange(len(rows)), signs)
    places = sheet.first_cone + heads, np.where(tails >= 0, sheet.first_cone + tails, -1)
    source = NormSource(shape, budgets, *places, scales, columns, coefficients)
    signed = _own_bounds(sheet, frame, has_heights=False)
    return Part(frame, Signed(shape, *signed) if np.isfinite(signed).any() else shape, [source])
