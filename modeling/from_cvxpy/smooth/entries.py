"""Arrays of any shape, real or complex, over real columns: CasADi's, or the graph's ``Nodes``."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial, partialmethod
from itertools import pairwise
from math import prod
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix
from iarqp_con.modeling.expressions.graph import Node, build, constant
from iarqp_con.modeling.from_cvxpy.tree import as_array
from iarqp_con.objectives.automatic.symbolic_calls import unsimplified


class Nodes:
    """A column of graphs, with the operators of a CasADi column."""

    def __init__(self, items: Iterable[Node]) -> None:
        self.items = list(items)

    def __getitem__(self, key: slice | list[int]) -> "Nodes":
        return Nodes(self.items[key] if isinstance(key, slice) else map(self.items.__getitem__, key))

    def _apply(self, op: str, *others: Any, weights: Any = None) -> "Nodes":
        count = len(self.items)
        columns = [one.items if isinstance(one, Nodes) else [constant(float(one))] * count for one in others]
        return Nodes(build(op, args, weights) for args in zip(self.items, *columns, strict=True))

    __add__ = __radd__ = partialmethod(_apply, "sum", weights=(1.0, 1.0))
    __sub__ = partialmethod(_apply, "sum", weights=(1.0, -1.0))
    __rsub__ = partialmethod(_apply, "sum", weights=(-1.0, 1.0))
    __neg__ = partialmethod(_apply, "sum", weights=(-1.0,))
    __mul__ = __rmul__ = partialmethod(_apply, "product")
    __truediv__ = partialmethod(_apply, "quotient")
    __pow__ = partialmethod(_apply, "power")

    def call(self, name: str, *others: Any) -> "Nodes":
        if name in ("vertcat", "vec"):
            return Nodes(item for column in (self, *others) for item in column.items)
        if name == "log1p":
            return (self + 1).call("log")
        return self._apply({"fabs": "abs", "fmax": "max"}.get(name, name), *others)


def call(name: str, column: Any, *others: Any) -> Any:
    """A function of columns, by CasADi's name for it."""
    return column.call(name, *others) if isinstance(column, Nodes) else getattr(ca, name)(column, *others)


def fractional(base: Any, exponent: Any) -> Any:
    """A fractional power, which keeps its domain and its kink."""
    if not isinstance(base, Nodes):
        return unsimplified(base) ** exponent
    return base.call("sqrt") if exponent == 0.5 else base**exponent


def linear(matrix: Matrix, column: Any) -> Any:
    """A real constant times a column."""
    if not isinstance(column, Nodes):
        return ca.densify(casadi_matrix(matrix) @ column)
    rows = sp.csr_array(matrix, dtype=float, copy=True)
    rows.eliminate_zeros()
    terms, weights = column[rows.indices.tolist()].items, rows.data.tolist()
    spans = (slice(*ends) for ends in pairwise(rows.indptr.tolist()))
    return Nodes(build("sum", terms[span], weights[span]) if terms[span] else constant(0.0) for span in spans)


def constants(kind: type, flat: Array) -> Any:
    if kind is Nodes:
        return Nodes(map(constant, flat.tolist()))
    return ca.MX(ca.DM(flat)) if len(flat) else ca.MX(0, 1)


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
        self.shape, self.real, self.imag, self.kind = shape, real, imag, type(real)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def index(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    @property
    def imag_or_zeros(self) -> Any:
        return constants(self.kind, np.zeros(self.size)) if self.imag is None else self.imag

    def each_part(self, shape: tuple[int, ...], apply: Callable[[Any], Any]) -> "Entries":
        return Entries(shape, apply(self.real), None if self.imag is None else apply(self.imag))

    def take(self, index: Array) -> "Entries":
        """The array that has, in each place, the entry of this one that ``index`` numbers."""
        flat = np.ravel(index)
        if len(flat) == self.size and np.array_equal(flat, self.index.ravel()):
            return Entries(np.shape(index), self.real, self.imag)
        return self.each_part(np.shape(index), lambda part: call("vec", part[flat.tolist()]))

    def broadcast(self, shape: tuple[int, ...]) -> "Entries":
        if self.size == prod(shape):
            return Entries(shape, self.real, self.imag)
        return self.take(np.broadcast_to(self.index, shape))

    def sum_into(self, shape: tuple[int, ...], places: Array) -> "Entries":
        """Adds each entry to the place that ``places`` numbers."""
        if prod(shape) == 1 and self.kind is not Nodes:
            return self.each_part(shape, lambda part: ca.densify(ca.sum1(part)))
        sums = sp.csc_array(
            (np.ones(self.size), (np.ravel(places), self.index.ravel())), (prod(shape), self.size)
        )
        return self.each_part(shape, partial(linear, sums))

    def conjugate(self) -> "Entries":
        return self if self.imag is None else Entries(self.shape, self.real, -self.imag)

    def squared_moduli(self) -> "Entries":
        return Entries(self.shape, self.real**2 if self.imag is None else self.real**2 + self.imag**2)

    def transposed_parts(self, rows: int, columns: int) -> tuple[Any, Any]:
        """Each part as the transpose of a rows × columns matrix, which is how CasADi reads C order."""
        matrices = self.each_part(self.shape, lambda part: ca.reshape(part, columns, rows))
        return matrices.real, matrices.imag


class Numbers(Entries):
    """A constant, as a column of this ``kind``. It stays sparse as a factor of a matrix product."""

    def __init__(self, shape: tuple[int, ...], value: Any, kind: type) -> None:
        self.shape, self.value, self.kind = shape, value, kind

    @cached_property
    def real(self) -> Any:  # type: ignore[override]
        return self._column(self.value.real)

    @cached_property
    def imag(self) -> Any:  # type: ignore[override]
        return self._column(self.value.imag) if np.iscomplexobj(self.value) else None

    def transposed_parts(self, rows: int, columns: int) -> tuple[Any, Any]:
        return _parts(self.value.reshape((rows, columns)).T, casadi_matrix)

    def _column(self, part: Any) -> Any:
        return constants(self.kind, as_array(part).ravel().astype(float))


def _parts(matrix: Matrix, convert: Callable[[Matrix], Any] = lambda part: part) -> tuple[Any, Any]:
    return convert(matrix.real), convert(matrix.imag) if np.iscomplexobj(matrix) else None


def join(arrays: list[Entries]) -> Entries:
    """All the entries in one vector."""
    if len(arrays) == 1:
        return arrays[0]
    is_real = all(array.imag is None for array in arrays)
    return Entries(
        (sum(array.size for array in arrays),),
        call("vertcat", *(array.real for array in arrays)),
        None if is_real else call("vertcat", *(array.imag_or_zeros for array in arrays)),
    )


def _sum(columns: list[Any]) -> Any:
    if not isinstance(columns[0], Nodes) or len(columns) == 1:
        return sum(columns[1:], columns[0])
    return Nodes(
        build("sum", terms, [1.0] * len(terms)) for terms in zip(*(c.items for c in columns), strict=True)
    )


def add(shape: tuple[int, ...], terms: list[Entries]) -> Entries:
    terms = [term.broadcast(shape) for term in terms]
    imaginary = [term.imag for term in terms if term.imag is not None]
    return Entries(shape, _sum([term.real for term in terms]), _sum(imaginary) if imaginary else None)


def multiply(shape: tuple[int, ...], left: Entries, right: Entries) -> Entries:
    left, right = left.broadcast(shape), right.broadcast(shape)
    return _bilinear(
        shape, lambda first, second: first * second, (left.real, left.imag), (right.real, right.imag)
    )


def matmul(left: Entries, right: Entries) -> Entries:
    """``left @ right`` as NumPy has it, for vectors and stacks of matrices too."""
    if max(len(left.shape), len(right.shape)) > 2:
        left_index = left.index if len(left.shape) > 1 else left.index[None]
        right_index = right.index if len(right.shape) > 1 else right.index[:, None]
        batch = np.broadcast_shapes(left_index.shape[:-2], right_index.shape[:-2])
        lefts, rights = (np.broadcast_to(i, batch + i.shape[-2:]) for i in (left_index, right_index))
        return join([matmul(left.take(lefts[at]), right.take(rights[at])) for at in np.ndindex(batch)])
    rows, inner, columns = prod(left.shape[:-1]), left.shape[-1], prod(right.shape[1:])
    shape = left.shape[:-1] + right.shape[1:]
    if left.kind is not Nodes:
        parts = left.transposed_parts(rows, inner), right.transposed_parts(inner, columns)
        return _bilinear(shape, lambda first, second: ca.densify(ca.vec(ca.mtimes(second, first))), *parts)
    if isinstance(left, Numbers):
        matrix = sp.kron(left.value.reshape((rows, inner)), sp.eye_array(columns), "csr")
        return _bilinear(shape, linear, _parts(matrix), (right.real, right.imag))
    if isinstance(right, Numbers):
        matrix = sp.kron(sp.eye_array(rows), right.value.reshape((inner, columns)).T, "csr")
        return _bilinear(shape, linear, _parts(matrix), (left.real, left.imag))
    i, j, k = np.indices((rows, columns, inner))
    return multiply(i.shape, left.take(i * inner + k), right.take(k * columns + j)).sum_into(
        shape, i * columns + j
    )


def _bilinear(shape: tuple[int, ...], times: Any, left: tuple[Any, Any], right: tuple[Any, Any]) -> Entries:
    (a, b), (c, d) = left, right
    real = times(a, c) if b is None or d is None else times(a, c) - times(b, d)
    mixed = [times(u, v) for u, v in ((a, d), (b, c)) if u is not None and v is not None]
    return Entries(shape, real, _sum(mixed) if mixed else None)
