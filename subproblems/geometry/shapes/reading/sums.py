"""Reads the variables that no cone has taken: their bounds, their balls, and rows that share none of them.

An absolute value is an auxiliary variable that lies above two lines in one of the user's variables.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, scale_rows
from iarqp_con.cones import ConeKind
from iarqp_con.convex_set import Quadratics
from iarqp_con.subproblems.geometry.shapes.reading.sheet import (
    Part,
    RowSource,
    Sheet,
    Source,
    alike,
    disjoint,
    require,
    single_entries,
    tidy,
)
from iarqp_con.subproblems.geometry.shapes.shape import Frame, Inset, Nearest
from iarqp_con.subproblems.geometry.shapes.sums import Sums


@dataclass(frozen=True)
class Hinges:
    """Auxiliary variables t ≥ slopes[k] · x + levels[k], for k = 0, 1. The second line is the steeper."""

    auxiliary: Array
    variables: Array
    slopes: Array
    levels: Array
    rows: Array
    """Each line's row, or −1 for the lower bound of t."""
    factors: Array
    """The coefficient of t in that row."""

    @property
    def corners(self) -> Array:
        return (self.levels[0] - self.levels[1]) / (self.slopes[1] - self.slopes[0])

    @property
    def least(self) -> Array:
        """The value at the corner."""
        return self.levels[0] + self.slopes[0] * self.corners


@dataclass(frozen=True)
class HingeSource(Source):
    hinges: Hinges
    sums: Sums
    places: Array
    """Of each hinge's variable, in the shape."""
    prices: Array
    """The coefficient of each t in its sum."""

    def lift(self, nearest: Nearest, z: Array, by: Inset) -> None:
        hinges, group = self.hinges, self.sums.group[self.places]
        products = hinges.slopes * nearest.point[self.places]
        spare = (np.abs(products) + np.abs(hinges.levels)).max(axis=0)
        if by.least:
            slack = np.where(self.sums.top != 0, np.abs(self.sums.top), by.least)
            spare = (slack / np.bincount(group, self.prices, len(slack)))[group]
        z[hinges.auxiliary] = (products + hinges.levels).max(axis=0) + by.share * spare

    def write(self, nearest: Nearest, y: Array) -> None:
        sums, places, hinges = self.sums, self.places, self.hinges
        multipliers = nearest.multipliers[sums.group[places]]
        e, pull = (u[places] - sums.centre[places] for u in (nearest.point, nearest.target))
        lean = (pull / multipliers - sums.linear[places]) / sums.kink[places]
        lean = np.where(e != 0, np.sign(e), np.where(multipliers > 0, np.clip(lean, -1, 1), 0.0))
        shares = -0.5 * multipliers * self.prices * (1 + np.array([-lean, lean])) / hinges.factors
        y[hinges.rows[hinges.rows >= 0]] = shares[hinges.rows >= 0]


@dataclass(frozen=True)
class BallSource(Source):
    """Second-order cones with a constant height h, each the sum ‖vector‖² ≤ h²."""

    places: Array
    sums: Array
    matrix: Matrix
    offset: Array

    def write(self, nearest: Nearest, y: Array) -> None:
        slack = (self.matrix @ nearest.point).reshape(self.offset.shape) + self.offset
        slack[:, 0] = -np.linalg.norm(slack[:, 1:], axis=1)
        y[self.places] = -2 * nearest.multipliers[self.sums, None] * slack


def read_sums(sheet: Sheet) -> Part | None:
    """None if cones have taken every variable."""
    n, hinges = sheet.n, _hinges(sheet)
    columns = np.flatnonzero(~sheet.is_taken[:n])
    cones = sheet.pieces(ConeKind.SECOND_ORDER)
    balls = [pieces[np.diff(sheet.slacks.indptr)[pieces[:, 0]] == 0] for pieces in cones]
    balls = [pieces for pieces in balls if len(pieces)]
    blocks = [*_open_quadratics(sheet), *(as_quadratics(sheet, pieces) for pieces in balls)]
    rows, signs = _own_rows(sheet, hinges, blocks)
    if not len(columns):
        require(not (blocks or len(rows)))
        return None
    sums, prices = _sums(sheet, columns, hinges, blocks, rows, signs)
    first = len(curved := np.flatnonzero(sheet.is_curved_open))
    sources: list[Source] = [RowSource(len(sheet.low) + curved, np.arange(first))]
    for pieces in balls:
        matrix, own = sheet.slacks[pieces.ravel()][:, columns], first + np.arange(len(pieces))
        sources.append(BallSource(sheet.first_cone + pieces, own, matrix, sheet.offsets[pieces]))
        first += len(pieces)
    sources.append(RowSource(rows, first + np.arange(len(rows)), signs))
    if len(prices):
        sources.append(HingeSource(hinges, sums, np.searchsorted(columns, hinges.variables), prices))
    sheet.take(columns)
    sheet.lower[columns], sheet.upper[columns] = -np.inf, np.inf
    return Part(Frame.selection(columns, n), sums, sources)


def _open_quadratics(sheet: Sheet) -> Iterator[Quadratics]:
    first = 0
    for block in sheet.set.quadratics:
        kept, first = sheet.is_curved_open[first : first + block.count], first + block.count
        if kept.any():
            yield block.chosen(kept)


def as_quadratics(sheet: Sheet, pieces: Array) -> Quadratics:
    tails, heights = pieces[:, 1:].ravel(), sheet.offsets[pieces[:, 0]]
    require(heights > 0)
    group, linear = np.repeat(np.arange(len(pieces)), pieces.shape[1] - 1), sheet.slacks[pieces[:, 0]]
    return Quadratics(sheet.slacks[tails], sheet.offsets[tails], group, linear, heights**2)


def _hinges(sheet: Sheet) -> Hinges:
    """Every auxiliary variable that is left must be one."""
    n, matrix = sheet.n, sheet.rows
    auxiliary = n + np.flatnonzero(~sheet.is_taken[n:])
    rows = np.flatnonzero(
        sheet.is_open & (np.diff(matrix.indptr) == 2) & (np.isinf(sheet.low) | np.isinf(sheet.top))
    )
    x, t = (matrix.indices[matrix.indptr[rows] + k] for k in (0, 1))
    rate, factor = (matrix.data[matrix.indptr[rows] + k] for k in (0, 1))
    limit = np.where(factor > 0, sheet.low[rows], sheet.top[rows])
    is_line = (x < n) & (t >= n) & np.isfinite(limit)
    lines = np.array([t, x, rows, -rate / factor, limit / factor, factor])[:, is_line]
    single = np.bincount(t[is_line], minlength=sheet.set.size)[t[is_line]] == 1
    floors = lines[:, single]
    floors[2:] = np.array([-1.0, 0.0, 0.0, 1.0])[:, None]
    floors[4] = sheet.lower[floors[0].astype(int)]
    lines = np.concatenate([lines, floors], axis=1)
    lines = lines[:, np.lexsort((lines[3], lines[0]))]
    require(np.array_equal(lines[0], np.repeat(auxiliary, 2)) and np.isfinite(lines).all())
    pairs = lines.reshape(6, -1, 2).swapaxes(1, 2)
    (_, variables, line_rows), (slopes, levels, factors) = pairs[:3].astype(int), pairs[3:]
    require((variables[0] == variables[1]) & (slopes[0] < slopes[1]))
    hinges = Hinges(auxiliary, variables[0], slopes, levels, line_rows, factors)
    lowest = np.where(slopes[0] * slopes[1] <= 0, hinges.least, -np.inf)
    sheet.lower[auxiliary[(sheet.lower[auxiliary] <= lowest) | (line_rows < 0).any(axis=0)]] = -np.inf
    sheet.is_open[rows[is_line]] = False
    sheet.take(auxiliary)
    _drop_floors(sheet, auxiliary, lowest)
    return hinges


def _drop_floors(sheet: Sheet, auxiliary: Array, lowest: Array) -> None:
    """A sum of absolute values may have a lower limit that it always meets, as −r is in (Σ|x|)² ≤ r²."""
    own = sheet.rows[:, auxiliary]
    prices = own.sum(axis=1)
    is_sum = (np.diff(own.indptr) == np.diff(sheet.rows.indptr)) & (np.abs(prices) == abs(own).sum(axis=1))
    levels = own @ lowest
    sheet.low[is_sum & (prices > 0) & (sheet.low <= levels)] = -np.inf
    sheet.top[is_sum & (prices < 0) & (sheet.top >= levels)] = np.inf
    sheet.is_open &= np.isfinite(sheet.low) | np.isfinite(sheet.top)


def _own_rows(sheet: Sheet, hinges: Hinges, blocks: list[Quadratics]) -> tuple[Array, Array]:
    """The rows that become sums, with signs that give the auxiliary variables positive coefficients."""
    n, matrix = sheet.n, sheet.rows
    prices = matrix[:, n:].sum(axis=1)
    lifted = np.flatnonzero(sheet.is_open & (np.diff(matrix[:, n:].indptr) > 0))
    is_used = sheet.is_taken.copy()
    is_used[hinges.variables] = is_used[matrix[lifted].indices] = True
    for block in blocks:
        is_used[tidy(block.factor).indices] = is_used[tidy(block.linear).indices] = True
    is_apart = sheet.is_open & (abs(matrix) @ is_used == 0) & (np.diff(matrix.indptr) > 0)
    rows = np.concatenate([lifted, disjoint(matrix, np.flatnonzero(is_apart))])
    sheet.is_open[rows] = False
    return rows, np.where(prices[rows] < 0, -1.0, 1.0)


def _sums(
    sheet: Sheet, columns: Array, hinges: Hinges, blocks: list[Quadratics], rows: Array, signs: Array
) -> tuple[Sums, Array]:
    """The quadratics' sums, the rows', and last one without limits. Also each hinge's price."""
    n, starts = sheet.n, np.cumsum([0, *(block.count for block in blocks)])
    linear = [*(sp.csr_array(block.linear) for block in blocks), scale_rows(sheet.rows[rows], signs)]
    terms = tidy(sp.vstack(linear))
    low = np.concatenate([np.full(starts[-1], -np.inf), -sheet.limits(rows, -signs), [-np.inf]])
    top = np.concatenate([*(block.bound for block in blocks), sheet.limits(rows, signs), [np.inf]])
    count, plain = len(top), terms[:, :n].tocoo()

    require(terms[:, n:].nnz == len(hinges.auxiliary))
    hinge_sums, prices = single_entries(tidy(terms[:, hinges.auxiliary].T))
    require((prices > 0) & np.isinf(low[hinge_sums]))
    factor = tidy(sp.vstack([sp.csr_array((0, sheet.set.size)), *(sp.csr_array(b.factor) for b in blocks)]))
    offset = np.concatenate([np.empty(0), *(block.offset for block in blocks)])
    square_sums = np.concatenate(
        [rows[:0], *(b.group + start for b, start in zip(blocks, starts, strict=False))]
    )
    filled = np.diff(factor.indptr) > 0
    squared, rates = single_entries(factor[filled])
    require(squared < n)

    group, centre = np.full(n, count - 1), np.zeros(n)
    members = np.concatenate([plain.col, squared, hinges.variables])
    owners = np.concatenate([plain.row, square_sums[filled], hinge_sums])
    group[members] = owners
    require((group[members] == owners) & ~sheet.is_taken[members])
    centre[squared] = -offset[filled] / rates
    centre[hinges.variables] = hinges.corners
    require(alike(centre[hinges.variables], hinges.corners))

    offset[filled] = rates * (centre[squared] + offset[filled] / rates)
    slopes = [plain.data, 2 * rates * offset[filled], prices * hinges.slopes.mean(axis=0)]
    values = [plain.data * centre[plain.col], offset**2, prices * hinges.least]
    constant = np.bincount(
        np.concatenate([plain.row, square_sums, hinge_sums]), np.concatenate(values), count
    )
    square = np.bincount(squared, 2 * rates * rates, n)
    kink = np.bincount(hinges.variables, prices * np.diff(hinges.slopes, axis=0)[0] / 2, n)
    each = [a[columns] * 1.0 for a in (centre, square, np.bincount(members, np.concatenate(slopes), n), kink)]
    bounds = sheet.lower[columns], sheet.upper[columns]
    kept = count - (count - 1 not in group[columns])
    return Sums(*bounds, group[columns], (low - constant)[:kept], (top - constant)[:kept], *each), prices
