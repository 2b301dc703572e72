"""Orthonormal axes along the set's affine hull, each with the length that is natural to its variables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from iarqp_con.arrays import Array, row_norms, scale_rows
from iarqp_con.convex_set import Geometry
from iarqp_con.objectives.estimation.motions import apart, motions
from iarqp_con.objectives.estimation.scale import power_of_two
from iarqp_con.subproblems.backends.clock import halt_if_late

SHORTEST = 2.0**-32  # a length relative to its variable, so that probes still differ from the point


@dataclass(frozen=True)
class Axes:
    """One row for each dimension of the set. Their first ``n`` entries are orthonormal."""

    rows: sp.csr_array
    lengths: Array
    coordinates: Array
    """The first rows are the unit vectors of these variables, which no equality holds."""
    bearing: sp.csr_array
    """For each axis: how far a move in the set goes along it at most, for a unit move of each variable."""

    def scaled(self, index: int) -> Array:
        """One axis, dense and at its natural length."""
        entries = slice(*self.rows.indptr[index : index + 2])
        axis = np.zeros(self.rows.shape[1])
        axis[self.rows.indices[entries]] = self.lengths[index] * self.rows.data[entries]
        return axis


class Hull:
    """The directions in which the set extends. Nothing is computed until they are asked for."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.lengths: Array | None = None
        """The natural ones of the user's variables, once they are known."""
        self._kept: tuple[bytes, Axes] | None = None

    def scales(self, z: Array) -> Array:
        """Each variable's length, as a power of two. Until one is known, it is its size, or else 1."""
        convex_set = self.geometry.set
        sizes = np.maximum(np.abs(z), 1.0)
        if self.lengths is not None:
            sizes[: convex_set.n] = np.maximum(self.lengths, SHORTEST * np.abs(z[: convex_set.n]))
        return power_of_two(np.minimum(sizes, convex_set.upper - convex_set.lower))

    def axes(self, z: Array) -> Axes:
        scales, convex_set = self.scales(z), self.geometry.set
        is_held = ((z == convex_set.lower) | (z == convex_set.upper)) & bool(self._groups[1])
        is_held[convex_set.n :] = False
        if self._kept is None or self._kept[0] != scales.tobytes() + is_held.tobytes():
            self._kept = scales.tobytes() + is_held.tobytes(), self._principal_axes(scales, is_held)
        return self._kept[1]

    def _principal_axes(self, scales: Array, is_held: Array) -> Axes:
        """Within each group of linked variables, the axes of the ellipsoid ‖d / scales‖ ≤ 1.

        Moves along the active bounds get axes of their own. So a slope that is hard to tell at a bound, such
        as that of x log x, does not spoil those on the face.
        """
        convex_set, (coordinates, groups) = self.geometry.set, self._groups
        blocks = [np.ones((len(coordinates), 1))]
        columns, lengths = [coordinates[:, None]], [scales[coordinates]]
        bearings = [blocks[0]]
        for variables, basis in (part for group in groups for part in apart(group, is_held)):
            halt_if_late(basis.size)
            own = variables < convex_set.n
            _, values, rotation = np.linalg.svd(
                basis[own] / scales[variables[own], None], full_matrices=False
            )
            blocks.append(rotation @ basis.T)
            columns.append(np.tile(variables, (len(values), 1)))
            lengths.append(1 / values)
            bearings.append(blocks[-1].copy())
            if (held := is_held[variables]).any():  # only the held variables' moves lead off the face
                bearings[-1][:, ~held], bearings[-1][:, held] = 0.0, np.linalg.pinv(blocks[-1][:, held]).T
        counts = np.concatenate([np.full(*block.shape) for block in blocks])
        indices, ends = np.concatenate([part.ravel() for part in columns]), np.cumsum([0, *counts])
        rows, bearing = (
            sp.csr_array(
                (np.concatenate([part.ravel() for part in parts]), indices, ends),
                shape=(len(counts), len(scales)),
            )
            for parts in (blocks, bearings)
        )
        return Axes(rows, np.concatenate(lengths), coordinates, abs(bearing))

    @cached_property
    def _groups(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """The variables in no equality; and each group that equalities link, with a basis of its motions."""
        convex_set = self.geometry.set
        movable = np.flatnonzero(convex_set.lower < convex_set.upper)
        if not (len(convex_set.row_lower) or convex_set.curved or convex_set.cones):
            return movable[movable < convex_set.n], []
        normals = sp.csr_array(self.geometry.hull_normals())[:, movable]
        normals.eliminate_zeros()
        normals = scale_rows(normals, 1 / np.maximum(row_norms(normals), np.finfo(float).tiny)).tocsc()
        linked = np.diff(normals.indptr) > 0
        links = abs(normals)
        labels = connected_components(sp.block_array([[None, links.T], [links, None]]))[1][: len(movable)]
        groups = []
        for label in np.unique(labels[linked]):
            members = np.flatnonzero(labels == label)
            block = normals[:, members]
            found = motions(block[np.unique(block.indices)], movable[members] < convex_set.n)
            groups += [(movable[members[moved]], basis) for moved, basis in found]
        return movable[~linked & (movable < convex_set.n)], groups
