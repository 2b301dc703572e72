"""A JAX function and its derivatives as compiled programs: in double precision, and in the modes it allows.

``custom_vjp`` and ``odeint`` have no forward mode, ``while_loop`` has no reverse one, and a callback neither.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from threading import RLock
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from iarqp_con.arrays import Array
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.rebinding import rebound

DENSE_SIZE = 500
"""With more variables, matrices are operators."""
BATCH = 256
"""The directions that a gradient in forward mode takes at once, which bounds its memory."""
NO_SUCH_MODE = (TypeError, ValueError, NotImplementedError)
"""What JAX raises for an operation that lacks a rule of differentiation."""
_TRACING = RLock()


class Programs:
    """``order`` is the highest order of derivative that the function supports."""

    def __init__(self, fun: Callable[[Any], Any], frame: Frame) -> None:
        self._frame, self._known = frame, set[tuple[int, int]]()
        self._views: dict[int, tuple[Array, Array]] = {}
        self.is_dense = frame.real_size <= DENSE_SIZE
        self._choose_value(fun)
        self.order = self._choose_derivatives()

    def run(self, program: Callable[..., Any], *arguments: Array) -> Array:
        key = id(program), len(arguments)
        with jax.enable_x64(True) if key in self._known else self._tracing():
            output = np.asarray(program(*arguments))
        self._known.add(key)
        return output

    def _choose_value(self, fun: Callable[[Any], Any]) -> None:
        """A loop refuses to mix the variables with single-precision arrays that were made outside."""
        self._has_widened = False
        with suppress(TypeError):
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
        self._trace(self.value, 1)

    def _in_double_precision(self, item: Any) -> Any:
        if type(item) is type(jax.jit(_flat_value)):  # its arrays are out of reach while it is compiled
            return vars(item)["__wrapped__"]
        if isinstance(item, jax.Array) and item.dtype == np.float32:
            self._has_widened = True
            return jax.numpy.asarray(np.asarray(item, dtype=float))
        return item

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


def _flat_value(fun: Callable[[Any], Any], frame: Frame, flat: Any) -> Any:
    value = jax.numpy.asarray(fun(frame.shaped(flat)))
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
        and all(map(_is_closed, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
