"""Reads semidefinite cones as bounds on the eigenvalues or on the singular values of a matrix.

S ⪰ 0 bounds eigenvalues. [[a I, B], [Bᵀ, a I]] ⪰ 0 bounds singular values, and [[U, B], [Bᵀ, V]] ⪰ 0, with a
row on the traces of auxiliary U and V, bounds their sum. A complex matrix appears as [[Re, −Im], [Im, Re]].
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, row_norms, scale_rows
from iarqp_con.cones import ConeKind, matrix_side, pack
from iarqp_con.subproblems.geometry.shapes.reading.sheet import (
    ALIKE,
    Part,
    RowSource,
    Sheet,
    Source,
    alike,
    require,
    single_entries,
    tidy,
)
from iarqp_con.subproblems.geometry.shapes.shape import Frame, Inset, Nearest
from iarqp_con.subproblems.geometry.shapes.spectral import (
    Eigenvalues,
    SingularValues,
    adjoint,
    composed,
    sizes_of,
)
from iarqp_con.subproblems.geometry.shapes.sums import Sums

WHOLE = slice(None)


@dataclass(frozen=True)
class Block:
    """The block S[down, across] of some cones' matrices, which is ``scales`` times a frame's variables."""

    pieces: Array
    """The cones' places among the multipliers."""
    down: slice
    across: slice
    frame: Frame
    scales: Array

    @property
    def copies(self) -> int:
        """How often each of the frame's values occurs among the real block's."""
        return 2 if np.iscomplexobj(self.frame.shift) else 1

    def real(self, matrices: Array) -> Array:
        if self.copies == 1:
            return matrices
        return np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])

    def packed(self, first: Array, corner: Array, second: Array, factors: Array) -> Array:
        """The cones' vectors, from both diagonal blocks and this one."""
        side = matrix_side(self.pieces.shape[1])
        whole = np.empty((len(factors), side, side))
        whole[:, self.down, self.down] = self.real(first)
        whole[:, self.across, self.across] = self.real(second)
        whole[:, self.down, self.across] = self.real(corner)
        whole[:, self.across, self.down] = whole[:, self.down, self.across].swapaxes(1, 2)
        return pack(whole) * factors[:, None]

    @property
    def dual_factors(self) -> Array:
        return 1 / (self.copies * self.scales)


@dataclass(frozen=True)
class EigenvalueBound(Source):
    """``side`` is −1 for the cones that bound the eigenvalues from below, and 1 for those above."""

    block: Block
    side: float
    is_tightest: Array
    """For each matrix, whether this cone is the one that takes the multiplier of that side."""

    def write(self, nearest: Nearest, y: Array) -> None:
        assert nearest.factors is not None and nearest.pressure is not None
        vectors, block = nearest.factors.left, self.block
        dual = composed(vectors, np.maximum(self.side * nearest.pressure, 0.0), vectors)
        y[block.pieces] = pack(block.real(dual)) * (block.dual_factors * self.is_tightest)[:, None]


@dataclass(frozen=True)
class SpectralBound(Source):
    block: Block

    def write(self, nearest: Nearest, y: Array) -> None:
        assert nearest.factors is not None and nearest.pressure is not None
        (left, _, _, right), values, block = nearest.factors, nearest.pressure, self.block
        parts = composed(left, values, left), -composed(left, values, right), composed(right, values, right)
        y[block.pieces] = block.packed(*parts, block.dual_factors / 2)


@dataclass(frozen=True)
class NuclearBound(Source):
    block: Block
    shape: SingularValues
    budgets: RowSource
    entries: Array
    """Which entries of a cone are auxiliary variables. Their columns and coefficients follow."""
    columns: Array
    coefficients: Array

    def lift(self, nearest: Nearest, z: Array, by: Inset) -> None:
        assert nearest.factors is not None
        left, _, values, right = nearest.factors
        spare = self.shape.spare(nearest.point, by)[:, None, None]
        first, second = (composed(v, values, v) + spare * np.eye(v.shape[1]) for v in (left, right))
        packed = self.block.packed(first, nearest.point, second, self.block.scales)
        z[self.columns] = packed[:, self.entries] / self.coefficients

    def write(self, nearest: Nearest, y: Array) -> None:
        assert nearest.factors is not None
        (left, before, _, right), sums, block = nearest.factors, self.shape.values, self.block
        level = (nearest.multipliers[sums.group] * sums.kink).reshape(before.shape)
        inside = 1 - 8 * EPS * sum(nearest.point.shape[1:])  # so that rounding leaves it in the dual cone
        first, second = (level[:, :1, None] * np.eye(v.shape[1]) for v in (left, right))
        corner = composed(left, -np.minimum(before, inside * level), right)
        y[block.pieces] = block.packed(first, corner, second, block.dual_factors / 2)
        self.budgets.write(nearest, y)


def read_matrices(sheet: Sheet) -> Iterator[Part]:
    for pieces in sheet.pieces(ConeKind.SEMIDEFINITE):
        side = matrix_side(pieces.shape[1])
        user = sheet.slacks[pieces.ravel()][:, : sheet.n]
        has_user = (np.diff(user.indptr) > 0).reshape(pieces.shape)
        require(has_user.any(axis=1))
        rows, columns = np.tril_indices(side)
        is_square = has_user[:, rows == columns].any(axis=1)
        splits = np.where(is_square, 0, rows[has_user.argmax(axis=1)])
        keys = np.minimum.reduceat(user.indices, user.indptr[: -1 : pieces.shape[1]])
        for split in np.unique(splits):
            for layers in _layers(sheet, pieces[splits == split], keys[splits == split]):
                yield from _parts(sheet, layers, int(split))


def _layers(sheet: Sheet, pieces: Array, keys: Array) -> Iterator[list[Array]]:
    """Batches of matrices, each with the cones that bound it. Auxiliary variables come first."""
    lifted = np.diff(sheet.slacks[:, sheet.n :].indptr)[pieces].any(axis=1)
    order = np.lexsort((~lifted, keys))
    pieces, lifted = pieces[order], lifted[order]
    _, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
    for count in np.unique(counts):
        for is_lifted in (False, True):
            chosen = first[(counts == count) & (lifted[first] == is_lifted)]
            if len(chosen):
                yield [pieces[chosen + layer] for layer in range(count)]


def _parts(sheet: Sheet, layers: list[Array], split: int) -> Iterator[Part]:
    """Real matrices and complex ones of half the side have cones of one size, and must be read apart."""
    side = matrix_side(layers[0].shape[1])
    down, across = (slice(split), slice(split, side)) if split else (WHOLE, WHOLE)
    if split and 2 * split < side:
        down, across = across, down
    matrix, shift = _entries(sheet, layers[0], down, across)
    is_complex = _is_complex((matrix @ sheet.probe).reshape(shift.shape) + shift)
    for kind in np.unique(is_complex):
        blocks = [_block(sheet, pieces[is_complex == kind], down, across, kind) for pieces in layers]
        sheet.take(blocks[0].frame.matrix.indices)
        yield (_singular_values if split else _eigenvalues)(sheet, blocks)


def _entries(sheet: Sheet, pieces: Array, down: slice, across: slice) -> tuple[Matrix, Array]:
    """The entries of a block of each cone's matrix, as a function of x."""
    side = matrix_side(pieces.shape[1])
    i, j = np.arange(side)[down, None], np.arange(side)[None, across]
    high = np.maximum(i, j)
    places = pieces[:, high * (high + 1) // 2 + np.minimum(i, j)]
    factors = np.broadcast_to(np.where(i == j, 1.0, 0.5**0.5), places.shape)
    matrix = sheet.slacks[places.ravel()]
    require(matrix.indices < sheet.n)
    return scale_rows(matrix[:, : sheet.n], factors.ravel()), sheet.offsets[places] * factors


def _is_complex(matrices: Array) -> Array:
    count, height, width = matrices.shape
    if height % 2 or width % 2:
        return np.zeros(count, bool)
    (real, minus), (imaginary, again) = (np.split(half, 2, axis=2) for half in np.split(matrices, 2, axis=1))
    return sizes_of(real - again) + sizes_of(minus + imaginary) <= ALIKE * sizes_of(matrices)


def _block(sheet: Sheet, pieces: Array, down: slice, across: slice, is_complex: bool) -> Block:
    matrix, shift = _entries(sheet, pieces, down, across)
    if is_complex:
        require(_is_complex((matrix @ sheet.probe).reshape(shift.shape) + shift))
        left = np.split(np.arange(shift.size).reshape(shift.shape), 2, axis=2)[0]
        real, imaginary = np.split(left, 2, axis=1)
        matrix = tidy(matrix[real.ravel()] + 1j * matrix[imaginary.ravel()])
        shift = shift.ravel()[real] + 1j * shift.ravel()[imaginary]
    return Block(sheet.first_cone + pieces, down, across, *sheet.frame(matrix, shift))


def _eigenvalues(sheet: Sheet, blocks: list[Block]) -> Part:
    frame = blocks[0].frame
    side = frame.shift.shape[1]
    sample, identity = frame.push(sheet.probe), np.broadcast_to(np.eye(side), frame.shift.shape)
    sheet.require_closed(frame, sample @ sample, identity)
    sides, levels = map(
        np.array, zip(*(_side_and_level(sheet, frame, block) for block in blocks), strict=True)
    )
    limits, sources = [], list[Source]()
    for sign in (-1.0, 1.0):
        own = np.where(sides == sign, sign * levels, np.inf)
        limits.append(np.repeat(sign * own.min(axis=0), side))
        for layer in np.flatnonzero((sides == sign).any(axis=1)):
            require(sides[layer] == sign)
            sources.append(EigenvalueBound(blocks[layer], sign, own.argmin(axis=0) == layer))
    require(limits[0] < limits[1])
    rows, traces = _trace_rows(sheet, frame)
    moved = np.bincount(traces.group, traces.linear * np.einsum("kii->k", frame.shift).real)
    group, linear = np.repeat(traces.group, side), np.repeat(traces.linear, side)
    low, top = traces.low + moved, traces.top + moved
    values = replace(Sums.box(*limits), group=group, low=low, top=top, linear=linear)
    return Part(frame, Eigenvalues(values), [*sources, rows])


def _side_and_level(sheet: Sheet, frame: Frame, block: Block) -> tuple[Array, Array]:
    """With S the frame's matrix, each cone must say S ⪰ level·I (side −1) or S ⪯ level·I (side 1)."""
    sample, own = frame.push(sheet.probe), block.frame.push(sheet.probe)
    sides = np.where(sizes_of(own - sample) < sizes_of(own + sample), -1.0, 1.0)
    gap = frame.shift + sides[:, None, None] * block.frame.shift
    levels = gap[:, 0, 0].real
    require(alike(own, -sides[:, None, None] * sample))
    require(alike(frame.shift - levels[:, None, None] * np.eye(gap.shape[1]), frame.shift - gap))
    return sides, levels


def _trace_rows(sheet: Sheet, frame: Frame) -> tuple[RowSource, Sums]:
    """Rows that add up traces, no two on one matrix, as sums with one variable for each matrix."""
    count, side, _ = frame.shift.shape
    diagonal = (np.arange(count)[:, None] * side * side + np.arange(side) * (side + 1)).ravel()
    sums = sp.csr_array(
        (np.ones(count * side), diagonal, np.arange(count + 1) * side), (count, frame.shift.size)
    )
    traces = tidy((sums @ frame.matrix).real)
    traces.resize((count, sheet.set.size))
    factors = tidy(sheet.rows @ traces.T / side)
    fits = row_norms(sheet.rows - factors @ traces) <= ALIKE * row_norms(sheet.rows)
    return sheet.take_sums(factors, fits, Sums.box(np.full(count, -np.inf), np.full(count, np.inf)))


def _singular_values(sheet: Sheet, blocks: list[Block]) -> Part:
    frame = blocks[0].frame
    count, _, side = frame.shift.shape
    sample = frame.push(sheet.probe)
    sheet.require_closed(frame, sample @ (adjoint(sample) @ sample))
    is_lifted = bool((sheet.slacks[blocks[0].pieces[0] - sheet.first_cone].indices >= sheet.n).any())
    require(len(blocks) <= 1 + is_lifted)
    ceiling, sources = np.full(count, np.inf), list[Source]()
    for block in blocks[is_lifted:]:
        require(alike(block.frame.push(sheet.probe) + block.frame.shift, sample + frame.shift))
        ceiling = _constant_diagonal(sheet, block) / block.scales
        sources.append(SpectralBound(block))
    values = Sums.box(np.full(count * side, -np.inf), np.repeat(ceiling, side))
    shape = SingularValues(values)
    if is_lifted:
        sources.append(nuclear := _nuclear(sheet, blocks[0], shape))
        shape = nuclear.shape
    return Part(frame, shape, sources)


def _diagonal_blocks(block: Block) -> tuple[Array, Array]:
    """Which entries of a cone lie in the two diagonal blocks, and which of those on the diagonal."""
    side = matrix_side(block.pieces.shape[1])
    (rows, columns), is_down = np.tril_indices(side), np.zeros(side, bool)
    is_down[block.down] = True
    entries = np.flatnonzero(is_down[rows] == is_down[columns])
    return entries, (rows == columns)[entries]


def _constant_diagonal(sheet: Sheet, block: Block) -> Array:
    entries, on_diagonal = _diagonal_blocks(block)
    places = block.pieces[:, entries] - sheet.first_cone
    values = sheet.offsets[places]
    require(np.diff(sheet.slacks.indptr)[places] == 0)
    require(values[:, 0] > 0)
    require(alike(values / values[:, :1], on_diagonal * 1.0))
    return values[:, 0]


def _nuclear(sheet: Sheet, block: Block, shape: SingularValues) -> NuclearBound:
    entries, on_diagonal = _diagonal_blocks(block)
    places = block.pieces[:, entries] - sheet.first_cone
    columns, coefficients = (a.reshape(places.shape) for a in single_entries(sheet.slacks[places.ravel()]))
    require(
        (columns >= sheet.n) & (sheet.offsets[places] == 0) & (np.bincount(columns.ravel())[columns] == 1)
    )
    sheet.take(columns)
    rows, signs, group, prices = sheet.budgets(columns.ravel())
    group, prices = group.reshape(places.shape), prices.reshape(places.shape) / coefficients
    require((prices[:, 0] > 0) & (group[:, on_diagonal] == group[:, :1]).all(axis=1))
    require(alike(prices / prices[:, :1], on_diagonal * 1.0))
    side = block.frame.shift.shape[2]
    values = replace(
        shape.values,
        group=np.repeat(group[:, 0], side),
        low=np.full(len(rows), -np.inf),
        top=sheet.limits(rows, signs),
        kink=np.repeat(2 * prices[:, 0] / block.dual_factors, side),
    )
    budgets = RowSource(rows, np.arange(len(rows)), signs)
    return NuclearBound(block, replace(shape, values=values), budgets, entries, columns, coefficients)
