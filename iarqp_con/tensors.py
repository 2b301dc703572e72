"""Derivatives of order three and more: stored densely, added, or seen through an embedding."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix
from iarqp_con.derivatives import Tensor
from iarqp_con.memory import require
from iarqp_con.operators import add, congruence

TENSOR_COPIES = 6
"""Dense tensors alive at once: the user's, ours at two points, and temporaries."""
SQUARE_UNFOLDING_SIDE = 1000


def require_memory(size: int, order: int, what: str, remedy: str) -> None:
    """Refuses a dense derivative that the machine cannot hold."""
    what = f"{what} is a dense array of order {order} in {size} variables. With its copies it"
    require(TENSOR_COPIES * 8.0 * size**order, what, remedy)


def gram_bound(gram: Array, terms: int) -> float:
    """An upper bound on ‖A‖₂ from A Aᵀ, each of whose entries is a rounded sum of ``terms`` products."""
    if not np.isfinite(gram).all():
        return np.inf
    rounding = 4 * EPS * (terms + len(gram)) * np.trace(gram)
    return float(np.linalg.eigvalsh(gram).max(initial=0.0) + rounding) ** 0.5


def transformed(entries: Array, matrix: Matrix) -> Array:
    """The array with the matrix applied along each of its axes."""
    order = np.ndim(entries)
    for _ in range(order):  # each pass takes the first axis, and puts it last
        entries = (matrix @ entries.reshape(matrix.shape[1], -1)).T
    return np.reshape(entries, (matrix.shape[0],) * order)


@dataclass(frozen=True)
class DenseTensor:
    """A symmetric array."""

    entries: Array

    @property
    def order(self) -> int:
        return self.entries.ndim

    def vector(self, s: Array) -> Array:
        return self.matrix(s) @ s

    def matrix(self, s: Array) -> Matrix:
        flat = self.entries
        for _ in range(self.order - 2):
            flat = s @ flat.reshape(len(s), -1)
        return flat.reshape(len(s), len(s))

    def norm_bound(self) -> float:
        return self._bound

    @cached_property
    def _bound(self) -> float:
        """Every unfolding applies T[s, ..., s] to two unit vectors, so each one's norm is a bound."""
        size, largest = len(self.entries), np.abs(self.entries).max(initial=0.0)
        if largest == 0:
            return 0.0
        sides = [size**k for k in range(2, self.order // 2 + 1) if size**k <= SQUARE_UNFOLDING_SIDE]
        unfoldings = (self.entries.reshape(side, -1) / largest for side in (size, *sides))
        return float(largest) * min(gram_bound(rows @ rows.T, rows.shape[1]) for rows in unfoldings)


@dataclass(frozen=True)
class ZeroTensor:
    order: int

    def vector(self, s: Array) -> Array:
        return np.zeros(len(s))

    def matrix(self, s: Array) -> Matrix:
        return sp.csr_array((len(s), len(s)))

    def norm_bound(self) -> float:
        return 0.0


@dataclass(frozen=True)
class TensorSum:
    """``sign`` times the sum of tensors of one order."""

    parts: tuple[Tensor, ...]
    sign: float

    @property
    def order(self) -> int:
        return self.parts[0].order

    def vector(self, s: Array) -> Array:
        return self.sign * reduce(np.add, (part.vector(s) for part in self.parts))

    def matrix(self, s: Array) -> Matrix:
        return self.sign * reduce(add, (part.matrix(s) for part in self.parts))

    def norm_bound(self) -> float:
        return sum(part.norm_bound() for part in self.parts)


@dataclass(frozen=True)
class EmbeddedTensor:
    """T[B·, ..., B·], where ``stretch`` bounds the norm of the embedding B."""

    tensor: Tensor
    embedding: Matrix
    stretch: float

    @property
    def order(self) -> int:
        return self.tensor.order

    def vector(self, s: Array) -> Array:
        return self.embedding.T @ self.tensor.vector(self.embedding @ s)

    def matrix(self, s: Array) -> Matrix:
        return congruence(self.tensor.matrix(self.embedding @ s), self.embedding)

    def norm_bound(self) -> float:
        return self.tensor.norm_bound() * self.stretch**self.order
