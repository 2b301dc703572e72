"""Traces of a callback: as it is, or with stand-ins for ``math``, pandas and others that refuse symbols."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial, partialmethod
from types import ModuleType
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from iarqp_con.arrays import Array
from iarqp_con.modeling.expressions.graph import SMOOTH, Node
from iarqp_con.modeling.from_scipy.tracing import terms
from iarqp_con.modeling.from_scipy.tracing.arrays import (
    Traced,
    solved,
    total,
    unwrapped,
    vector_norm,
    wrapped,
)
from iarqp_con.modeling.from_scipy.tracing.terms import ELEMENTWISE, Tape, Term, node_of
from iarqp_con.objectives.automatic.reachable import rebound

PACKAGES = ("math", "numpy", "scipy")
CONVERSIONS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
SOLVERS = (scipy.linalg.solve, scipy.linalg.solve_triangular, scipy.linalg.cho_solve, scipy.linalg.lu_solve)
BUFFERS = (np.zeros, np.ones, np.empty, np.full, np.zeros_like, np.ones_like, np.empty_like, np.full_like)
DEFAULTS: dict[str, dict[str, Any]] = {
    **{name: {"axis": 0} for name in ("sum", "prod", "mean", "max", "min", "cumsum")},
    **{name: {"axis": 0, "ddof": 1} for name in ("var", "std")},
    "abs": {},
}
"""The methods that pandas has with other defaults than NumPy's functions."""
FRAME_PRODUCTS = {"dot": np.matmul, "mul": np.multiply, "multiply": np.multiply, "__mul__": np.multiply}
QUOTED = 80
"""The characters of an error's text that a message quotes."""


def traces(
    function: Callable[..., Any], args: tuple[Any, ...], shape: tuple[int, ...], variables: Traced
) -> Iterator[list[Node] | str]:
    """A root for each value, or why there is none. Only real calls can show one to be right."""
    call, tape, entries = (function, *args), variables.tape, variables.entries.reshape(shape)
    yield _trace(call, entries, tape, is_opaque=False)
    for is_opaque in (False, True):
        yield _trace((rebound(item, partial(stand_in, tape)) for item in call), entries, tape, is_opaque)


def _trace(call: Iterable[Any], entries: Array, tape: Tape, is_opaque: bool) -> list[Node] | str:
    """``call`` yields the function, and then its further arguments."""
    tape.is_open, tape.is_opaque, tape.complaint = True, is_opaque, None
    try:
        function, *args = call
        output = function(Traced(entries.copy(), tape), *args)
        roots = [node_of(item) for item in _flat(output)]
    except Exception as error:  # whatever the function raises on symbols says only that it needs numbers
        text = str(error).partition("\n")[0][:QUOTED]
        return tape.complaint or f"on symbols it raises {type(error).__name__}: {text}"
    finally:
        tape.is_open = False
    return tape.complaint or roots


def _flat(output: Any) -> list[Any]:
    if type(output) is Term:
        return [output]
    output = unwrapped(output)
    if hasattr(output, "__array__") and not isinstance(output, np.generic):
        output = np.asarray(output).ravel().tolist()
    return [item for part in output for item in _flat(part)] if isinstance(output, list | tuple) else [output]


class _Float(float):
    """``float`` and ``np.float64``, also where they name a type of array."""

    dtype = np.dtype(float)

    def __new__(cls, item: Any = 0.0) -> Any:
        item = item.item() if isinstance(item, Traced) else item
        return item if type(item) is Term else float(item)


def _extreme(rule: Callable[[list[Any]], Any], *items: Any) -> Any:
    return rule(list(items[0] if len(items) == 1 else items))


def _logarithm(item: Any, base: Any = None) -> Any:
    return terms.call("log", item) / (1.0 if base is None else terms.call("log", base))


RULES: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): partial(terms.call, name) for name in SMOOTH},
    **{getattr(math, name): ELEMENTWISE[name] for name in ("fabs", "log2", "log1p", "expm1", "exp2")},
    math.log: _logarithm,
    math.pow: terms.power,
    math.fsum: lambda items: total(list(items)),
    math.hypot: lambda *items: vector_norm(items),
    math.dist: lambda first, second: vector_norm([a - b for a, b in zip(first, second, strict=True)]),
    max: partial(_extreme, terms.largest),
    min: partial(_extreme, terms.smallest),
    scipy.linalg.norm: np.linalg.norm,
    **{solver: partial(solved, solver) for solver in SOLVERS},
    scipy.special.logsumexp: lambda items, axis=None: np.log(np.sum(np.exp(items), axis=axis)),
}
"""What takes a function's place when its arguments hold symbols."""


def stand_in(tape: Tape, item: Any) -> Any:
    """The item itself, unless it belongs to a package that may be handed symbols."""
    if item is float or item is np.float64:
        return _Float
    if is_frame(item):
        return frame_for_symbols(item)
    if isinstance(item, ModuleType):
        return _Module(item, tape) if item.__name__.partition(".")[0] in PACKAGES else item
    package = str(getattr(item, "__module__", None)).partition(".")[0]
    is_function = callable(item) and not isinstance(item, type) and hasattr(item, "__name__")
    if is_function and (package in PACKAGES or item is max or item is min):
        return _Function(item, tape)
    return item


class _Module:
    def __init__(self, module: ModuleType, tape: Tape) -> None:
        self._module, self._tape = module, tape

    def __getattr__(self, name: str) -> Any:
        return stand_in(self._tape, getattr(self._module, name))


class _Function:
    def __init__(self, function: Any, tape: Tape) -> None:
        self._function, self._tape = function, tape

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *given: Any, **options: Any) -> Any:
        function, tape = self._function, self._tape
        args = [list(item) if hasattr(item, "__next__") else item for item in given]
        if function in BUFFERS:
            buffer = function(*(np.zeros(a.shape) if isinstance(a, Traced) else a for a in args), **options)
            return Traced(buffer.astype(object), tape) if buffer.dtype == float else buffer
        if not _holds_symbols(args):
            return function(*args, **options)
        if function in CONVERSIONS:
            if np.dtype(options.pop("dtype", args[1] if len(args) > 1 else None)) not in (float, object):
                raise tape.refuse("it changes the type of the numbers")
            return wrapped(function(unwrapped(args[0]), dtype=object, **options), tape)
        return wrapped(RULES.get(function, function)(*map(self._gathered, args), **options), tape)

    def _gathered(self, item: Any) -> Any:
        """A flat list of terms, or an array of them, as one that NumPy's functions hand back to us."""
        is_flat = type(item) in (list, tuple) and all(isinstance(e, (Term, *terms.NUMBERS)) for e in item)
        if (is_flat or isinstance(item, np.ndarray)) and _holds_symbols(item):
            return wrapped(np.asarray(item, dtype=object), self._tape)
        return item


def _holds_symbols(item: Any) -> bool:
    if type(item) in (list, tuple):
        return any(map(_holds_symbols, item))
    return isinstance(item, Term | Traced) or (isinstance(item, np.ndarray) and item.dtype == object)


class Labelled(Traced):
    """In the place of a Series or a DataFrame of terms. Real calls show whether the labels mattered."""

    def __array_ufunc__(self, *given: Any, **options: Any) -> Any:
        return _labelled(super().__array_ufunc__(*given, **options))

    def __getattr__(self, name: str) -> Any:
        if name in DEFAULTS:
            return lambda **options: _labelled(getattr(np, name)(self, **DEFAULTS[name] | options))
        return super().__getattr__(name)

    def to_numpy(self) -> Traced:
        return Traced(self.entries, self.tape)

    values = iloc = property(to_numpy)


def _labelled(item: Any) -> Any:
    return Labelled(item.entries, item.tape) if type(item) is Traced else item


def is_frame(item: Any) -> bool:
    return type(item).__name__ in ("DataFrame", "Series") and type(item).__module__.startswith("pandas")


def frame_for_symbols(frame: Any) -> Any:
    """The same data, whose products with an array of symbols are ``Labelled``."""
    methods = {name: partialmethod(_product, getattr(type(frame), name)) for name in FRAME_PRODUCTS}
    return type("Frame", (type(frame),), methods)(frame)


def _product(frame: Any, method: Any, other: Any, *rest: Any, **options: Any) -> Any:
    if isinstance(other, Traced) and not rest and options.get("axis", 1) in (1, "columns"):
        return _labelled(FRAME_PRODUCTS[method.__name__](frame.to_numpy(), other))
    return method(frame, other, *rest, **options)
