"""What a kind of cone answers. The defaults serve one whose boundary is smooth but for its edges."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, norm

EDGE = 1e-9  # the boundary is not smooth where a base is this small, relative to the piece
AT_EDGE = 1e-6  # at an edge, entries this small, relative to the piece, are held at zero
VANISHED = 1e-14  # an entry or a depth of a dual that is this small, relative to the dual, is rounding


@dataclass(frozen=True)
class Shape:
    """Arrays of ``pieces`` hold one cone to a row. ``index`` says which piece a single slack belongs to."""

    size: int
    exponents: Any = None
    is_symmetric: ClassVar[bool] = False
    bases: ClassVar[slice]
    """The entries that are positive wherever the boundary is smooth."""

    def axis(self) -> Array:
        """A vector well inside both the cone and its dual."""
        raise NotImplementedError

    def layout(self, count: int) -> tuple[str, Any]:
        """The field of cvxpy's ``ConeDims`` that ``count`` pieces add to, and what they add."""
        raise NotImplementedError

    def frame(self, matrix: Matrix) -> Matrix | None:
        """An exact map of the slacks to entries that each have a scale of their own, unless they do."""
        return None

    def tilts(self, logs: Array, frame: Matrix | None) -> Array:
        """From log₂ of the entries' sizes, log₂ of the factors that even them out and keep the cone."""
        raise NotImplementedError

    def turn(self, tilts: Array, frame: Matrix | None) -> Matrix:
        """The map from the frame's entries to the slacks that these tilts give."""
        return sp.csr_array((np.exp2(tilts).ravel(), np.arange(tilts.size), np.arange(tilts.size + 1)))

    def holds(self, pieces: Array, dual: bool) -> Array:
        raise NotImplementedError

    def boundary(self, index: int, slack: Array) -> tuple[Array, Array]:
        """Of a concave function that is zero on the boundary: the gradient, and R with RᵀR = −Hessian."""
        own = self if self.exponents is None else type(self)(self.size, self.exponents[index : index + 1])
        (normals,), (root,) = own.sheets(slack[None, self.bases])
        return normals[np.argmin(normals @ slack)], root

    def sheets(self, bases: Array) -> tuple[Array, Array]:
        """``boundary`` for all pieces at once, from their bases: the gradient of each sheet, and one R."""
        raise NotImplementedError

    def facing(self, index: int, dual: Array, least: float) -> tuple[Array, Array]:
        """The ``zero`` and ``nonnegative`` of ``exposed``, for a dual on the boundary of the dual cone."""
        raise NotImplementedError

    def depth(self, pieces: Array, dual: bool = False) -> Array:
        bits = 5 if pieces.size <= 60 else 3 if pieces.size <= 600 else 1  # that each round settles
        width, axis = 16.0 * np.abs(pieces).sum(axis=1), self.axis()
        low, shares = -0.5 * width, np.arange(1.0, 2**bits)[:, None]
        with np.errstate(all="ignore"):
            for _ in range((round(-np.log2(EPS)) + 8) // bits):
                width = width / 2**bits
                inside = self.holds(pieces - (low + shares * width)[..., None] * axis, dual)
                low = low + width * inside.sum(axis=0)
        return low

    def clears(self, pieces: Array, depths: Array) -> Array:
        """Whether each piece is so deep. It spares the search that ``depth`` may be."""
        if self.is_symmetric:
            return self.depth(pieces) >= depths
        with np.errstate(all="ignore"):
            return self.holds(pieces - depths[:, None] * self.axis(), False)

    def vanishing(self, slacks: Array, duals: Array) -> Array:
        """In how many directions each dual outweighs its slack: 0 inside, 1 on the boundary, all at a tip."""
        weights = np.linalg.norm(duals, axis=1)
        is_inside = (self.depth(slacks) >= weights) | (weights == 0)
        is_tip = np.linalg.norm(slacks, axis=1) < self.depth(duals, dual=True)
        return np.where(is_inside, 0, np.where(is_tip, self.size, 1))

    def local_face(self, index: int, slack: Array, dual: Array, count: int) -> tuple[Array, Array]:
        """Orthonormal rows N, with N @ slack = 0 on the boundary nearby; and R, whose RᵀR is its Hessian."""
        if count == self.size or not self.is_smooth(slack):
            held = (count == self.size) | (np.abs(slack) <= AT_EDGE * norm(slack))
            return np.eye(self.size)[held], np.empty((0, self.size))
        normal, root = self.boundary(index, slack)
        weight = max(float(dual @ normal), 0.0) / float(normal @ normal)
        return normal[None, :] / norm(normal), weight**0.5 * root

    def is_smooth(self, slack: Array) -> bool:
        return bool(slack[self.bases].min() > EDGE * norm(slack))

    def exposed(self, index: int, duals: Array, least: float) -> tuple[Array, Array, Array]:
        """The slacks s orthogonal to a dual, of which only what exceeds ``least`` counts.

        They have zero @ s = 0, nonnegative @ s ≥ 0, and smaller @ s in a cone of this kind.
        """
        depth, nothing = self.depth(duals, dual=True)[index], np.empty((0, self.size))
        if depth > least:
            return np.eye(self.size), nothing, nothing
        if depth > VANISHED * norm(duals[index]):  # neither clearly inside the dual cone nor on its boundary
            raise np.linalg.LinAlgError
        return *self.facing(index, duals[index], least), nothing


def along(ray: Array) -> tuple[Array, Array]:
    """Rows that are zero on the ray, and one that is positive."""
    identity = np.eye(len(ray))
    pivot = int(np.argmax(np.abs(ray) * (1 + identity[0])))
    zero = np.delete(identity - np.outer(ray / ray[pivot], identity[pivot]), pivot, axis=0)
    return zero, np.sign(ray[pivot]) * identity[pivot : pivot + 1]
