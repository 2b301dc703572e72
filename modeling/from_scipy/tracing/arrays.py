"""An array of terms that NumPy's functions accept. Sums and products of many terms become single nodes."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin

from iarqp_con.arrays import Array
from iarqp_con.modeling.expressions.forms import nonzeros
from iarqp_con.modeling.expressions.graph import Node
from iarqp_con.modeling.from_scipy.tracing import terms
from iarqp_con.modeling.from_scipy.tracing.terms import ELEMENTWISE, Tape, Term, UntraceableError, combination


class Traced(NDArrayOperatorsMixin):
    """Its entries are terms and numbers. What has no rule here is left to NumPy's arrays of objects."""

    __pandas_priority__ = 5000
    dtype = np.dtype(float)

    def __init__(self, entries: Array, tape: Tape) -> None:
        self.entries, self.tape = entries, tape

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if not self.tape.is_open:
            return self.entries.astype(dtype or float)
        if self.tape.is_opaque:
            hidden = np.empty((), object)
            hidden[()] = self
            return hidden
        return np.array(self.entries, dtype=dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        operands = [_operand(item) for item in inputs]
        if method == "__call__" and ufunc is np.matmul:
            found = matmul(*operands)
        elif method == "__call__" and ufunc.__name__ in ELEMENTWISE and not options:
            found = np.frompyfunc(ELEMENTWISE[ufunc.__name__], ufunc.nin, 1)(*map(_objects, operands))
        elif method == "reduce" and ufunc.__name__ in REDUCTIONS:
            found = _reduced(REDUCTIONS[ufunc.__name__], operands[0], options.pop("axis", 0), **options)
        elif method in ("outer", "accumulate"):
            found = getattr(ufunc, method)(*map(_objects, operands), **options)
        else:  # it goes through only if the entries are all numbers
            found = getattr(ufunc, method)(*(np.asarray(item, float) for item in operands), **options)
        if out is None:
            return wrapped(found, self.tape)
        out[0][...] = unwrapped(found)
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        args, options = unwrapped(args), {name: unwrapped(item) for name, item in options.items()}
        rule = FUNCTIONS.get(function) or function._implementation
        return wrapped(rule(*args, **options), self.tape)

    def __getitem__(self, index: Any) -> Any:
        return wrapped(self.entries[index], self.tape)

    def __setitem__(self, index: Any, value: Any) -> None:
        self.entries[index] = unwrapped(value)

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Any]:
        return (wrapped(item, self.tape) for item in self.entries)

    def __bool__(self) -> bool:
        return bool(self.entries)

    def __float__(self) -> float:
        return float(self.entries.item())

    def __copy__(self, memo: Any = None) -> "Traced":
        return Traced(self.entries.copy(), self.tape)

    __deepcopy__ = __copy__

    def astype(self, dtype: Any, **options: Any) -> Any:
        return self.__copy__() if np.dtype(dtype) == float else self.entries.astype(dtype)

    def __getattr__(self, name: str) -> Any:
        if name in ("sum", "prod", "mean", "var", "std", "max", "min", "dot", "cumsum", "clip", "trace"):
            return partial(getattr(np, name), self)
        if name.startswith("_") or name in ("entries", "tape"):
            raise AttributeError(name)
        if name in ("tobytes", "view", "data", "ctypes"):
            raise self.tape.refuse("it reads the array's bytes")
        if not callable(found := getattr(self.entries, name)):
            return wrapped(found, self.tape)
        return lambda *args, **options: wrapped(found(*unwrapped(args), **options), self.tape)


def symbols(start: Array) -> Traced:
    """The variables of a problem."""
    tape, size = Tape(start), len(start)
    return Traced(np.fromiter([Term(Node("variable", (), k), tape) for k in range(size)], object, size), tape)


def wrapped(item: Any, tape: Tape) -> Any:
    if type(item) in (list, tuple) and any(isinstance(part, np.ndarray) for part in item):
        return type(item)(wrapped(part, tape) for part in item)
    if not (isinstance(item, np.ndarray) and item.dtype == object):
        return item
    return Traced(np.asarray(item), tape) if item.ndim else item.item()


def unwrapped(item: Any) -> Any:
    if type(item) in (list, tuple):
        return type(item)(map(unwrapped, item))
    return item.entries if isinstance(item, Traced) else item


def _operand(item: Any) -> Any:
    return item if sp.issparse(item) else np.asarray(unwrapped(item))


def _objects(item: Any) -> Array:
    return np.asarray(item, dtype=object)


def _table(items: Sequence[Any], shape: tuple[int, ...]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def total(items: Sequence[Any]) -> Any:
    return combination(items, [1.0] * len(items))


def matmul(left: Any, right: Any) -> Array:
    if not (0 < left.ndim <= 2 and 0 < right.ndim <= 2) or left.shape[-1] != right.shape[0]:
        return np.matmul(left, right)
    if right.dtype != object and left.dtype == object:
        return matmul(right.T, left.T).T
    shape, columns = left.shape[:-1] + right.shape[1:], _objects(right).reshape(len(right), -1).T.tolist()
    if left.dtype == object:
        pairs = [(row, column) for row in left.reshape(-1, len(right)).tolist() for column in columns]
        return _table([total(list(map(terms.multiply, *pair))) for pair in pairs], shape)
    if left.dtype.kind == "c":
        raise UntraceableError("it computes with complex numbers")
    rows = nonzeros(left.reshape(-1, len(right)).astype(float))
    return _table([combination([c[j] for j in row], row.values()) for row in rows for c in columns], shape)


def _reduced(
    rule: Callable[[list[Any]], Any], given: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False
) -> Array:
    array = _objects(given)
    if axis is None:
        return _table([rule(array.ravel().tolist())], (1,) * (array.ndim * keepdims))
    axes = normalize_axis_tuple(axis, array.ndim)
    kept = [k for k in range(array.ndim) if k not in axes]
    shape = tuple(array.shape[k] for k in kept)
    rows = array.transpose(*kept, *axes).reshape(prod(shape), prod(array.shape[k] for k in axes))
    found = _table([rule(row) for row in rows.tolist()], shape)
    return np.expand_dims(found, axes) if keepdims else found


def _product(items: list[Any]) -> Any:
    return reduce(terms.multiply, items, 1.0)


def _mean(items: list[Any]) -> Any:
    return combination(items, [1 / len(items)] * len(items))


def _variance(exponent: float, array: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    def rule(items: list[Any]) -> Any:
        mean = _mean(items)
        return (total([(item - mean) ** 2 for item in items]) / (len(items) - ddof)) ** exponent

    return _reduced(rule, array, axis, keepdims=keepdims)


def vector_norm(items: Sequence[Any], order: Any = None) -> Any:
    if order in (None, 2, "fro"):
        return terms.call("sqrt", total([item**2 for item in items]))
    if order == np.inf:
        return terms.largest([abs(item) for item in items])
    if isinstance(order, str) or not order > 0:
        raise UntraceableError(f"it takes the norm of order {order!r}")
    return total([abs(item) ** order for item in items]) ** (1 / order)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Array:
    array = _objects(x)
    if ord not in (None, "fro") and (array.ndim if axis is None else np.size(axis)) > 1:
        if ord not in (1, np.inf) or axis is not None or keepdims:
            raise UntraceableError(f"it takes a matrix's norm of order {ord!r}")
        return _reduced(terms.largest, _reduced(total, abs(array), 0 if ord == 1 else 1))
    return _reduced(partial(vector_norm, order=ord), array, axis, keepdims=keepdims)


def _dot(first: Any, second: Any) -> Any:
    left, right = _operand(first), _operand(second)
    return matmul(left, right) if 0 < left.ndim <= 2 and 0 < right.ndim <= 2 else np.dot(left, right)


def _clip(array: Any, low: Any = None, high: Any = None) -> Any:
    limits = -np.inf if low is None else low, np.inf if high is None else high
    return np.frompyfunc(ELEMENTWISE["clip"], 3, 1)(*map(_objects, (array, *limits)))


def _average(array: Any, axis: Any = None, weights: Any = None) -> Any:
    """NumPy's own compares the sum of the weights with zero."""
    if weights is None or np.shape(weights) != np.shape(array):
        return np.average(array, axis, weights)
    return _reduced(total, _objects(array) * weights, axis) / _reduced(total, weights, axis)


def solved(solver: Callable[..., Array], matrix: Any, right: Any, *others: Any, **options: Any) -> Array:
    """A solver is linear in its right side, so its answer for the identity stands for it."""
    return matmul(solver(matrix, np.eye(len(right)), *others, **options), _operand(right))


REDUCTIONS = {"add": total, "multiply": _product, "maximum": terms.largest, "minimum": terms.smallest}
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.sum: partial(_reduced, total),
    np.prod: partial(_reduced, _product),
    np.mean: partial(_reduced, _mean),
    np.var: partial(_variance, 1.0),
    np.std: partial(_variance, 0.5),
    **dict.fromkeys([np.max, np.amax], partial(_reduced, terms.largest)),
    **dict.fromkeys([np.min, np.amin], partial(_reduced, terms.smallest)),
    np.linalg.norm: _norm,
    np.linalg.solve: partial(solved, np.linalg.solve),
    np.average: _average,
    np.dot: _dot,
    np.vdot: lambda first, second: _dot(_operand(first).ravel(), _operand(second).ravel()),
    np.clip: _clip,
}


def _term_ufunc(term: Term, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    rule = ELEMENTWISE.get(ufunc.__name__) if method == "__call__" and not options else None
    if rule is not None and all(type(item) is Term or isinstance(item, terms.NUMBERS) for item in inputs):
        return rule(*inputs)
    return Traced(_objects(term), term.tape).__array_ufunc__(ufunc, method, *inputs, **options)


Term.__array_ufunc__ = _term_ufunc  # type: ignore[attr-defined]
