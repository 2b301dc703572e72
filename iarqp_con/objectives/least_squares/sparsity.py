"""Bases of few moves, from whose slopes a Jacobian with a known pattern is solved for."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, scale_columns
from iarqp_con.convex_set import Geometry
from iarqp_con.objectives.estimation.hull import NONE, Basis, Hull
from iarqp_con.subproblems.geometry.faces import SparseFace

SPARE = 3  # random moves beyond a row's entries, which keep its equations well conditioned
DEPENDENT = 1e-9  # a singular value of a row's equations, relative to their largest, that equalities explain


class PatternHull(Hull):
    """In a box, each move takes variables that share no row. In any other set the moves are random."""

    def __init__(self, geometry: Geometry, pattern: Matrix) -> None:
        super().__init__(geometry)
        self._pattern, self._counts = pattern, np.diff(pattern.indptr)

    def basis(self, z: Array, lengths: Array | None) -> Basis:
        if not self.is_box and self._counts.max() + SPARE >= self.n:
            return super().basis(z, lengths)
        scales, n, pattern = self.scales(z, lengths), self.n, self._pattern
        if self.is_box:
            signed = (np.where(self.upper - z < z - self.lower, -scales, scales) * (self.widths > 0))[:n]
            (moved,) = signed.nonzero()
            used, colours = np.unique(self._colours[moved], return_inverse=True)
            moves = sp.csr_array((signed[moved], (colours, moved)), (len(used), len(z)))
            duals = sp.csr_array((1 / signed[moved], (colours, moved)), (len(used), n))
            places = np.zeros(n, int), np.zeros(n)
            places[0][moved], places[1][moved] = colours, 1 / signed[moved]
            return _Coloured(Basis(scales, moves, duals, abs(duals)), pattern, *places)
        normals = scale_columns(sp.csr_array(self.geometry.hull_normals()), scales / scales.max())
        face = SparseFace(normals, self.widths > 0, np.arange(normals.shape[0]))
        draws = np.random.default_rng(0).uniform(-1, 1, (self._counts.max() + SPARE, len(z)))
        sides = 1.0 * (z - self.lower < scales) - (self.upper - z < scales)
        draws = np.where(sides != 0, sides * np.abs(draws), draws)
        moves = np.array([face.tangent(face.tangent(draw)) for draw in draws]) * scales
        bearing = np.full((len(moves), n), 1 / len(moves)) / scales[:n]
        return _Scattered(Basis(scales, moves, None, bearing), pattern)

    @cached_property
    def _colours(self) -> Array:
        """A number for each column, such that columns with the same one share no row."""
        columns, colours = self._pattern.tocsc(), []
        rows, taken = columns.indices.tolist(), [0] * columns.shape[0]  # each row's colours, as bits
        for start, end in pairwise(columns.indptr.tolist()):
            used = 0
            for row in rows[start:end]:
                used |= taken[row]
            lowest = ~used & (used + 1)
            for row in rows[start:end]:
                taken[row] |= lowest
            colours.append(lowest.bit_length() - 1)
        return np.array(colours)


class _Patterned(Basis):
    def __init__(self, basis: Basis, pattern: Matrix, *places: Array) -> None:
        count = basis.moves.shape[0]
        super().__init__(basis.scales, basis.moves, basis.duals, basis.bearing, np.ones(count), NONE)
        self._pattern, self._places = pattern, places

    def _matrix(self, entries: Array) -> Matrix:
        pattern = self._pattern
        return sp.csr_array((entries, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)


class _Coloured(_Patterned):
    def derivative(self, slopes: Array) -> Matrix:
        pattern, (colours, factors) = self._pattern, self._places
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        return self._matrix(slopes[colours[pattern.indices], rows] * factors[pattern.indices])


class _Scattered(_Patterned):
    def derivative(self, slopes: Array) -> Matrix:
        pattern, counts = self._pattern, np.diff(self._pattern.indptr)
        entries = np.zeros(pattern.nnz)
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            places = pattern.indptr[rows, None] + np.arange(count)
            equations = (self.moves / self.scales)[:, pattern.indices[places]].transpose(1, 0, 2)
            entries[places] = np.einsum("rck,kr->rc", np.linalg.pinv(equations, DEPENDENT), slopes[:, rows])
        return self._matrix(entries / self.scales[pattern.indices])
