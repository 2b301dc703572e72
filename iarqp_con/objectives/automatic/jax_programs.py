"""A JAX function and its derivatives as compiled programs: in double precision, and in the modes it allows.

``custom_vjp`` and ``odeint`` have no forward mode, ``while_loop`` has no reverse one, and a callback neither.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from functools import partial
from operator import is_
from threading import RLock
from types import FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from iarqp_con.arrays import Array
from iarqp_con.objectives.automatic.rebinding import LIBRARIES, rebound
from iarqp_con.objectives.frame import Frame

DENSE_SIZE = 500
"""With more variables, matrices are operators."""
BATCH = 256
"""The directions that a gradient in forward mode takes at once, which bounds its memory."""
DEPTH = 3
"""How deep within the user's own objects their arrays are looked for."""
NO_SUCH_MODE = (TypeError, ValueError, NotImplementedError)
"""What JAX raises for an operation that lacks a rule of differentiation."""
_TRACING = RLock()


class Programs:
    """``order`` is the highest order of derivative that the function supports."""

    def __init__(self, fun: Callable[[Any], Any], frame: Frame) -> None:
        self._frame, self._known = frame, set[tuple[int, int]]()
        self._views: dict[int, tuple[Array, Array]] = {}
        self.is_dense = frame.real_size <= DENSE_SIZE
        self._is_compiled = True
        self.value: Callable[..., Any]
        self.vector: Callable[..., Any]
        self.matrix: Callable[..., Any]
        self._choose_value(fun)
        self.order = self._choose_derivatives() if self._is_compiled else self._interpret()

    def run(self, program: Callable[..., Any], *arguments: Array) -> Array:
        key = id(program), len(arguments)
        with jax.enable_x64(True) if key in self._known else self._tracing():
            output = np.asarray(program(*arguments))
        if self._is_compiled:
            self._known.add(key)
        else:
            self._views.clear()
        return output

    def _choose_value(self, fun: Callable[[Any], Any]) -> None:
        """A loop refuses to mix the variables with single-precision arrays that were made outside."""
        self._has_widened = False
        with suppress(TypeError, ValueError):  # JAX cannot sort the keys of every dict
            with self._tracing():
                widened = rebound(fun, self._in_double_precision)
            if self._has_widened:
                return self._adopt(widened)
        try:
            self._adopt(fun)
        except TypeError as error:
            if "float32" in str(error) and "float64" in str(error):
                error.add_note(
                    "from_jax works in double precision, and the function mixes in a single-precision array. "
                    'Keep it as a NumPy array, or begin with jax.config.update("jax_enable_x64", True).'
                )
            raise

    def _adopt(self, fun: Callable[[Any], Any]) -> None:
        self._flat = partial(_flat_value, fun, self._frame)
        self.value = jax.jit(self._flat)
        try:
            self._trace(self.value, 1)
        except jax.errors.TracerBoolConversionError:
            self.value, self._is_compiled = self._flat, False

    def _interpret(self) -> int:
        """Python's ``if`` and ``while`` need values, which differentiation has and compilation has not."""
        self.vector = partial(_contraction, jax.grad(self._flat), _reverse)
        self.matrix = jax.jacrev(self.vector)
        return 2

    def _in_double_precision(self, item: Any) -> Any:
        if type(item) is type(jax.jit(_flat_value)):  # its arrays are out of reach while it is compiled
            return vars(item)["__wrapped__"]
        widened = _widened(item, DEPTH)
        self._has_widened |= widened is not item
        return widened

    def _choose_derivatives(self) -> int:
        for gradient in (jax.grad(self._flat), partial(_forward_gradient, self._flat)):
            if self._try(jax.jit(gradient), 1) is None:
                continue
            for along, spread in ((_forward, jax.jacfwd), (_reverse, jax.jacrev)):
                contraction = partial(_contraction, gradient, along)
                self.vector, self.matrix = jax.jit(contraction), jax.jit(spread(contraction))
                traced = self._try(self.matrix, 1) if self.is_dense else self._try(self.vector, 2)
                if traced is not None:
                    return sys.maxsize if along is _forward and _is_closed(traced.jaxpr.jaxpr) else 2
            return 1
        return 0

    def _try(self, program: Any, arguments: int) -> Any:
        with suppress(*NO_SUCH_MODE):
            return self._trace(program, arguments)

    def _trace(self, program: Any, arguments: int) -> Any:
        with self._tracing():
            traced = program.trace(*[np.zeros(self._frame.real_size)] * arguments)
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
    if type(item).__module__.partition(".")[0] in LIBRARIES or not hasattr(item, "__dict__"):
        return item
    if (fields := _widened(vars(item), depth)) is vars(item):
        return item
    twin = copy(item)
    vars(twin).update(fields)
    return twin


def _flat_value(fun: Callable[[Any], Any], frame: Frame, flat: Any) -> Any:
    value = jax.numpy.asarray(fun(frame.shaped(jax.numpy.asarray(flat))))
    if value.size != 1:
        frame.value(np.zeros(value.shape))
    return value.reshape(()).real * 1.0


def _forward(function: Callable[[Any], Any], flat: Any, direction: Any) -> Any:
    return jax.jvp(function, (flat,), (direction,))[1]


def _reverse(function: Callable[[Any], Any], flat: Any, direction: Any) -> Any:
    """The same product as ``_forward``, since derivatives are symmetric."""
    return jax.vjp(function, flat)[1](direction)[0]


def _forward_gradient(function: Callable[[Any], Any], flat: Any) -> Any:
    def slope(index: Any) -> Any:
        return _forward(function, flat, jax.numpy.zeros_like(flat).at[index].set(1.0))

    return jax.lax.map(slope, jax.numpy.arange(len(flat)), batch_size=min(BATCH, len(flat)))


def _contraction(gradient: Callable[[Any], Any], along: Any, flat: Any, *directions: Any) -> Any:
    """The derivative of order one more than the number of directions, applied to them."""
    if not directions:
        return gradient(flat)
    return along(lambda y: _contraction(gradient, along, y, *directions[1:]), flat, directions[0])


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
