"""The expression graph that every language is read into, and the functions that build it."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any, TypeVar

SMOOTH = frozenset(
    "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh".split()  # noqa: SIM905
)
"""Pyomo, NumPy and CasADi all call these functions by the same names."""
PARTIAL = frozenset(["log", "log10", "sqrt", "tan", "asin", "acos", "acosh", "atanh"])
"""Those that are not smooth on the whole line."""

Columns = Mapping[int, int] | range
"""The position in x for the key of each variable."""
Item = TypeVar("Item")
_POSITIONS = count()


class Node:
    """One operation. ``op`` is a name in ``SMOOTH``, "abs", or one of those below.

    op         args                    data
    variable                           its key, an integer
    constant                           the value; ``source`` is where it was read, if it can change
    sum        the terms               their weights
    product    two factors
    quotient   numerator, denominator
    power      base, exponent
    """

    __slots__ = ("args", "data", "op", "position", "singular", "source")

    def __init__(self, op: str, args: Sequence["Node"] = (), data: Any = None, partial: bool = False) -> None:
        self.op, self.args, self.data = op, args, data
        self.source: Any = None
        self.position = next(_POSITIONS)
        """Greater than that of each argument."""
        self.singular: bool = partial or any(arg.singular for arg in args)
        """Whether the value or a derivative may be undefined somewhere."""


def variable(key: int) -> Node:
    return Node("variable", (), key)


def constant(number: float, source: Any = None) -> Node:
    node = Node("constant", (), number, not math.isfinite(number))
    node.source = source
    return node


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
    return Node("power", (base, constant(number)), None, number < 0 or number % 1 != 0)


def call(name: str, argument: Node) -> Node:
    """A function in ``SMOOTH``, or "abs"."""
    return Node(name, (argument,), None, name in PARTIAL)


def operations(*roots: Node) -> list[Node]:
    """The operations that the roots depend on, each once and after its arguments. Leaves are not listed."""
    return [node for node in postorder(roots, lambda node: node.args) if node.args]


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
