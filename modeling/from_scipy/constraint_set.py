"""The bounds and SciPy's constraints as one set: its multipliers, and what is refused or only assumed."""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from iarqp_con.arrays import Array, Matrix, dense, stack
from iarqp_con.convex_set import ConvexSet, Multipliers
from iarqp_con.errors import ModelError, listed
from iarqp_con.modeling.expressions.forms import netted
from iarqp_con.modeling.expressions.nonlinear import Blocks, bounds_of
from iarqp_con.modeling.expressions.sides import Inequality
from iarqp_con.modeling.from_scipy.callbacks.assumed import AssumedRows, kink_message
from iarqp_con.modeling.from_scipy.callbacks.differences import shortfalls
from iarqp_con.modeling.from_scipy.callbacks.nonconvexity import Search
from iarqp_con.modeling.from_scipy.callbacks.probing import roughly_polynomial
from iarqp_con.modeling.from_scipy.callbacks.reading import Reading
from iarqp_con.modeling.intersection import chained
from iarqp_con.modeling.linear_set import LinearSet, linear_set
from iarqp_con.result import Result, Status

DENSE_ENTRIES, DENSE_SHARE = 10_000, 0.3
"""The linear rows of callbacks are kept dense if they have this few entries, or this share is not zero."""
NOTHING = np.empty(0)
SHOWN = 3
"""The constraints that a sentence names, before it counts the rest."""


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
        self._nonlinear: Blocks | None = None
        self.set = self._proved() if self.inequalities else self.linear.set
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
            sizes = np.abs(offset) * (abs(matrix) @ np.ones(callback.n) == 0)  # where the variables cancel
            limits = np.where(np.isinf(limits), limits, netted(limits - offset, sizes))
            self.blocks.append(Block(position, rows, size, matrix, limits[0], limits[1]))
        for row, (body, form) in reading.nonlinear().items():
            owner = Row(position, row, size)
            self.inequalities.append(Inequality(owner, body, form, float(lower[row]), float(upper[row])))
        if reading.opaque.size:
            self.assumed.append((position, AssumedRows(callback, reading.opaque)))

    def _proved(self) -> ConvexSet:
        base, columns, assumed = self.linear.set, range(self.linear.set.n), []
        ranges = bounds_of(columns, base)
        sides = []
        for inequality in self.inequalities:
            self._readings[inequality.owner.position].callback.check_time()
            sides += inequality.sides(ranges)
        if doubtful := [side for side in sides if side.shape is None]:
            from iarqp_con.modeling.expressions.to_casadi import Compiler, assumed_block

            assumed = [assumed_block(Compiler(columns, base.n), doubtful)]
            self.unproved += [(side.inequality.owner, side.limit) for side in doubtful]
        self._nonlinear = Blocks(sides, None, columns, base.n)
        return self._nonlinear.joined(base, assumed)

    def multipliers(self, x: Array, given: Multipliers) -> tuple[Array, dict[int, Array]]:
        """Of the bounds, and of the rows of each constraint: positive at an upper limit."""
        found = {position: np.zeros(reading.callback.size) for position, reading in self._readings.items()}
        for position, part in self.assumed[::-1]:
            given, own = replace(given, curved=given.curved[: -part.count]), given.curved[-part.count :]
            np.add.at(found[position], part.rows, part.signs * own)
        if self._nonlinear is not None:
            given, sides = self._nonlinear.split(self.linear.set, x, given)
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


def certain_part(
    bounds: tuple[Array, Array], given: list[Block], readings: dict[int, Reading]
) -> ConvexSet | None:
    """The set without the rows that were probed; None if there are none."""
    if not readings or all(reading.probed is None for reading in readings.values()):
        return None
    return ConstraintSet(bounds, given, {k: replace(one, probed=None) for k, one in readings.items()}).set


def check_unproved(
    own: ConstraintSet, readings: dict[int, Reading], assume_convex: bool, is_whole: bool
) -> None:
    """Points show a set to be nonconvex only if ``own`` is the whole of it. No assumption overrules them."""
    if is_whole:
        linear = {block.position: len(block.rows) for block in own.blocks}
        curved = [one.callback for k, one in readings.items() if linear.get(k, 0) < len(one.callback.limited)]
        suspects = [(readings[row.position].callback, row.row, limit) for row, limit in own.unproved]
        if (witness := Search(own.linear.set, curved, curved[0].region).witness(suspects)) is not None:
            raise witness.error()
    for row, _ in own.unproved:
        reading = readings[row.position]
        if reading.callback.lower[row.row] == reading.callback.upper[row.row]:
            raise ModelError(_curved_equality(row, reading))
    doubtful = [row for row, _ in own.unproved if not readings[row.position].is_extension]
    if doubtful and not assume_convex:
        row = doubtful[0]
        raise ModelError(
            f"{row.name} {_obstacle(row, readings[row.position])}. If the set is convex, pass "
            "assume_convex=True. If not, penalise the constraint: only the objective may be nonconvex."
        )


def _curved_equality(row: Row, reading: Reading) -> str:
    remedy = "Relax it to an inequality, or substitute it into the objective, which may be nonconvex."
    if row.row in reading.opaque and roughly_polynomial(reading.callback, 1)[row.row]:
        return (
            f"{row.name} is an equality that is nearly linear, but not to within rounding, as when an "
            "integrator computes it. If it is meant to be linear, give its matrix in a LinearConstraint."
        )
    return (
        f"{row.name} is an equality that is not linear, and cannot be proved to leave a convex set. {remedy}"
    )


def _obstacle(row: Row, reading: Reading) -> str:
    if row.row in reading.opaque:
        return f"cannot be traced ({reading.why}), and probes do not show it to be linear or quadratic"
    return "cannot be proved convex within the bounds"


def kink(own: ConstraintSet, multipliers: dict[int, Array], x: Array) -> str:
    """Why the differences of an active row prove nothing at x, if they do not."""
    for position, block in own.assumed:
        if (y := multipliers[position][block.rows] * block.signs).max() > 0:
            below, above = shortfalls(block.callback, x)
            is_cut = np.where(block.signs > 0, below[block.rows], above[block.rows]) & (y > 0)
            if is_cut.any():
                return kink_message(block.callback, block.rows[is_cut][0])
    return ""


def noise_limit(own: ConstraintSet, multipliers: dict[int, Array], result: Result) -> str:
    """A floor that an active row's noise has raised is no limit of precision, and so no success."""
    held = [block.callback for k, block in own.assumed if multipliers[k][block.rows].any()]
    noisy = [callback.name for callback in held if callback.is_noisy]
    if not (noisy and result.status is Status.PRECISION_LIMIT):
        return ""
    reached = 2 * result.certificate[0].upper
    return f"Noise in {listed(noisy, SHOWN)} makes tol unreachable. About tol={reached:.1e} can be reached."


def caveats(readings: dict[int, Reading], result: Result) -> list[str]:
    callbacks = [one.callback for one in readings.values() if not one.traced]
    probed = [one.callback.name for one in readings.values() if one.probed is not None]
    if not (callbacks or probed):
        return []
    differenced = [one.callback.name for one in readings.values() if len(one.opaque) and not one.callback.jac]
    sentences = []
    if probed and not np.isnan(result.fun):
        checked = "as probed and checked again at the answer"
        sentences.append(f"This rests on the linear or quadratic form of {listed(probed, SHOWN)}, {checked}.")
    if wrong := [callback.name for callback in callbacks if callback.has_wrong_jac]:
        sentences.append(f"The values of {listed(wrong, SHOWN)} contradict the jac, which was not used.")
    if differenced and result.certificate:
        sentences.append(
            f"It takes finite differences of {listed(differenced, SHOWN)} for exact derivatives."
        )
    if noisy := [callback.name for callback in callbacks if callback.is_noisy]:
        sentences.append(
            f"The values of {listed(noisy, SHOWN)} are noisy, and the point keeps that far inside."
        )
    return sentences
