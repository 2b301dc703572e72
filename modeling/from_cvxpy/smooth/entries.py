"""Arrays of any shape, real or complex, over CasADi's real matrices."""

from collections.abc import Callable
from functools import cached_property
from math import prod
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix


def casadi_matrix(matrix: Matrix) -> Any:
    """A real constant, with its zeros left out."""
    columns = sp.coo_array(matrix, dtype=float).tocsc()
    # CasADi reads lists many times faster than it reads a SciPy matrix.
    pattern = ca.Sparsity(
        columns.shape[0], columns.shape[1], columns.indptr.tolist(), columns.indices.tolist()
    )
    return ca.MX(ca.DM(pattern, columns.data.tolist()) if columns.nnz else ca.DM(pattern))


class Entries:
    """``real`` and ``imag`` are dense columns, in C order. ``imag`` is None for a real array."""

    def __init__(self, shape: tuple[int, ...], real: Any, imag: Any = None) -> None:
        self.shape, self.real, self.imag = shape, real, imag

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def index(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    @property
    def imag_or_zeros(self) -> Any:
        return ca.MX.zeros(self.size) if self.imag is None else self.imag

    def each_part(self, shape: tuple[int, ...], linear: Callable[[Any], Any]) -> "Entries":
        return Entries(shape, linear(self.real), None if self.imag is None else linear(self.imag))

    def take(self, index: Array) -> "Entries":
        """The array that has, in each place, the entry of this one that ``index`` numbers."""
        flat = np.ravel(index)
        if len(flat) == self.size and np.array_equal(flat, self.index.ravel()):
            return Entries(np.shape(index), self.real, self.imag)
        return self.each_part(np.shape(index), lambda part: ca.vec(part[flat.tolist()]))

    def broadcast(self, shape: tuple[int, ...]) -> "Entries":
        if self.size == prod(shape):
            return Entries(shape, self.real, self.imag)
        return self.take(np.broadcast_to(self.index, shape))

    def sum_into(self, shape: tuple[int, ...], places: Array) -> "Entries":
        """Adds each entry to the place that ``places`` numbers."""
        if prod(shape) == 1:
            return self.each_part(shape, lambda part: ca.densify(ca.sum1(part)))
        sums = sp.csc_array(
            (np.ones(self.size), (np.ravel(places), self.index.ravel())), (prod(shape), self.size)
        )
        return self.each_part(shape, lambda part: ca.densify(casadi_matrix(sums) @ part))

    def conjugate(self) -> "Entries":
        return self if self.imag is None else Entries(self.shape, self.real, -self.imag)

    def squared_moduli(self) -> "Entries":
        return Entries(self.shape, self.real**2 if self.imag is None else self.real**2 + self.imag**2)

    def transposed_parts(self, rows: int, columns: int) -> tuple[Any, Any]:
        """Each part as the transpose of a rows × columns matrix, which is how CasADi reads C order."""
        matrices = self.each_part(self.shape, lambda part: ca.reshape(part, columns, rows))
        return matrices.real, matrices.imag


class Numbers(Entries):
    """A constant. It stays sparse as a factor of a matrix product."""

    def __init__(self, shape: tuple[int, ...], value: Any) -> None:
        self.shape, self._value = shape, value

    @cached_property
    def real(self) -> Any:  # type: ignore[override]
        return self._column(self._value.real)

    @cached_property
    def imag(self) -> Any:  # type: ignore[override]
        return self._column(self._value.imag) if np.iscomplexobj(self._value) else None

    def transposed_parts(self, rows: int, columns: int) -> tuple[Any, Any]:
        matrix = self._value.reshape((rows, columns)).T
        return casadi_matrix(matrix.real), casadi_matrix(matrix.imag) if np.iscomplexobj(matrix) else None

    def _column(self, part: Any) -> Any:
        flat = np.ravel(part.toarray() if sp.issparse(part) else part).astype(float)
        return ca.MX(ca.DM(flat)) if len(flat) else ca.MX(0, 1)


def join(arrays: list[Entries]) -> Entries:
    """All the entries in one vector."""
    if len(arrays) == 1:
        return arrays[0]
    is_real = all(array.imag is None for array in arrays)
    return Entries(
        (sum(array.size for array in arrays),),
        ca.vertcat(*(array.real for array in arrays)),
        None if is_real else ca.vertcat(*(array.imag_or_zeros for array in arrays)),
    )


def add(shape: tuple[int, ...], terms: list[Entries]) -> Entries:
    terms = [term.broadcast(shape) for term in terms]
    imaginary = [term.imag for term in terms if term.imag is not None]
    return Entries(shape, sum(term.real for term in terms), sum(imaginary) if imaginary else None)


def multiply(shape: tuple[int, ...], left: Entries, right: Entries) -> Entries:
    left, right = left.broadcast(shape), right.broadcast(shape)
    return _bilinear(shape, ca.times, (left.real, left.imag), (right.real, right.imag))


def matmul(left: Entries, right: Entries) -> Entries:
    """``left @ right`` as NumPy has it, for vectors and stacks of matrices too."""
    if max(len(left.shape), len(right.shape)) > 2:
        left_index = left.index if len(left.shape) > 1 else left.index[None]
        right_index = right.index if len(right.shape) > 1 else right.index[:, None]
        batch = np.broadcast_shapes(left_index.shape[:-2], right_index.shape[:-2])
        lefts, rights = (np.broadcast_to(i, batch + i.shape[-2:]) for i in (left_index, right_index))
        return join([matmul(left.take(lefts[at]), right.take(rights[at])) for at in np.ndindex(batch)])
    rows, inner, columns = prod(left.shape[:-1]), left.shape[-1], prod(right.shape[1:])
    return _bilinear(
        left.shape[:-1] + right.shape[1:],
        lambda first, second: ca.densify(ca.vec(ca.mtimes(second, first))),
        left.transposed_parts(rows, inner),
        right.transposed_parts(inner, columns),
    )


def _bilinear(shape: tuple[int, ...], times: Any, left: tuple[Any, Any], right: tuple[Any, Any]) -> Entries:
    (a, b), (c, d) = left, right
    real = times(a, c) if b is None or d is None else times(a, c) - times(b, d)
    mixed = [times(u, v) for u, v in ((a, d), (b, c)) if u is not None and v is not None]
    return Entries(shape, real, sum(mixed) if mixed else None)
