"""The bounds and SciPy's constraints as one set; and its multipliers, back on the rows as they were given."""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from iarqp_con.arrays import Array, Matrix, dense, stack
from iarqp_con.convex_set import Multipliers
from iarqp_con.modeling.expressions.nonlinear import Blocks, Nonlinear, bounds_of
from iarqp_con.modeling.expressions.sides import Inequality
from iarqp_con.modeling.from_scipy.callbacks.assumed import AssumedRows
from iarqp_con.modeling.from_scipy.callbacks.reading import Reading
from iarqp_con.modeling.intersection import chained
from iarqp_con.modeling.linear_set import LinearSet, linear_set

DENSE_ENTRIES, DENSE_SHARE = 10_000, 0.3
"""The linear rows of callbacks are kept dense if they have this few entries, or this share is not zero."""
NOTHING = np.empty(0)


class Row(NamedTuple):
    """A row of the constraint at a position in the user's list, which has ``size`` rows."""

    position: int
    row: int
    size: int

    @property
    def name(self) -> str:
        whole = f"constraints[{self.position}]"
        return whole if self.size == 1 else f"row {self.row} of {whole}"


class Block(NamedTuple):
    """lower ≤ matrix @ x ≤ upper stands for these rows of a constraint, which has ``size`` in all."""

    position: int
    rows: Array
    size: int
    matrix: Matrix
    lower: Array
    upper: Array


class ConstraintSet:
    """Whatever is not proved convex is assumed to be, and listed."""

    def __init__(self, bounds: tuple[Array, Array], given: list[Block], readings: dict[int, Reading]) -> None:
        self.blocks, self._readings = list(given), readings
        self.inequalities: list[Inequality] = []
        self.assumed: list[tuple[int, AssumedRows]] = []
        self.unproved: list[tuple[Row, float]] = []
        """The rows that the set takes to be convex without a proof, each with the limit in question."""
        for position, reading in readings.items():
            self._add(position, reading)
        self.linear = _polyhedron(bounds, self.blocks, bool(readings))
        self._nonlinear = self._proved() if self.inequalities else None
        self.set = self.linear.set if self._nonlinear is None else self._nonlinear.set
        if self.assumed:
            self._assume()

    def _assume(self) -> None:
        rows = [Row(k, row, block.callback.size) for k, block in self.assumed for row in block.rows.tolist()]
        blocks, labels = [block for _, block in self.assumed], self.set.labels
        labels = replace(labels, curved=chained(labels.curved, [row.name for row in rows]))
        self.set = replace(self.set, curved=(*self.set.curved, *blocks), labels=labels)
        self.unproved += zip(rows, np.concatenate([block.limits for block in blocks]).tolist(), strict=True)

    def _add(self, position: int, reading: Reading) -> None:
        callback = reading.callback
        size, lower, upper = callback.size, callback.lower, callback.upper
        if (linear := reading.linear()) is not None:
            rows, matrix, offset = linear
            limits = np.array([lower[rows], upper[rows]])
            limits = np.where(np.isinf(limits), limits, limits - offset)
            self.blocks.append(Block(position, rows, size, matrix, limits[0], limits[1]))
        for row, (body, form) in reading.nonlinear().items():
            owner = Row(position, row, size)
            self.inequalities.append(Inequality(owner, body, form, float(lower[row]), float(upper[row])))
        if reading.opaque.size:
            self.assumed.append((position, AssumedRows(callback, reading.opaque)))

    def _proved(self) -> Nonlinear:
        base, columns, assumed = self.linear.set, range(self.linear.set.n), []
        ranges = bounds_of(columns, base)
        sides = [side for inequality in self.inequalities for side in inequality.sides(ranges)]
        if doubtful := [side for side in sides if side.shape is None]:
            from iarqp_con.modeling.expressions.to_casadi import Compiler, assumed_block

            assumed = [assumed_block(Compiler(columns, base.n), doubtful)]
            self.unproved += [(side.inequality.owner, side.limit) for side in doubtful]
        return Nonlinear(base, Blocks(sides, None, columns, base.n), assumed)

    def multipliers(self, x: Array, given: Multipliers) -> tuple[Array, dict[int, Array]]:
        """Of the bounds, and of the rows of each constraint: positive at an upper limit."""
        found = {position: np.zeros(reading.callback.size) for position, reading in self._readings.items()}
        for position, part in self.assumed[::-1]:
            given, own = replace(given, curved=given.curved[: -part.count]), given.curved[-part.count :]
            np.add.at(found[position], part.rows, part.signs * own)
        if self._nonlinear is not None:
            given, sides = self._nonlinear.split(x, given)
            for side, multiplier in sides:
                found[side.inequality.owner.position][side.inequality.owner.row] += side.sign * multiplier
        bounds, rows = self.linear.multipliers(given.bounds, given.rows)
        for block in self.blocks:
            own, rows = rows[: block.rows.size], rows[block.rows.size :]
            found.setdefault(block.position, own)[block.rows] = own
        return bounds, found


def _polyhedron(bounds: tuple[Array, Array], blocks: list[Block], has_callbacks: bool) -> LinearSet:
    blocks.sort(key=attrgetter("position"))
    matrix = stack([block.matrix for block in blocks] or [np.empty((0, bounds[0].size))])
    entries = matrix.shape[0] * matrix.shape[1]
    if has_callbacks and (entries <= DENSE_ENTRIES or matrix.size >= DENSE_SHARE * entries):
        matrix = dense(matrix)
    lower = np.concatenate([NOTHING] + [block.lower for block in blocks])
    upper = np.concatenate([NOTHING] + [block.upper for block in blocks])
    places = [(block.position, block.rows, block.size) for block in blocks]

    def row_name(index: int) -> str:
        for position, rows, size in places:
            if index < len(rows):
                return Row(position, rows[index], size).name
            index -= len(rows)
        raise IndexError(index)

    return linear_set(bounds, matrix, (lower, upper), lambda side, i: f"the {side} bound of x[{i}]", row_name)
