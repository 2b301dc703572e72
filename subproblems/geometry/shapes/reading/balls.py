"""Reads balls around all the variables, which cut any product of shapes as a row does; and an ellipsoid."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, dense
from iarqp_con.cones import ConeKind
from iarqp_con.convex_set import Quadratics
from iarqp_con.subproblems.geometry.shapes.reading.sheet import (
    Part,
    RowSource,
    Sheet,
    Source,
    alike,
    few_cuts,
    require,
    tidy,
)
from iarqp_con.subproblems.geometry.shapes.reading.sums import BallSource, as_quadratics
from iarqp_con.subproblems.geometry.shapes.shape import Frame
from iarqp_con.subproblems.geometry.shapes.sums import Sums
from iarqp_con.subproblems.geometry.working_set import FULL, SMALL

ROUND = 1e-8
"""The least eigenvalue of an ellipsoid's form, over the largest, that leaves its axes half their digits."""


@dataclass
class Balls:
    centres: list[Array] = field(default_factory=list)
    radii: list[float] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    """The length of each constraint's own gradient, on its sphere."""
    sources: list[Source] = field(default_factory=list)
    """They are shown the whole projection, with the multipliers of these balls."""

    def take(self, sheet: Sheet, block: Quadratics, index: int) -> bool:
        """Whether this quadratic is such a ball. If so, it is added."""
        members = np.flatnonzero(block.group == index)
        factor, linear = tidy(block.factor[members]), tidy(block.linear[[index]]).toarray()[0]
        if (factor.indices >= sheet.n).any() or linear[sheet.n :].any():
            return False
        factor, linear, offset = factor[:, : sheet.n], linear[: sheet.n], block.offset[members]
        image = factor.T @ (factor @ sheet.probe)
        square = float(image @ sheet.probe) / float(sheet.probe @ sheet.probe)
        if not (square > 0 and alike(image, square * sheet.probe)):
            return False
        centre = -(factor.T @ offset + linear / 2) / square
        slack = block.bound[index] - np.sum((factor @ centre + offset) ** 2) - linear @ centre
        require(slack > 0)
        self.centres.append(centre)
        self.radii.append((slack / square) ** 0.5)
        self.rates.append(2 * square * self.radii[-1])
        return True


def read_ellipsoids(sheet: Sheet) -> Iterator[Part]:
    """One that is dense and large, and so dear to factorise at every step, is a sum along its own axes."""
    first, is_bounded = 0, np.isfinite(sheet.lower) | np.isfinite(sheet.upper)
    for block in sheet.set.quadratics:
        is_large = np.bincount(block.group, minlength=block.count) > SMALL
        for index in np.flatnonzero(is_large & sheet.is_curved_open[first : first + block.count]).tolist():
            one = block.chosen(np.arange(block.count) == index)
            factor, linear = tidy(one.factor), dense(one.linear)[0]
            columns = np.union1d(factor.indices, np.flatnonzero(linear))
            if factor.nnz > FULL * factor.shape[0]:
                require(columns[-1] < sheet.n and is_bounded[columns].sum() <= few_cuts(sheet.n))
                require(len(columns) <= factor.shape[0])
                sheet.take(columns)
                sheet.is_curved_open[first + index] = False
                axes, shape = _along_axes(dense(factor[:, columns]), one.offset, linear[columns], one.bound)
                frame = Frame(sp.csr_array(axes.T) @ Frame.selection(columns, sheet.n).matrix, 0.0 * columns)
                row = np.array([len(sheet.low) + first + index])
                yield Part(frame, shape, [RowSource(row, 0 * row)], has_own_axes=True)
        first += block.count


def _along_axes(factor: Array, offset: Array, linear: Array, bound: Array) -> tuple[Array, Sums]:
    values, axes = np.linalg.eigh(factor.T @ factor)
    require(values[0] > ROUND * values[-1])
    centre, free = -((offset @ factor + linear / 2) @ axes) / values, np.full(len(values), np.inf)
    slack = bound - np.sum((factor @ (axes @ centre) + offset) ** 2) - linear @ axes @ centre
    require(slack > 0)
    return axes, replace(Sums.box(-free, free), top=slack, centre=centre, square=2 * values)


def read_balls(sheet: Sheet) -> Balls:
    """Takes them off the sheet."""
    balls, first = Balls(), 0
    for block in sheet.set.quadratics:
        for index in np.flatnonzero(np.bincount(block.group) >= sheet.n).tolist():
            if balls.take(sheet, block, index):
                sheet.is_curved_open[first + index] = False
                row, place = np.array([len(sheet.low) + first + index]), np.array([len(balls.radii) - 1])
                balls.sources.append(RowSource(row, place))
        first += block.count
    for pieces in sheet.pieces(ConeKind.SECOND_ORDER):
        is_candidate = (np.diff(sheet.slacks.indptr)[pieces[:, 0]] == 0) & (pieces.shape[1] > sheet.n)
        for piece in pieces[is_candidate, None]:
            if balls.take(sheet, as_quadratics(sheet, piece), 0):
                sheet.is_slack_open[piece] = False
                matrix, place = sheet.slacks[piece[0]][:, : sheet.n], np.array([len(balls.radii) - 1])
                balls.sources.append(
                    BallSource(sheet.first_cone + piece, place, matrix, sheet.offsets[piece])
                )
    return balls
