"""A JAX function and its derivatives as compiled programs: in double precision, and in the modes it allows.

``custom_vjp`` and ``odeint`` have no forward mode, ``while_loop`` has no reverse one, and a callback neither.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from functools import partial
from operator import is_
from threading import RLock
from types import FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from iarqp_con.arrays import Array
from iarqp_con.objectives.automatic.function import DENSE_DERIVATIVES, Automatic, Programs, shaped
from iarqp_con.objectives.automatic.reachable import LIBRARIES, Captured, package_of, rebound
from iarqp_con.objectives.frame import Frame

FORWARD_BATCH = 256
"""The directions that a gradient in forward mode takes at once, which bounds its memory."""
DEPTH = 3
"""How deep within the user's own objects their arrays are looked for."""
NO_SUCH_MODE = (TypeError, ValueError, NotImplementedError)
"""What JAX raises for an operation that lacks a rule of differentiation."""
NEEDS_VALUES = (
    (jax.errors.TracerBoolConversionError,),
    (jax.errors.TracerBoolConversionError, jax.errors.TracerArrayConversionError),
)
"""What a function raises that can be differentiated but not compiled. A sum's rows may index NumPy's data."""
WIDEST = {"f": np.float64, "c": np.complex128}
MOST_SHAPES = 8
"""The shapes of problem for which a function keeps its code."""
_TRACING = RLock()


def programs(function: Automatic, frame: Frame, kind: str) -> Programs:
    """The code of an earlier solve serves again, unless something that it took for a constant has changed."""
    leaves, tree = _leaves(function.args)
    key = kind, frame.shape, frame.is_complex, function.layout, tree, tuple(map(_signature, leaves))
    with _TRACING:
        code = function.compiled.pop(key, None)
        if code is None or not code.captured.is_unchanged(code.constants(function)):
            code = _Code(function, frame, kind)
        function.compiled[key] = code
        if len(function.compiled) > MOST_SHAPES:
            del function.compiled[next(iter(function.compiled))]
    return _Bound(code, leaves)


class _Bound(Programs):
    def __init__(self, code: "_Code", leaves: list[Any]) -> None:
        self._code, self._leaves, self.order = code, leaves, code.order
        with jax.enable_x64(True):
            self._data = code.data(leaves)

    def value(self, flat: Array, rows: Array | None = None) -> Array:
        return self._code.run(self._code.value, (rows, self._data), flat)

    def vector(self, flat: Array, *directions: Array, rows: Array | None = None) -> Array:
        return self._code.run(self._code.vector, (rows, self._data), flat, *directions)

    def matrix(self, flat: Array, *directions: Array, rows: Array | None = None) -> Array:
        return self._code.run(self._code.matrix, (rows, self._data), flat, *directions)

    def jacobian(self, flat: Array) -> Array:
        return self.matrix(flat)

    def product(self, flat: Array, vector: Array, is_transposed: bool) -> Array:
        return self._code.run(self._code.products[is_transposed], (None, self._data), flat, vector)

    def mixed(self, flat: Array, direction: Array, places: list[int]) -> list[Array]:
        code, chosen = self._code, {place: np.asarray(self._leaves[place], float) for place in places}
        program = code.mixed if chosen.keys() <= self._data.keys() else code.interpreted_mixed
        found = code.run(program, (None, self._data), chosen, flat, direction)
        return [found[place] for place in places]


class _Code:
    """Each program takes ``given``: a sum's rows, and the leaves of ``args`` that are not constants of it."""

    def __init__(self, function: Automatic, frame: Frame, kind: str) -> None:
        self._function, self._frame, self._kind = replace(function, compiled={}), frame, kind
        self._known: set[tuple[int, int, int]] = set()
        self._views: dict[int, tuple[Array, Array]] = {}
        self._places: list[int] = []
        self._compile: Callable[[Any], Any] = jax.jit
        self.value: Any = None
        self.mixed: Any = None
        self.interpreted_mixed: Any = None
        self._choose_value()
        self.order = self._choose_jacobian() if kind == "residuals" else self._choose_derivatives()
        self.captured.absorb(self.constants(function))

    def constants(self, function: Automatic) -> Any:
        return function.fun, [
            None if k in self._places else one for k, one in enumerate(_leaves(function.args)[0])
        ]

    def data(self, leaves: list[Any]) -> dict[int, Any]:
        """Copies, in double precision."""
        arrays = {place: np.asarray(leaves[place]) for place in self._places}
        return {
            k: jax.device_put(one.astype(WIDEST.get(one.dtype.kind, one.dtype))) for k, one in arrays.items()
        }

    def run(self, program: Callable[..., Any], given: Any, *arguments: Any) -> Any:
        key = id(program), len(arguments), 0 if given[0] is None else len(given[0])
        with jax.enable_x64(True) if key in self._known else self._tracing():
            output = program(given, *arguments)
            output = jax.device_get(output) if type(output) is dict else np.asarray(output)
        if self._compile is not jax.jit or program is self.interpreted_mixed:
            self._views.clear()
        elif key not in self._known:
            self._known.add(key)
            self.captured.absorb(self.constants(self._function))
        return output

    def _choose_value(self) -> None:
        """As many leaves as it can take are arguments: numbers and arrays, or arrays alone, or none."""
        leaves = _leaves(self._function.args)[0]
        numbers = [place for place, leaf in enumerate(leaves) if _signature(leaf)]
        for places in filter(None, (numbers, [place for place in numbers if np.ndim(leaves[place])])):
            with suppress(Exception):  # the last attempt shows any error that is the function's own
                return self._adopt(places)
        try:
            self._adopt([])
        except NEEDS_VALUES[self._kind == "sum"]:
            self._compile = lambda program: program
            self.value = self._flat
        except TypeError as error:
            if "float32" in str(error) and "float64" in str(error):
                error.add_note(
                    "from_jax works in double precision, and the function mixes in a single-precision array. "
                    'Keep it as a NumPy array, or begin with jax.config.update("jax_enable_x64", True).'
                )
            raise

    def _adopt(self, places: list[int]) -> None:
        """A loop refuses to mix the variables with single-precision arrays that were made outside."""
        self._places, self._has_widened = places, False
        leaves, tree = _leaves(self._function.args)
        self.captured = Captured(constants := self.constants(self._function))
        fun = partial(_with_args, tree, *constants)
        with suppress(TypeError, ValueError), self._tracing():  # JAX cannot sort the keys of every dict
            widened = rebound(fun, self._in_double_precision)
            fun = widened if self._has_widened else fun
        with self._tracing():
            self._given = np.zeros(2, int) if self._kind == "sum" else None, self.data(leaves)
        self._flat = partial(self._flat_value, fun)
        self.value = jax.jit(self._flat)
        self._trace(self.value, 1)

    def _in_double_precision(self, item: Any) -> Any:
        if type(item) is type(jax.jit(_with_args)):  # its arrays are out of reach while it is compiled
            return vars(item)["__wrapped__"]
        widened = _widened(item, DEPTH + (type(item) is list))
        self._has_widened |= widened is not item
        return widened

    def _flat_value(self, fun: Callable[..., Any], given: Any, flat: Any) -> Any:
        value = jax.numpy.asarray(fun(shaped(self._function, self._frame, jax.numpy.asarray(flat)), *given))
        if self._kind == "residuals":
            return jax.numpy.atleast_1d(value) * 1.0
        if value.size != 1:
            self._frame.value(np.zeros(value.shape))
        return value.reshape(()).real * 1.0

    def _choose_derivatives(self) -> int:
        """Python's ``if`` and ``while`` need values, which differentiation has and compilation has not."""
        is_interpreted = self._compile is not jax.jit
        for gradient in (jax.grad(self._flat, 1), partial(_forward_gradient, self._flat)):
            self.vector: Any = self._compile(gradient)
            if not (is_interpreted or self._try(self.vector, 1)):
                continue
            for along, spread in ((_forward, jax.jacfwd), (_reverse, jax.jacrev))[is_interpreted:]:
                contraction = partial(_contraction, gradient, along)
                vector, self.matrix = self._compile(contraction), self._compile(spread(contraction, 1))
                self.interpreted_mixed = partial(_mixed, gradient)
                self.mixed = self._compile(self.interpreted_mixed)
                is_dense = self._frame.real_size <= DENSE_DERIVATIVES
                tried = (self.matrix, 1) if is_dense else (vector, 2)
                traced: Any = is_interpreted or self._try(*tried)
                if traced:
                    self.vector = vector
                    return sys.maxsize if along is _forward and _is_closed(traced.jaxpr.jaxpr) else 2
            return 1
        return 0

    def _choose_jacobian(self) -> int:
        """Forward mode if it can, since residuals outnumber variables."""
        for spread, products in (
            (jax.jacfwd, (_forward, _transposed)),
            (jax.jacrev, (_untransposed, _reverse)),
        ):
            self.matrix = self._compile(spread(self._flat, 1))
            self.products = [self._compile(partial(_applied, one, self._flat)) for one in products]
            if self._try(self.matrix, 1) if self._compile is jax.jit else spread is jax.jacrev:
                return 1
        return 0

    def _try(self, program: Any, arguments: int) -> Any:
        with suppress(*NO_SUCH_MODE):
            return self._trace(program, arguments)

    def _trace(self, program: Any, arguments: int) -> Any:
        with self._tracing():
            traced = program.trace(self._given, *[np.zeros(self._frame.real_size)] * arguments)
            traced.lower()  # some missing rules show only here
        return traced

    @contextmanager
    def _tracing(self) -> Iterator[None]:
        """JAX keeps each NumPy array's conversion by the array's identity, whatever the precision.

        It is handed views here, so that the user's single-precision programs and ours share none.
        """
        types: Any = sys.modules.get("jax._src.dtypes")
        with _TRACING, jax.enable_x64(True):
            convert: Any = getattr(types, "canonicalize_value", None)

            def convert_a_view(item: Any) -> Any:
                if type(item) is np.ndarray and jax.config.jax_enable_x64:  # type: ignore[attr-defined]
                    item = self._views.setdefault(id(item), (item, item.view()))[1]
                return convert(item)

            if convert is None:
                yield
                return
            types.canonicalize_value = convert_a_view
            try:
                yield
            finally:
                types.canonicalize_value = convert


def _widened(item: Any, depth: int) -> Any:
    """The item itself if it holds no single-precision JAX array, and else a copy that holds doubles."""
    if isinstance(item, jax.Array):
        return jax.numpy.asarray(np.asarray(item, dtype=float)) if item.dtype == np.float32 else item
    if not depth or isinstance(item, type | ModuleType | FunctionType):
        return item
    if isinstance(item, MethodType):
        owner = _widened(item.__self__, depth)
        return item if owner is item.__self__ else MethodType(item.__func__, owner)
    if not jax.tree_util.all_leaves([item]):
        leaves, tree = jax.tree.flatten(item)
        new = [_widened(leaf, depth - 1) for leaf in leaves]
        return item if all(map(is_, new, leaves)) else jax.tree.unflatten(tree, new)
    if package_of(type(item)) in LIBRARIES or not hasattr(item, "__dict__"):
        return item
    if (fields := _widened(vars(item), depth)) is vars(item):
        return item
    twin = copy(item)
    vars(twin).update(fields)
    return twin


def _leaves(args: tuple[Any, ...]) -> tuple[list[Any], Any]:
    try:
        return jax.tree.flatten(args)
    except (TypeError, ValueError):  # JAX cannot sort the keys of every dict
        return jax.tree.flatten(args, lambda item: item is not args)


def _signature(leaf: Any) -> Any:
    """None for what can only be a constant of a program."""
    if type(leaf) in (int, float, complex):
        leaf = np.asarray(leaf)
    is_array = type(leaf) is np.ndarray or isinstance(leaf, np.generic | jax.Array)
    is_numeric = is_array and getattr(leaf.dtype, "kind", "O") in "iufc"
    return (leaf.shape, np.dtype(WIDEST.get(leaf.dtype.kind, leaf.dtype))) if is_numeric else None


def _with_args(tree: Any, fun: Callable[..., Any], leaves: list[Any], x: Any, rows: Any, data: Any) -> Any:
    args = tree.unflatten([data.get(place, leaf) for place, leaf in enumerate(leaves)])
    return fun(x, *args) if rows is None else fun(x, rows, *args)


def _forward(function: Callable[[Any], Any], flat: Any, direction: Any) -> Any:
    return jax.jvp(function, (flat,), (direction,))[1]


def _reverse(function: Callable[[Any], Any], flat: Any, direction: Any) -> Any:
    """Of a gradient, the same product as ``_forward``, since derivatives are symmetric."""
    return jax.vjp(function, flat)[1](direction)[0]


def _transposed(function: Callable[[Any], Any], flat: Any, weights: Any) -> Any:
    """The product of ``_reverse``, in forward mode if there is no other."""
    try:
        return _reverse(function, flat, weights)
    except NO_SUCH_MODE:
        return _forward_gradient(lambda _, y: function(y) @ weights, None, flat)


def _untransposed(function: Callable[[Any], Any], flat: Any, direction: Any) -> Any:
    """The product of ``_forward``, in reverse mode."""
    value, pull = jax.vjp(function, flat)
    return _reverse(lambda weights: pull(weights)[0], value, direction)


def _applied(product: Any, function: Callable[..., Any], given: Any, flat: Any, vector: Any) -> Any:
    return product(partial(function, given), flat, vector)


def _forward_gradient(function: Callable[..., Any], given: Any, flat: Any) -> Any:
    def slope(index: Any) -> Any:
        return _forward(partial(function, given), flat, jax.numpy.zeros_like(flat).at[index].set(1.0))

    return jax.lax.map(slope, jax.numpy.arange(len(flat)), batch_size=min(FORWARD_BATCH, len(flat)))


def _contraction(gradient: Callable[..., Any], along: Any, given: Any, flat: Any, *directions: Any) -> Any:
    """The derivative of order one more than the number of directions, applied to them."""
    if not directions:
        return gradient(given, flat)
    return along(lambda y: _contraction(gradient, along, given, y, *directions[1:]), flat, directions[0])


def _mixed(gradient: Callable[..., Any], given: Any, chosen: Any, flat: Any, direction: Any) -> Any:
    def slope(leaves: Any) -> Any:
        return gradient((None, given[1] | leaves), flat) @ direction

    try:
        return jax.grad(slope)(chosen)
    except NO_SUCH_MODE:
        return jax.jacfwd(slope)(chosen)


def _is_closed(jaxpr: Any) -> bool:
    """Whether forward mode can be applied to the program again and again."""
    return all(
        not any(word in equation.primitive.name for word in ("custom_vjp", "callback", "ffi"))
        and all(
            _is_closed(getattr(leaf, "jaxpr", leaf))
            for leaf in jax.tree.leaves(list(equation.params.values()))
            if isinstance(leaf, Jaxpr | ClosedJaxpr)
        )
        for equation in jaxpr.eqns
    )
