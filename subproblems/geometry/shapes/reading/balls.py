"""Reads the balls that hold all the variables. They cut any product of shapes, as a row does."""

from dataclasses import dataclass, field

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.cones import ConeKind
from iarqp_con.convex_set import Quadratics
from iarqp_con.subproblems.geometry.shapes.reading.sheet import RowSource, Sheet, Source, alike, require, tidy
from iarqp_con.subproblems.geometry.shapes.reading.sums import BallSource, as_quadratics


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
        room = block.bound[index] - np.sum((factor @ centre + offset) ** 2) - linear @ centre
        require(room > 0)
        self.centres.append(centre)
        self.radii.append((room / square) ** 0.5)
        self.rates.append(2 * square * self.radii[-1])
        return True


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
