"""Directions along the set's affine hull, each as long as is natural to its variables."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from iarqp_con.arrays import Array, Matrix, dense, power_of_two, row_norms, scale_rows
from iarqp_con.convex_set import Geometry
from iarqp_con.objectives.estimation.motions import WHOLE, Motions, apart, motions
from iarqp_con.subproblems.backends.clock import halt_if_late
from iarqp_con.tolerances import TINY

SHORTEST = 2.0**-31  # a length relative to its variable, so that probes still differ from the point
NONE = np.empty(0, int)


@dataclass
class Basis:
    """A move in each row, and what turns the slopes along them into a derivative."""

    scales: Array
    """The length of each variable."""
    moves: Matrix
    duals: Matrix = None
    """Over the user's variables: a move d within the span of the others is (duals @ d) @ moves."""
    bearing: Matrix = None
    """How far a move in the set goes along each at most, for a unit move of each variable."""
    lengths: Any = None
    coordinates: Any = None
    """The first rows move these variables alone, which no equality holds."""

    def derivative(self, slopes: Array) -> Matrix:
        """A column for each variable, from a row for each move."""
        return (self.duals.T @ slopes).T


class Hull:
    """The directions in which the set extends. A basis is kept while the face and the lengths hold."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, convex_set = geometry, geometry.set
        self.n, self.lower, self.upper = convex_set.n, convex_set.lower, convex_set.upper
        self.is_box, self.widths = convex_set.is_box, convex_set.upper - convex_set.lower
        self._key, self._kept = b"", Basis(self.widths, None)

    def scales(self, z: Array, lengths: Array | None) -> Array:
        """Each variable's length, as a power of two. Where none is known, it is its size, or else 1."""
        sizes = np.maximum(np.abs(z), 1.0)
        if lengths is not None:
            sizes[: self.n] = np.maximum(lengths, SHORTEST * np.abs(z[: self.n]))
        return power_of_two(np.minimum(sizes, self.widths)) / 2

    def basis(self, z: Array, lengths: Array | None) -> Basis:
        scales, is_held = self.scales(z, lengths), NONE
        if self._groups[1]:
            is_held = (z == self.lower) | (z == self.upper)
            is_held[self.n :] = False
        if (key := scales.tobytes() + is_held.tobytes()) != self._key:
            self._key, self._kept = key, self._planned(scales, is_held)
        return self._kept

    def _planned(self, scales: Array, is_held: Array) -> Basis:
        (coordinates, groups), n, units = self._groups, self.n, self._units
        lengths = scales[coordinates]
        duals = scale_rows(units[:, :n], 1 / lengths)
        blocks = [(scale_rows(units, lengths), duals, duals, lengths)]
        blocks += [self._block(part, scales, is_held) for group in groups for part in apart(group, is_held)]
        if not groups:
            return Basis(scales, *blocks[0], coordinates)
        join = np.concatenate if isinstance(units, np.ndarray) else lambda parts: sp.vstack(parts, "csr")
        moves, duals, bearing, sizes = zip(*blocks, strict=True)
        return Basis(scales, join(moves), join(duals), join(bearing), np.concatenate(sizes), coordinates)

    def _block(self, part: Motions, scales: Array, is_held: Array) -> tuple[Matrix, Matrix, Matrix, Array]:
        """The principal axes of the ellipsoid ‖d / scales‖ ≤ 1; or moves that each leave one bound.

        Those along the active bounds are apart from the others. So a slope that is hard to tell at a bound,
        such as that of x log x, does not spoil the slopes on the face.
        """
        variables, basis = part
        halt_if_late(basis.size)
        own, held = variables < self.n, is_held[variables]
        if np.count_nonzero(held) == basis.shape[1]:
            moves, duals = np.linalg.solve(basis[held].T, basis.T), basis[held] @ basis.T
            moves[:, held] = np.eye(len(moves))
            lengths = 1 / row_norms(moves[:, own] / scales[variables[own]])
        else:
            _, values, rotation = np.linalg.svd(basis[own] / scales[variables[own], None], False)
            moves = duals = rotation @ basis.T
            lengths = 1 / values
        bearing = np.abs(duals)
        if held.any():  # only the held variables' moves lead off the face
            bearing[:, ~held], bearing[:, held] = 0.0, np.abs(np.linalg.pinv(moves[:, held]).T)
        column = lengths[:, None]
        moves, duals, bearing = (
            self._widened(block, variables) for block in (moves * column, duals / column, bearing / column)
        )
        return moves, duals[:, : self.n], bearing[:, : self.n], lengths

    def _widened(self, block: Array, variables: Array) -> Matrix:
        """With a column for every variable: dense for a small set, and otherwise sparse."""
        (count, width), size = block.shape, len(self.widths)
        if size > WHOLE:
            ends = width * np.arange(count + 1)
            return sp.csr_array((block.ravel(), np.tile(variables, count), ends), (count, size))
        wide = np.zeros((count, size))
        wide[:, variables] = block
        return wide

    @cached_property
    def _units(self) -> Matrix:
        size = len(self.widths)
        return (np.eye(size) if size <= WHOLE else sp.eye_array(size, format="csr"))[self._groups[0]]

    @cached_property
    def _groups(self) -> tuple[Array, list[Motions]]:
        """The variables in no equality; and each group that equalities link, with a basis of its motions."""
        (movable,) = (self.widths > 0).nonzero()
        own = movable < self.n
        if self.is_box or not (normals := self.geometry.hull_normals()).shape[0]:
            return movable[own], []
        normals = (dense(normals) if len(movable) <= WHOLE else sp.csr_array(normals))[:, movable]
        normals = scale_rows(normals, 1 / np.maximum(row_norms(normals), TINY))
        links = 1.0 * (normals != 0)
        linked, labels, groups = links.sum(axis=0) > 0, np.zeros(len(movable)), []
        if links.shape[0] > 1:
            links = sp.csr_array(links)
            labels = connected_components(sp.block_array([[None, links.T], [links, None]]))[1][: len(movable)]
        columns = normals.tocsc() if sp.issparse(normals) else normals
        for label in np.unique(labels[linked]):
            (members,) = (linked & (labels == label)).nonzero()
            block = columns[:, members]
            found = motions(block[np.unique(block.nonzero()[0])], own[members])
            groups += [(movable[members[moved]], basis) for moved, basis in found]
        return movable[~linked & own], groups
