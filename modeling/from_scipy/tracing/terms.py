"""A number that depends on the variables: arithmetic on it builds the graph, and a branch on it fails."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from time import monotonic
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.modeling.expressions import graph
from iarqp_con.modeling.expressions.forms import netted
from iarqp_con.modeling.expressions.graph import PARTIAL, Node, operations

NUMBERS = (float, int, np.floating, np.integer, np.bool_)
PERTURBATION = 1e-6
"""The relative change of an argument that shows how a function passes on its rounding."""
SWEEP = 2**24
"""The most values that one sweep through a graph holds."""


class UntraceableError(TypeError):
    """The function did something with a symbol that only a number can do."""


class Tape:
    """What the symbols of a problem share. It holds none: a cycle through an array is never collected."""

    def __init__(self, start: Array) -> None:
        self.start, self.deadline = start, math.inf
        self.is_open = False
        """Between traces a symbol reads as its value at the start, in case the user's code has kept one."""
        self.is_opaque = False
        """Whether arrays of symbols hide their entries, so that a sparse matrix hands its product to them."""
        self.complaint: str | None = None
        """Why the present trace is void. It stays so even if the function catches the error."""

    def refuse(self, complaint: str) -> UntraceableError:
        self.complaint = self.complaint or complaint
        return UntraceableError(complaint)


def _binary(function: Callable[[Any, Any], Any], is_reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: "Term", other: Any) -> Any:
        if type(other) is Term or isinstance(other, NUMBERS):
            return function(other, self) if is_reflected else function(self, other)
        return NotImplemented

    return method


def _reading(function: Callable[..., Any], complaint: str) -> Any:
    def method(self: "Term", *others: Any) -> Any:
        if self.tape.is_open:
            raise self.tape.refuse(complaint)
        with np.errstate(all="ignore"):
            return function(evaluate([self.node], self.tape.start[None])[0].item(), *others)

    return method


def combination(items: Iterable[Any], weights: Iterable[float]) -> Any:
    """Σ weight * item, of terms and numbers."""
    nodes, kept, shift, tape = [], [], 0.0, None
    for item, weight in zip(items, weights, strict=True):
        if type(item) is not Term:
            shift += weight * _number(item)
        elif weight or item.node.singular:  # 0 * log(x) is undefined where log(x) is
            nodes.append(item.node)
            kept.append(weight)
            tape = item.tape
    if tape is None:
        return shift
    if tape.is_open and monotonic() > tape.deadline:
        raise tape.refuse("the time is up")
    if shift:
        return Term(graph.total([*nodes, graph.constant(shift)], [*kept, 1.0]), tape)
    return Term(nodes[0] if kept == [1.0] else graph.total(nodes, kept), tape)


def add(first: Any, second: Any) -> Any:
    return combination((first, second), (1.0, 1.0))


def subtract(first: Any, second: Any) -> Any:
    return combination((first, second), (1.0, -1.0))


def multiply(first: Any, second: Any) -> Any:
    if type(first) is not Term:
        return combination((second,), (_number(first),))
    if type(second) is not Term:
        return combination((first,), (_number(second),))
    return Term(graph.product(first.node, second.node), first.tape)


def divide(first: Any, second: Any) -> Any:
    if type(second) is Term:
        return Term(graph.quotient(node_of(first), second.node), second.tape)
    if type(first) is not Term:
        return np.divide(first, second)
    return combination((first,), (float(np.divide(1.0, _number(second))),))


def power(base: Any, exponent: Any) -> Any:
    if type(exponent) is not Term and (type(base) is not Term or exponent == 0):
        return 1.0 if exponent == 0 else np.float_power(base, exponent)
    tape = (base if type(base) is Term else exponent).tape
    return Term(graph.power(node_of(base), node_of(exponent)), tape)


def call(name: str, item: Any) -> Any:
    return Term(graph.call(name, item.node), item.tape) if type(item) is Term else getattr(np, name)(item)


def largest(items: Sequence[Any]) -> Any:
    terms = [item for item in items if type(item) is Term]
    floor = max((_number(item) for item in items if type(item) is not Term), default=-math.inf)
    nodes = [term.node for term in terms] + ([] if floor == -math.inf else [graph.constant(floor)])
    if not terms:
        return floor
    return Term(graph.maximum(nodes), terms[0].tape) if len(nodes) > 1 else terms[0]


def smallest(items: Sequence[Any]) -> Any:
    return -largest([-item for item in items])


def node_of(item: Any) -> Node:
    return item.node if type(item) is Term else graph.constant(_number(item))


def _number(item: Any) -> float:
    if not isinstance(item, NUMBERS):
        raise UntraceableError(f"it computes with a {type(item).__name__}")
    return float(item)


def _named(name: str) -> Callable[[Any], Any]:
    return lambda item: call(name, item)


def _times_log(factor: Any, argument: Any) -> Any:
    return 0.0 if type(factor) is not Term and factor == 0 else factor * call("log", argument)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{getattr(np, name).__name__: _named(name) for name in (*graph.SMOOTH, "abs")},
    "add": add,
    "subtract": subtract,
    "multiply": multiply,
    "divide": divide,
    "power": power,
    "float_power": power,
    "fabs": _named("abs"),
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "square": lambda a: power(a, 2),
    "reciprocal": lambda a: divide(1.0, a),
    "log2": lambda a: call("log", a) / math.log(2),
    "log1p": lambda a: call("log", 1 + a),
    "exp2": lambda a: power(2.0, a),
    "expm1": lambda a: call("exp", a) - 1,
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "hypot": lambda a, b: call("sqrt", power(a, 2) + power(b, 2)),
    "logaddexp": lambda a, b: call("log", call("exp", a) + call("exp", b)),
    "maximum": lambda a, b: largest((a, b)),
    "minimum": lambda a, b: smallest((a, b)),
    "clip": lambda a, low, high: smallest((largest((a, low)), high)),
    "xlogy": _times_log,
    "entr": lambda a: -_times_log(a, a),
    "rel_entr": lambda a, b: _times_log(a, divide(a, b)),
    "kl_div": lambda a, b: _times_log(a, divide(a, b)) - a + b,
    "expit": lambda a: divide(1.0, 1 + call("exp", -a)),
}
"""By the name of the ufunc, in NumPy or ``scipy.special``. Each takes terms and numbers alike."""


class Term:
    """The module of arrays adds NumPy's protocols to it."""

    __slots__ = ("node", "tape")

    def __init__(self, node: Node, tape: Tape) -> None:
        self.node, self.tape = node, tape

    __add__, __radd__ = _binary(add), _binary(add, True)
    __sub__, __rsub__ = _binary(subtract), _binary(subtract, True)
    __mul__, __rmul__ = _binary(multiply), _binary(multiply, True)
    __truediv__, __rtruediv__ = _binary(divide), _binary(divide, True)
    __pow__, __rpow__ = _binary(power), _binary(power, True)

    __lt__, __le__, __gt__, __ge__, __eq__, __ne__, __bool__ = (
        _reading(test, "it branches on a value")
        for test in (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne, bool)
    )
    __float__, __int__, __round__, __hash__, __format__ = (
        _reading(conversion, "it needs a plain number") for conversion in (float, int, round, hash, format)
    )

    def __neg__(self) -> Any:
        return combination((self,), (-1.0,))

    def __abs__(self) -> Any:
        return call("abs", self)

    def __pos__(self) -> "Term":
        return self

    item = sum = squeeze = copy = conj = __pos__
    real = T = property(__pos__)

    def __deepcopy__(self, memo: Any) -> "Term":
        return self

    def __getattr__(self, name: str) -> Any:
        """A ufunc on an array of objects calls the method of its own name."""
        if name in ELEMENTWISE:
            return lambda *others: ELEMENTWISE[name](self, *others)
        raise AttributeError(name)


def evaluate(roots: Sequence[Node], points: Array, constants: float = 1.0) -> tuple[Array, Array]:
    """The values and their sizes, with a row for each point and a column for each root.

    The graph's constants are multiplied by ``constants``.
    """
    values, sizes, places = _sweep(roots, points, constants)
    rows = np.array([root.data if root.op == "variable" else places[root] for root in roots], int)
    return values[rows].T, sizes[rows].T


def outside_domain(roots: Sequence[Node], points: Array) -> Array:
    """Where a root rests on a function outside its domain. Overflow, 0 / 0 and 0 log(0) do not count."""
    values, _, places = _sweep(roots, points, 1.0)
    is_outside = np.zeros(values.shape, bool)
    for node in operations(*roots):
        args = [arg.data if arg.op == "variable" else places[arg] for arg in node.args]
        is_outside[at := places[node]] = is_outside[args].any(axis=0)
        if node.op in PARTIAL or node.op == "power":
            is_outside[at] |= np.isnan(values[at]) & np.isfinite(values[args]).all(axis=0)
    return is_outside[[places[root] for root in roots]].T


def slopes_of(roots: Sequence[Node], n: int, check_time: Callable[[], None]) -> tuple[Array, Array]:
    """The matrix and the offset of linear roots, from sweeps with some unit vectors at a time."""
    matrix, width = np.empty((len(roots), n)), max(1, SWEEP // (n + 2 * len(operations(*roots))))
    for first in range(0, n, width):
        check_time()
        units = np.eye(min(width, n - first), n, first)
        matrix[:, first : first + width] = netted(*evaluate(roots, units, constants=0.0)).T
    return matrix, evaluate(roots, np.zeros((1, n)))[0][0]


def _sweep(roots: Sequence[Node], points: Array, constants: float) -> tuple[Array, Array, dict[Node, int]]:
    """The values and sizes of the variables, and then of the other nodes, with the place of each of those."""
    nodes, n = operations(*roots), points.shape[1]
    numbers = [
        leaf for args in (roots, *[node.args for node in nodes]) for leaf in args if leaf.op == "constant"
    ]
    places = dict(zip(numbers + nodes, range(n, n + len(numbers) + len(nodes)), strict=True))
    values = np.zeros((n + len(numbers) + len(nodes), len(points)))
    values[:n], values.T[:, n : n + len(numbers)] = points.T, [constants * leaf.data for leaf in numbers]
    sizes = np.abs(values)
    for node in nodes:
        at, args = places[node], [arg.data if arg.op == "variable" else places[arg] for arg in node.args]
        if node.op == "sum":
            weights, rows = np.array(node.data), np.array(args)
            values[at], sizes[at] = weights @ values[rows], np.abs(weights) @ sizes[rows]
        elif node.op == "product":
            first, second = values[args[0]], values[args[1]]
            values[at] = first * second
            sizes[at] = np.abs(first) * sizes[args[1]] + np.abs(second) * sizes[args[0]]
        else:
            values[at], sizes[at] = _applied(node, values[args], sizes[args])
    return values, sizes, places


def _applied(node: Node, values: Array, sizes: Array) -> tuple[Array, Array]:
    if node.op == "max":
        return values.max(axis=0), sizes.max(axis=0)
    function, first = np.divide if node.op == "quotient" else getattr(np, node.op), values[0]
    others = [values[1]] if len(values) > 1 else []
    value = function(first, *others)
    size = np.abs(value) + np.abs(function(first + PERTURBATION * sizes[0], *others) - value) / PERTURBATION
    if others and node.args[1].op != "constant":
        size += np.abs(function(first, others[0] + PERTURBATION * sizes[1]) - value) / PERTURBATION
    return value, np.fmax(size, np.abs(value))
