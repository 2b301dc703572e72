"""The bounds and SciPy's constraints as one set; and its multipliers, back on the rows as they were given."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from iarqp_con.arrays import Array, Matrix, dense, stack
from iarqp_con.convex_set import ConvexSet, Multipliers
from iarqp_con.modeling.expressions.nonlinear import Blocks, Nonlinear, bounds_of
from iarqp_con.modeling.expressions.sides import Inequality
from iarqp_con.modeling.from_scipy.callbacks.assumed import AssumedRows
from iarqp_con.modeling.from_scipy.callbacks.reading import Reading
from iarqp_con.modeling.intersection import chained
from iarqp_con.modeling.linear_set import LinearSet, linear_set

DENSE_ENTRIES, DENSE_SHARE = 10_000, 0.3
"""The linear rows of callbacks are kept dense if they have this few entries, or this share is not zero."""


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


@dataclass(frozen=True)
class ConstraintSet:
    set: ConvexSet
    blocks: list[Block]
    linear: LinearSet
    inequalities: list[Inequality]
    nonlinear: Nonlinear
    assumed: list[tuple[int, AssumedRows]]
    unproved: list[tuple[Row, float]]
    """The rows that the set takes to be convex without a proof, each with the limit in question."""

    def multipliers(self, x: Array, given: Multipliers) -> tuple[Array, dict[int, Array]]:
        """Of the bounds, and of the rows of each constraint: positive at an upper limit."""
        found = {block.position: np.zeros(block.size) for block in self.blocks}
        for position, part in reversed(self.assumed):
            given, own = replace(given, curved=given.curved[: -part.count]), given.curved[-part.count :]
            np.add.at(found[position], part.rows, part.signs * own)
        given, sides = self.nonlinear.split(x, given)
        for side, multiplier in sides:
            found[side.inequality.owner.position][side.inequality.owner.row] += side.sign * multiplier
        bounds, rows = self.linear.multipliers(given.bounds, given.rows)
        for block, end in zip(self.blocks, accumulate(len(block.rows) for block in self.blocks), strict=True):
            found[block.position][block.rows] = rows[end - len(block.rows) : end]
        return bounds, found


def constraint_set(
    bounds: tuple[Array, Array], given: list[Block], readings: dict[int, Reading]
) -> ConstraintSet:
    """Whatever is not proved convex is assumed to be, and listed."""
    blocks = sorted(
        [*given, *map(_linear_block, readings, readings.values())], key=lambda block: block.position
    )
    linear, n = _polyhedron(bounds, blocks, bool(readings)), len(bounds[0])
    inequalities = [one for position, reading in readings.items() for one in _inequalities(position, reading)]
    ranges = bounds_of(range(n), linear.set)
    sides = [side for inequality in inequalities for side in inequality.sides(ranges)]
    traced = []
    if doubtful := [side for side in sides if side.shape is None]:
        from iarqp_con.modeling.expressions.to_casadi import Compiler, assumed_block

        traced = [assumed_block(Compiler(range(n), n), doubtful)]
    nonlinear = Nonlinear(linear.set, Blocks(sides, None, range(n), n), traced)
    convex_set, unproved = nonlinear.set, [(side.inequality.owner, side.limit) for side in doubtful]
    assumed = [(k, AssumedRows(one.callback, one.opaque)) for k, one in readings.items() if len(one.opaque)]
    rows = [Row(k, row, block.callback.size) for k, block in assumed for row in block.rows.tolist()]
    if assumed:
        labels = chained(convex_set.labels.curved, [row.name for row in rows])
        curved = (*convex_set.curved, *(block for _, block in assumed))
        convex_set = replace(convex_set, curved=curved, labels=replace(convex_set.labels, curved=labels))
        unproved += zip(rows, np.concatenate([block.limits for _, block in assumed]).tolist(), strict=True)
    return ConstraintSet(convex_set, blocks, linear, inequalities, nonlinear, assumed, unproved)


def _linear_block(position: int, reading: Reading) -> Block:
    callback, (rows, matrix, offset) = reading.callback, reading.linear()
    lower, upper = (
        np.where(np.isinf(limits), limits, limits - offset)
        for limits in (callback.lower[rows], callback.upper[rows])
    )
    return Block(position, rows, callback.size, matrix, lower, upper)


def _inequalities(position: int, reading: Reading) -> list[Inequality]:
    size, lower, upper = (
        reading.callback.size,
        reading.callback.lower.tolist(),
        reading.callback.upper.tolist(),
    )
    return [
        Inequality(Row(position, row, size), body, form, lower[row], upper[row])
        for row, (body, form) in reading.nonlinear().items()
    ]


def _polyhedron(bounds: tuple[Array, Array], blocks: list[Block], has_callbacks: bool) -> LinearSet:
    filled = [block for block in blocks if len(block.rows)]
    matrix = stack([block.matrix for block in filled] or [np.empty((0, len(bounds[0])))])
    entries = matrix.shape[0] * matrix.shape[1]
    if has_callbacks and (entries <= DENSE_ENTRIES or matrix.size >= DENSE_SHARE * entries):
        matrix = dense(matrix)
    starts = list(accumulate((len(block.rows) for block in filled), initial=0))
    places = [(block.position, block.rows, block.size) for block in filled]

    def row_name(index: int) -> str:
        k = bisect_right(starts, index) - 1
        position, rows, size = places[k]
        return Row(position, rows[index - starts[k]], size).name

    lower = np.concatenate([np.empty(0), *(block.lower for block in filled)])
    upper = np.concatenate([np.empty(0), *(block.upper for block in filled)])
    return linear_set(bounds, matrix, (lower, upper), lambda side, i: f"the {side} bound of x[{i}]", row_name)
