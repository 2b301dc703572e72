"""Finds the shapes in a set's data. Every front end, and every spelling, arrives at the same data."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from iarqp_con.arrays import Array, Matrix, row_norms, scale_rows
from iarqp_con.cones import ConeKind
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.shapes.product import Product, Projection
from iarqp_con.subproblems.geometry.shapes.reading.balls import Balls, read_balls, read_ellipsoids
from iarqp_con.subproblems.geometry.shapes.reading.cones import read_cones
from iarqp_con.subproblems.geometry.shapes.reading.matrices import read_matrices
from iarqp_con.subproblems.geometry.shapes.reading.pairs import read_pairs
from iarqp_con.subproblems.geometry.shapes.reading.sheet import (
    ALIKE,
    FEW,
    Part,
    Sheet,
    Source,
    Unrecognised,
    alike,
    few_cuts,
    require,
    tidy,
)
from iarqp_con.subproblems.geometry.shapes.reading.sums import read_sums
from iarqp_con.subproblems.geometry.shapes.shape import Frame, Nearest
from iarqp_con.subproblems.geometry.shapes.sums import Sums
from iarqp_con.subproblems.geometry.working_set import Duals

CUT_ENTRIES = 30_000_000
"""The most entries of the cutting rows that are held at once, which are then dense."""
FULL = 0.1
"""The share of its entries from which the whole block of cutting rows is kept dense."""


@dataclass
class Recognised:
    """A ``Projector``: a product of shapes, and the way back to the set's own variables and multipliers."""

    set: ConvexSet
    product: Product
    parts: list[Part]
    cuts: Array
    cut_lengths: Array
    """The rows among the product's cuts, which come before any bounds there, and their lengths."""
    balls: Balls
    is_cheap = True

    def project(self, target: Array, guess: Array | None, deadline: float) -> Projection | None:
        return self.product.project(target, guess, deadline)

    def lift(self, projection: Projection, share: float, least: float = 0.0) -> Array:
        """The point z, for a projection onto the product's ``inset`` with the same arguments."""
        z = np.zeros(self.set.size)
        z[: self.set.n] = projection.x
        for part, nearest in zip(self.parts, projection.parts, strict=True):
            by = part.frame.inset(projection.x, share, least)
            for source in part.sources:
                source.lift(nearest, z, by)
        return self.set.clip(z)

    def duals(self, projection: Projection, t: float) -> Duals:
        """The multipliers for the projection's normal, divided by t."""
        count = len(self.set.row_lower) + self.set.curved_count
        y = np.zeros(count + sum(len(cone.offset) for cone in self.set.cones))
        for part, nearest in zip(self.parts, projection.parts, strict=True):
            for source in part.sources:
                source.write(nearest, y)
        y *= projection.shrinkage
        y[self.cuts] = projection.multipliers[: len(self.cuts)] / self.cut_lengths
        for source in self.balls.sources:
            own = projection.multipliers[self.product.rows.shape[0] :] / self.balls.rates
            source.write(replace(projection.parts[0], point=projection.x, multipliers=own), y)
        rows, *cones = self.set.split(y / t)
        return Duals(rows, tuple(cones))


def recognise(convex_set: ConvexSet) -> Recognised | None:
    """None for a set that is no such product, and for a polyhedron that holds no absolute values."""
    kinds = {cone.kind for cone in convex_set.cones} - {ConeKind.SECOND_ORDER, ConeKind.SEMIDEFINITE}
    if kinds or convex_set.is_assumed_convex or convex_set.cost is not None or convex_set.is_crossed:
        return None
    if _is_plain(convex_set) and not _may_have_pairs(convex_set):
        return None
    with np.errstate(all="ignore"):
        with suppress(Unrecognised):
            return _read(Sheet(convex_set), Balls())
        with suppress(Unrecognised):
            require(not convex_set.is_polyhedron)
            balls = read_balls(sheet := Sheet(convex_set))
            return _read(sheet, balls) if balls.radii else None
    return None


def _is_plain(convex_set: ConvexSet) -> bool:
    return convex_set.is_polyhedron and convex_set.size == convex_set.n


def _may_have_pairs(convex_set: ConvexSet) -> bool:
    """A quick look, which spares most polyhedra the readers."""
    count = len(convex_set.row_lower)
    return count > FEW and 2 * int(np.count_nonzero((convex_set.rows != 0).sum(axis=1) == 2)) > count


def shared_lengths(convex_set: ConvexSet) -> Array:
    """A label for each of the user's variables. Scaling keeps the shapes if equal labels get equal factors.

    The variables of one matrix, cone, pair or cutting ball share one. Sums keep their form under any scaling.
    """
    n, found = convex_set.n, recognise(convex_set)
    if found is not None and found.balls.radii:
        return np.zeros(n, int)
    links = [sp.csr_array((0, n))]
    for part in [] if found is None else found.parts:
        if not isinstance(part.shape, Sums) or (
            part.frame.matrix.nnz > part.frame.shift.size and not part.has_own_axes
        ):
            entries, count = part.frame.matrix.tocoo(), len(part.frame.shift)
            places = entries.row // (entries.shape[0] // count), entries.col
            links.append(sp.csr_array((np.ones(entries.nnz), places), (count, n)))
    members = sp.vstack(links)
    return connected_components(sp.block_array([[None, members.T], [members, None]]))[1][:n]


def _read(sheet: Sheet, balls: Balls) -> Recognised:
    n = sheet.n
    parts = [*read_matrices(sheet), *read_cones(sheet), *read_pairs(sheet), *read_ellipsoids(sheet)]
    require(bool(parts) or not _is_plain(sheet.set))
    parts += _complement(sheet, parts)
    if (sums := read_sums(sheet)) is not None:
        parts.append(sums)
    frames = [part.frame for part in parts]
    require(alike(_reached(frames, sheet.probe), sheet.probe))
    require(np.isinf(sheet.lower[n:]) & np.isinf(sheet.upper[n:]))
    is_idle = np.diff(sheet.rows.indptr) == 0
    require(~is_idle | (sheet.low <= 0) & (sheet.top >= 0))
    cuts = np.flatnonzero(sheet.is_open & ~is_idle)
    bounded = np.flatnonzero(np.isfinite(sheet.lower) | np.isfinite(sheet.upper))
    count = len(cuts) + len(bounded) + len(balls.radii)
    if any(cone.kind is ConeKind.SEMIDEFINITE for cone in sheet.set.cones):  # a conic solve is far dearer
        count = (sheet.low == sheet.top)[cuts].sum() + (sheet.lower == sheet.upper).sum()
    require(count <= few_cuts(n) and count * n <= CUT_ENTRIES)
    require(sheet.rows[cuts].indices < n)
    rows = sp.vstack([sheet.rows[cuts][:, :n], Frame.selection(bounded, n).matrix], format="csr")
    lengths = row_norms(rows)
    radii, centres = np.array(balls.radii), np.reshape(balls.centres, (-1, n))
    low = np.append(np.append(sheet.low[cuts], sheet.lower[bounded]) / lengths, -np.inf * radii)
    top = np.append(np.append(sheet.top[cuts], sheet.upper[bounded]) / lengths, radii / 2)
    shapes = [part.shape for part in parts]
    rows = scale_rows(rows.toarray() if rows.nnz >= FULL * n * (len(lengths) - FEW) else rows, 1 / lengths)
    product = Product(frames, shapes, rows, centres, radii, low, top)
    return Recognised(sheet.set, product, parts, cuts, lengths[: len(cuts)], balls)


def _reached(frames: list[Frame], x: Array) -> Array:
    """The part of x that the frames see."""
    return sum((frame.pull(frame.push(x)) for frame in frames), np.zeros(len(x)))


@dataclass(frozen=True)
class _Equalities(Source):
    """Rows that say the same, as X == X.T does twice, share their multiplier evenly."""

    rows: Array
    places: Array
    lengths: Array

    def write(self, nearest: Nearest, y: Array) -> None:
        y[self.rows] = nearest.target[self.places] / self.lengths


def _complement(sheet: Sheet, parts: list[Part]) -> list[Part]:
    """What cones leave of their variables, as X ⪰ 0 leaves X − Xᵀ: what equalities fix, and the rest."""
    n, frames = sheet.n, [part.frame for part in parts]
    spare = sheet.probe * sheet.is_taken[:n] - _reached(frames, sheet.probe)
    if np.abs(spare).max() <= ALIKE:
        return []
    matrix = sheet.rows[:, :n]
    lengths = row_norms(sheet.rows)
    is_across = np.abs(matrix @ (sheet.probe - spare)) <= ALIKE * lengths
    rows = np.flatnonzero(sheet.is_open & (sheet.low == sheet.top) & is_across & (lengths > 0))
    sheet.is_open[rows] = False
    lengths = np.copysign(lengths[rows], matrix[rows] @ sheet.probe)
    keys = (matrix[rows] @ sheet.probe - sheet.top[rows]) / lengths
    order = np.argsort(keys)
    rows, lengths, is_new = rows[order], lengths[order], np.diff(keys[order], prepend=-np.inf) > ALIKE
    places, zeros = is_new.cumsum() - 1, np.zeros(is_new.sum())
    fixed = Frame(scale_rows(matrix[rows], 1 / lengths)[is_new], (-sheet.top[rows] / lengths)[is_new])
    source = _Equalities(rows, places, lengths * np.bincount(places)[places])
    found = [Part(fixed, Sums.box(zeros, zeros), [source])] if len(rows) else []
    rest = _projector_beside([*frames, fixed], sheet.is_taken[:n])
    if rest.nnz:
        free = np.full(n, np.inf)
        found.append(Part(Frame(rest, np.zeros(n)), Sums.box(-free, free), []))
    return found


def _projector_beside(frames: list[Frame], columns: Array) -> Matrix:
    rest = sp.csr_array(sp.diags_array(columns * 1.0))
    for frame in frames:
        rest = rest - (frame.matrix.conj().T @ frame.matrix).real
    rest = sp.csr_array(rest)
    rest.data[np.abs(rest.data) <= ALIKE] = 0.0
    return tidy(rest)
