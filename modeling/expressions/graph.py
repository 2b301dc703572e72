"""The expression graph that every language is read into, and the functions that build it."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, count
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

SLOPES: dict[str, Any] = {
    "exp": lambda a: [np.exp(a)],
    "log": lambda a: [1 / a],
    "log10": lambda a: [1 / a / math.log(10)],
    "sqrt": lambda a: [0.5 / np.sqrt(a)],
    "sin": lambda a: [np.cos(a)],
    "cos": lambda a: [-np.sin(a)],
    "tan": lambda a: [np.cos(a) ** -2],
    "asin": lambda a: [(1 - a * a) ** -0.5],
    "acos": lambda a: [-((1 - a * a) ** -0.5)],
    "atan": lambda a: [1 / (1 + a * a)],
    "sinh": lambda a: [np.cosh(a)],
    "cosh": lambda a: [np.sinh(a)],
    "tanh": lambda a: [np.cosh(a) ** -2],
    "asinh": lambda a: [(a * a + 1) ** -0.5],
    "acosh": lambda a: [(a * a - 1) ** -0.5],
    "atanh": lambda a: [1 / (1 - a * a)],
    "abs": lambda a: [np.sign(a)],
    "max": lambda *args: np.arange(len(args)) == np.argmax(args),
    "product": lambda a, b: [b, a],
    "quotient": lambda a, b: [1 / b, -a / b / b],
    "power": lambda a, b: [b * a ** (b - 1), a**b * np.log(a)],
}
"""The derivative of each operation in each of its arguments."""
SMOOTH = frozenset(SLOPES) - {"abs", "max", "product", "quotient", "power"}
"""Pyomo, NumPy and CasADi all call these functions by the same names."""
PARTIAL = frozenset(["log", "log10", "sqrt", "tan", "asin", "acos", "acosh", "atanh"])
"""Those that are not smooth on the whole line."""
SCALABLE = ("sum", "product", "quotient", "power")
"""A factor exp(m) can be drawn out through these."""
HUGE = 1e150
"""The square of a larger number, which derivatives need, is about to overflow."""

Columns = Mapping[int, int] | range
"""The position in x for the key of each variable."""
Item = TypeVar("Item")
_POSITIONS = count()
_ARGS, _POSITION, _IS_SINGULAR = map(attrgetter, ("args", "position", "singular"))


class Node:
    """One operation. ``op`` is a name in ``SMOOTH``, "abs", or one of those below.

    op         args                    data
    variable                           its key, an integer
    constant                           the value; ``source`` is where it was read, if it can change
    sum        the terms               their weights
    product    two factors
    quotient   numerator, denominator
    power      base, exponent
    max        two or more
    """

    __slots__ = ("args", "data", "op", "position", "singular", "source")

    def __init__(
        self,
        op: str,
        args: Sequence["Node"] = (),
        data: Any = None,
        partial: bool = False,
        source: Any = None,
    ) -> None:
        self.op, self.args, self.data, self.source = op, args, data, source
        self.position = next(_POSITIONS)
        """Greater than that of each argument."""
        self.singular: bool = partial or (True in map(_IS_SINGULAR, args) if args else False)
        """Whether the value or a derivative may be undefined somewhere."""


def variable(key: int) -> Node:
    return Node("variable", (), key)


def constant(number: float, source: Any = None) -> Node:
    return Node("constant", (), number, not math.isfinite(number), source)


def total(terms: Sequence[Node], weights: Sequence[float]) -> Node:
    """Like the functions below, it needs an argument that is not constant: a reader folds the rest."""
    return Node("sum", terms, weights)


def product(first: Node, second: Node) -> Node:
    if first.op != "constant":
        first, second = second, first
    if first.op == "constant" and first.source is None and math.isfinite(first.data):
        return total([second], [first.data])
    return Node("product", (first, second))


def quotient(numerator: Node, denominator: Node) -> Node:
    return Node("quotient", (numerator, denominator), None, denominator.op != "constant")


def power(base: Node, exponent: Node) -> Node:
    if exponent.op != "constant":
        return Node("power", (base, exponent), None, True)
    if (number := exponent.data) in (0, 1):
        return base if number else constant(1.0)
    exponent = exponent if exponent.source is None else constant(number)
    return Node("power", (base, exponent), None, number < 0 or number % 1 != 0)


def call(name: str, argument: Node) -> Node:
    """A function in ``SMOOTH``, or "abs"."""
    return Node(name, (argument,), None, name in PARTIAL)


def maximum(args: Sequence[Node]) -> Node:
    return Node("max", args) if len(args) > 1 else args[0]


def applied(op: str, values: Sequence[float], weights: Any = None) -> float | None:
    """One operation on numbers: NaN outside its domain, and None for 0 / 0. Zero times infinity is zero."""
    first, second = values[0], values[-1]
    if op == "sum":
        return sum(weight * value for weight, value in zip(weights, values, strict=True) if weight)
    if op == "product":
        return (
            0.0 if (first == 0 and second == second) or (second == 0 and first == first) else first * second
        )
    if op == "quotient" and second:
        return first / second
    if op == "quotient" and first == 0:
        return None
    with np.errstate(all="ignore"):
        if op == "max":
            return float(np.max(values))
        return float(getattr(np, "divide" if op == "quotient" else op)(*values))


def evaluate(roots: Sequence[Node], value_of: Callable[[int], float]) -> list[float | None]:
    """The values, given those of the variables by key. None is a point that only the closure holds."""
    values = _values(roots := stabilised(roots), value_of)
    return [values[root] for root in roots]


def _values(roots: Sequence[Node], value_of: Callable[[int], float]) -> dict[Node, Any]:
    nodes, values = operations(*roots), dict[Node, Any]()
    for leaves in (roots, *(node.args for node in nodes)):
        for leaf in leaves:
            if not leaf.args:
                values[leaf] = value_of(leaf.data) if leaf.op == "variable" else leaf.data
    for node in nodes:
        args = [values[arg] for arg in node.args]
        values[node] = None if None in args else applied(node.op, args, node.data)
    return values


@np.errstate(all="ignore")
def gradients(roots: Sequence[Node], value_of: Callable[[int], float]) -> list[dict[int, float]]:
    """Of each root by one reverse sweep, by key. An infinite slope spoils only the variables under it."""
    roots = stabilised(roots)
    values = {node: np.float64(value) for node, value in _values(roots, value_of).items()}  # None is NaN
    found = []
    for root in roots:
        adjoints = defaultdict(float, {root: 1.0})
        for node in reversed(operations(root)):
            slopes = node.data if node.op == "sum" else SLOPES[node.op](*map(values.get, node.args))
            for arg, slope in zip(node.args, slopes, strict=True):
                adjoints[arg] += adjoints[node] * slope
        found.append(gradient := defaultdict[int, float](float))
        for node, adjoint in adjoints.items():
            if node.op == "variable":
                gradient[node.data] += float(adjoint)
    return list(map(dict, found))


def build(op: str, args: Sequence[Node], weights: Any = None) -> Node:
    """Any operation, with constants that cannot change folded. Zero times anything is zero."""
    is_number = [arg.op == "constant" and arg.source is None for arg in args]
    if all(is_number):
        return constant(applied(op, [arg.data for arg in args], weights) or 0.0)
    factors = {"product": 2, "quotient": 1}.get(op, 0)
    if any(is_number[i] and args[i].data == 0 for i in range(factors)):
        return constant(0.0)
    if op == "sum":
        return total(args, weights)
    if op == "max":
        return maximum(args)
    makers = {"product": product, "quotient": quotient, "power": power}
    return makers[op](args[0], args[1]) if op in makers else call(op, args[0])


def substitute(root: Node, definitions: Mapping[int, Node], twins: dict[Node, Node]) -> Node:
    """With definitions in the place of variables, by key. ``twins`` carries shared nodes between calls."""
    for node in postorder([root], lambda node: () if node in twins else node.args):
        if node not in twins:
            args = [twins[arg] for arg in node.args]
            if node.op == "variable":
                twins[node] = definitions.get(node.data, node)
            else:
                is_same = all(new is old for new, old in zip(args, node.args, strict=True))
                twins[node] = node if is_same else build(node.op, args, node.data)
    return twins[root]


def stabilised(roots: Sequence[Node]) -> Sequence[Node]:
    """Equal graphs in which log Σ exp(a) is m + log Σ exp(a - m), for m = max(a), and so cannot overflow.

    They are for evaluation alone: a proof would take each m for a kink.
    """
    nodes = operations(*roots) if True in map(_IS_SINGULAR, roots) else []
    logarithms = [node for node in nodes if node.op in ("log", "log10")]
    inside = set(
        postorder([node.args[0] for node in logarithms], lambda n: n.args if n.op in SCALABLE else ())
    )
    if not any(node.op in ("exp", "cosh", "power") for node in inside):
        return roots
    twins: dict[Node, Node] = {}
    split: dict[Node, tuple[Node, Node]] = {}
    for node in nodes:
        args = [twins.get(arg, arg) for arg in node.args]
        if node.op in ("log", "log10") and node.args[0] in split:
            factor, exponent = split[node.args[0]]
            unit = 1.0 if node.op == "log" else 1 / math.log(10)
            twins[node] = total([build(node.op, [factor]), exponent], [1.0, unit])
        elif args != list(node.args):
            twins[node] = build(node.op, args, node.data)
        if node in inside and (pair := _split(node, args, [split.get(arg) for arg in node.args])):
            split[node] = pair
    return [twins.get(root, root) for root in roots]


def _split(
    node: Node, args: list[Node], known: Sequence[tuple[Node, Node] | None]
) -> tuple[Node, Node] | None:
    """The node as factor * exp(exponent), from the same for its arguments; None without an exponential."""
    one, op = constant(1.0), node.op
    if op == "exp":
        return one, args[0]
    if op == "cosh":
        return _split(total(args * 2, [0.5, 0.5]), args * 2, [(one, args[0]), (one, total(args, [-1.0]))])
    if op == "power" and args[0].op == "constant" and args[0].data > 0:
        return one, build("product", [build("log", args[:1]), args[1]])
    if op not in SCALABLE or not any(known):
        return None
    zero = constant(0.0)
    factors, exponents = zip(
        *(pair or (arg, zero) for pair, arg in zip(known, args, strict=True)), strict=True
    )
    if op == "power":
        return None if args[1].op != "constant" else (build(op, factors), product(args[1], exponents[0]))
    if op != "sum":
        return build(op, factors), total(exponents, [1.0, 1.0 if op == "product" else -1.0])
    tops = list(dict.fromkeys(exponents))
    while len(tops) > 1:  # in pairs, so that each level is one vector operation
        tops = [maximum(tops[k : k + 2]) for k in range(0, len(tops), 2)]
    shares = {e: one if e is tops[0] else call("exp", total([e, tops[0]], [1.0, -1.0])) for e in exponents}
    terms = [
        shares[e]
        if f.op == "constant" and (f.data, f.source) == (1, None)
        else build("product", [f, shares[e]])
        for f, e in zip(factors, exponents, strict=True)
    ]
    return build(op, terms, node.data), tops[0]


def overflow_in(roots: Sequence[Node], value_of: Callable[[int], float]) -> str | None:
    """The first operation whose value is so large that it, or a derivative, may overflow."""
    values = _values(roots := stabilised(roots), value_of)
    for node in operations(*roots):
        is_pole = node.op in ("log", "log10", "quotient", "power") and 0 in map(values.get, node.args)
        if (
            abs(values[node] or 0.0) > HUGE
            and not is_pole
            and all(abs(values[a] or 0.0) < math.inf for a in node.args)
        ):
            return node.op
    return None


def keys_in(*roots: Node) -> list[int]:
    """Of the variables that the roots depend on."""
    nodes = postorder(roots, lambda node: node.args)
    return list(dict.fromkeys(node.data for node in nodes if node.op == "variable"))


def is_kinked(root: Node) -> bool:
    return any(node.op in ("abs", "max") for node in operations(root))


def operations(*roots: Node) -> list[Node]:
    """The operations that the roots depend on, each once and after its arguments. Leaves are not listed."""
    found: list[Node] = []
    seen: set[Node] = set()
    for args in chain([roots], map(_ARGS, found)):  # it goes on through what is appended
        for node in args:
            if node.args and node not in seen:
                seen.add(node)
                found.append(node)
    return sorted(found, key=_POSITION)


def postorder(
    roots: Iterable[Item], children: Callable[[Item], Sequence[Item]], key: Callable[[Item], Hashable] = id
) -> Iterator[Item]:
    """Each node once, from left to right, after its children."""
    seen = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif key(node) not in seen:
            seen.add(key(node))
            stack.append((node, True))
            stack.extend((child, False) for child in reversed(children(node)))
