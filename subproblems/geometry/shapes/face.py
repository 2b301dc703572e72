"""The face of a product of shapes on which a projection lands, with its curvature."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.subproblems.geometry.projection import Operator
from iarqp_con.subproblems.geometry.shapes.shape import DisjointRows, Frame, Tangent

DEPENDENT = 1e-12
"""Cutting rows of length 1 depend on each other where their Gram matrix has a smaller eigenvalue."""


class ShapeFace:
    """Coordinates c for the displacements ``up(c)`` along the face, and the projection's Jacobian in them.

    If the target was x − t·g, then the face adds diag(``curvature``) / t to the Lagrangian's Hessian.
    """

    def __init__(self, frames: Sequence[Frame], tangents: Sequence[Tangent], shrinkage: float = 1.0) -> None:
        """The target was divided by ``shrinkage`` before the shapes saw it."""
        self._pairs, self._shrinkage = list(zip(frames, tangents, strict=True)), shrinkage
        self._ends = np.cumsum([len(tangent.weights) for tangent in tangents])[:-1]
        self.weights = np.concatenate([tangent.weights for tangent in tangents]) / shrinkage
        self.stiffness = np.where(self.weights > 0, 1 / self.weights, 0.0)
        self.curvature = np.maximum(self.stiffness - 1, 0.0)
        self._rows = entries, rows, columns = _joined([tangent.rows for tangent in tangents], self._ends)
        weighted = entries * self.weights[columns]
        lengths = np.bincount(rows, entries * weighted)
        self._spread = weighted / np.maximum(lengths, np.finfo(float).tiny)[rows]
        self.dimension = int(np.count_nonzero(self.weights)) - int(np.count_nonzero(lengths))
        """Too large where coordinates are redundant, but it changes when the face does."""
        self._cuts: Array | None = None

    def down(self, d: Array) -> Array:
        parts = [tangent.down(frame.push(d)) for frame, tangent in self._pairs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def up(self, coordinates: Array) -> Array:
        pieces = np.split(coordinates, self._ends) if len(self._ends) else [coordinates]
        first, *rest = (f.pull(t.up(piece)) for (f, t), piece in zip(self._pairs, pieces, strict=True))
        return sum(rest, first)

    def jacobian(self, coordinates: Array) -> Array:
        """Of one vector, or of each row."""
        result = self.weights * coordinates
        entries, rows, columns = self._rows
        if len(rows):
            if result.ndim > 1:
                rows = rows + (rows.max() + 1) * np.arange(len(result))[:, None]
            sums = np.bincount(rows.ravel(), (entries * result[..., columns]).ravel())
            result[..., columns] -= self._spread * sums[rows]
        if self._cuts is not None:
            result -= ((self.stiffness * result) @ self._cuts.T) @ self._cuts
        return result

    def target_move(self, move: Array, factor: float) -> Array:
        return self.up(move * (1 + factor * self.curvature))

    def hessian(self, product: Operator, t: float) -> Operator:
        own = self.curvature / t
        return lambda coordinates: self.down(product(self.up(coordinates))) + own * coordinates

    def preconditioned(self, residual: Array, diagonal: Array | None) -> tuple[Array, Array]:
        """By the Jacobian alone, which evens out the face's own curvature."""
        move = self.jacobian(residual)
        return move * self.stiffness, move

    def eigenproblem(
        self, product: Operator, t: float, start: Array
    ) -> tuple[Operator, Operator, Array, Operator]:
        """A symmetric product, the projection onto its subspace, the start, and a vector's displacement.

        The product's form is that displacement's curvature, in coordinates that even out the face's own.
        """
        roots, inverses, hessian = self.weights**0.5, self.stiffness**0.5, self.hessian(product, t)
        return (
            lambda e: roots * hessian(roots * e),
            lambda e: inverses * self.jacobian(inverses * e),
            self.down(start),
            lambda e: self.up(roots * e),
        )

    def gram(self, rows: Array) -> tuple[Array, Array]:
        """rows J rowsᵀ, and rows J in coordinates."""
        parts = [
            t.down(frame.push_all(rows)) if t.takes_stacks else [*map(t.down, frame.push_all(rows))]
            for frame, t in self._pairs
        ]
        images = self.jacobian(np.hstack([np.reshape(part, (len(rows), -1)) for part in parts]))
        return (images * self.stiffness) @ images.T, images

    def cut(self, rows: Array) -> "ShapeFace":
        """The part of the face on which these rows stay constant."""
        gram, images = self.gram(rows)
        values, vectors = np.linalg.eigh(gram)
        kept = values > DEPENDENT / self._shrinkage
        face = copy(self)
        face._cuts = (vectors[:, kept] / np.sqrt(values[kept])).T @ images
        return face


def _joined(blocks: list[DisjointRows], ends: Array) -> DisjointRows:
    """The blocks along a diagonal. The columns of each but the last end at ``ends``."""
    if len(blocks) == 1:
        return blocks[0]
    firsts = np.cumsum([0, *(block.rows.max(initial=-1) + 1 for block in blocks[:-1])])
    moved = [
        (block.entries, block.rows + row, block.columns + column)
        for block, row, column in zip(blocks, firsts, (0, *ends), strict=True)
    ]
    return DisjointRows(*map(np.concatenate, zip(*moved, strict=True)))
