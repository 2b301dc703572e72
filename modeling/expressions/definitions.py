"""Variables that equalities define, as z + x y = 0 or z (1 + x) = y does, and how they are put in."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from iarqp_con.modeling.expressions.algebra import Algebra, UnrecognisedError
from iarqp_con.modeling.expressions.forms import Form, added, as_node, flatten
from iarqp_con.modeling.expressions.graph import (
    Node,
    build,
    constant,
    keys_in,
    operations,
    postorder,
    substitute,
)
from iarqp_con.modeling.expressions.intervals import Bounds
from iarqp_con.modeling.expressions.sides import Inequality, Proof, Side

FILL_PER_TERM, LEAST_FILL = 10, 10_000
"""Elimination adds at most the first many terms for each that the equalities have, plus the second."""
ELIMINATED = 1e-13
"""A coefficient that elimination leaves below this share of what it was is only rounding."""

Rank = Callable[[int], float | None]
"""For the key of a variable, how much speaks against defining it. None forbids it."""
MAX_INVERSIONS = 20
"""The most operations that are undone on the way to the variable."""
INVERSES = {"exp": "log", "log": "exp", "sinh": "asinh", "asinh": "sinh", "tanh": "atanh", "atanh": "tanh"}
"""The domain of each inverse is just the image of its function, so it adds no solution."""


class Definitions:
    """Defines a variable by each nonlinear equality that can, and by the linear ones that then hold one.

    Given ``bounds``, an equality may also define a variable that is inside one of its terms.
    """

    def __init__(self, equalities: Sequence[Inequality], rank: Rank, bounds: Bounds | None = None) -> None:
        self.equalities: dict[int, Inequality] = {}
        """The one that defines each variable, by its key."""
        self.values: dict[int, Node] = {}
        """In terms of the variables that remain."""
        self._twins: dict[Node, Node] = {}
        peeling = _Peeling(equalities, rank, bounds)
        for key, index, value in reversed(list(peeling.solutions())):
            if (form := peeling.forms[index]).terms or not self.values.keys().isdisjoint(form.linear):
                self.values[key], self.equalities[key] = self.put_in(value), equalities[index]

    def put_in(self, root: Node) -> Node:
        return substitute(root, self.values, self._twins) if self.values else root

    def kind_of(self, inequality: Inequality) -> object:
        """Equal for the constraints that one rule of a model makes, with definitions that one rule makes."""
        defining = [self.equalities[key].body for key in keys_in(inequality.body) if key in self.values]
        ops = (frozenset(node.op for node in operations(*roots)) for roots in ([inequality.body], defining))
        return inequality.lower > -math.inf, inequality.upper < math.inf, *ops

    def applied(self, inequality: Inequality) -> Inequality:
        """The same object, if it holds no defined variable."""
        body = self.put_in(inequality.body)
        if body is inequality.body:
            return inequality
        return Inequality(inequality.owner, body, flatten(body), inequality.lower, inequality.upper)


class _Peeling:
    """Solves equalities, each for a variable that is in none of the later ones."""

    def __init__(self, equalities: Sequence[Inequality], rank: Rank, bounds: Bounds | None) -> None:
        self._rank, self._bounds = rank, bounds
        self.forms = [equality.form.scaled(1.0, -equality.upper) for equality in equalities]
        """What each equality holds at zero, with multiples of those that were solved before it."""
        self._inner = [dict.fromkeys(keys_in(*form.terms)) for form in self.forms]
        self._holders: dict[int, set[int]] = defaultdict(set)
        for index in range(len(equalities)):
            for key in self._keys(index):
                self._holders[key].add(index)
        self._order = {key: place for place, key in enumerate(self._holders)}
        self._waiting: list[tuple[float, bool, bool, int, int]] = []
        self._fill_left = LEAST_FILL + FILL_PER_TERM * sum(map(len, self._holders.values()))

    def solutions(self) -> Iterator[tuple[int, int, Node]]:
        """The key of each variable, the index of its equality, and its value."""
        for key in self._order:
            self._offer(key)
        yield from self._unshared()
        ranked = {key: cost for key in self._order if (cost := self._rank(key)) is not None}
        for key in sorted(ranked, key=ranked.__getitem__):
            if (index := self._eliminate(key)) is not None:
                yield from self._solve(key, index)
                yield from self._unshared()

    def _keys(self, index: int) -> dict[int, Any]:
        return {**self.forms[index].linear, **self._inner[index]}

    def _offer(self, key: int) -> None:
        if len(self._holders[key]) == 1 and (cost := self._rank(key)) is not None:
            (index,) = self._holders[key]
            inner = self._inner[index]
            heapq.heappush(self._waiting, (cost, key in inner, not inner, self._order[key], key))

    def _unshared(self) -> Iterator[tuple[int, int, Node]]:
        while self._waiting:
            if len(holders := self._holders[key := heapq.heappop(self._waiting)[-1]]) == 1:
                yield from self._solve(key, *holders)

    def _solve(self, key: int, index: int) -> Iterator[tuple[int, int, Node]]:
        form = self.forms[index]
        if key in self._inner[index]:
            value = None if self._bounds is None else isolated(key, as_node(form), self._bounds)
        else:
            others = {other: entry for other, entry in form.linear.items() if other != key}
            value = as_node(Form(form.constant, others, form.terms).scaled(-1 / form.linear[key]))
        if value is not None:
            self._release(index, self._keys(index))
            yield key, index, value

    def _release(self, index: int, keys: Iterable[int]) -> None:
        for key in keys:
            self._holders[key].remove(index)
            self._offer(key)

    def _eliminate(self, key: int) -> int | None:
        """Gauss's step, for a variable that is linear in several equalities, as in a loop of balances."""
        holders = sorted(self._holders[key])
        curved = [index for index in holders if self._inner[index]]
        if not curved or any(key in self._inner[index] for index in curved):
            return None
        pivot = max(curved, key=lambda index: abs(self.forms[index].linear[key]))
        self._fill_left -= (len(holders) - 1) * (len(self._keys(pivot)) + len(self.forms[pivot].terms))
        if self._fill_left < 0:
            return None
        for index in holders:
            if index != pivot:
                before = self._keys(index)
                self.forms[index] = _without(key, self.forms[index], self.forms[pivot])
                self._inner[index] = self._inner[index] | self._inner[pivot]
                for other in (after := self._keys(index)):
                    self._holders[other].add(index)
                self._release(index, [other for other in before if other not in after])
        return pivot


def _without(key: int, form: Form, pivot: Form) -> Form:
    """The form, less the multiple of the pivot that cancels the variable."""
    rest = added([(1.0, form), (-form.linear[key] / pivot.linear[key], pivot)])
    linear = {k: v for k, v in rest.linear.items() if abs(v) > ELIMINATED * abs(form.linear.get(k, 0.0))}
    return Form(rest.constant, linear, rest.terms)


@dataclass(eq=False, slots=True)
class Domain(Inequality):
    """Where the body is defined."""

    is_partial: bool = False
    """Whether to keep only what is shown to be convex. Outside the rest, an evaluation fails."""

    def _proved(self, bounds: Bounds) -> list[Side]:
        try:
            return Proof(bounds, self.body.args, self.is_partial).domain(self, [])
        except UnrecognisedError:
            return [] if self.is_partial else [Side(self, 0.0, 0.0, None)]


def isolated(key: int, body: Node, bounds: Bounds) -> Node | None:
    """The one value of the variable within the bounds at which the body is zero, if that is shown."""
    holders: set[Node] = set()
    for node in postorder([body], lambda node: node.args):
        if (node.op == "variable" and node.data == key) or not holders.isdisjoint(node.args):
            holders.add(node)
    node, target = body, constant(0.0)
    with suppress(UnrecognisedError):
        for _ in range(MAX_INVERSIONS):
            if (line := _as_line(node, holders)) is not None:
                return _divided(build("sum", [target, line[1]], [1.0, -1.0]), line[0], bounds)
            places = [i for i, arg in enumerate(node.args) if arg in holders]
            if len(places) > 1:
                break
            node, target = node.args[places[0]], _undone(node, places[0], target, bounds)
    return None


def _as_line(root: Node, holders: set[Node]) -> tuple[Node, Node] | None:
    """The slope and the intercept, if the node is affine in the variable."""
    lines: dict[Node, tuple[Node, Node]] = {}
    for node in postorder([root], lambda node: node.args if node in holders else ()):
        if node not in holders:
            lines[node] = constant(0.0), node
        elif node.op == "variable":
            lines[node] = constant(1.0), constant(0.0)
        elif node.op == "sum":
            slopes, intercepts = zip(*(lines[arg] for arg in node.args), strict=True)
            lines[node] = build("sum", slopes, node.data), build("sum", intercepts, node.data)
        elif node.op in ("product", "quotient"):
            is_turned = node.op == "product" and node.args[1] in holders
            inner, other = node.args[::-1] if is_turned else node.args
            if other in holders:
                return None
            slope, intercept = lines[inner]
            lines[node] = build(node.op, [slope, other]), build(node.op, [intercept, other])
        else:
            return None
    return lines[root]


def _undone(node: Node, place: int, target: Node, bounds: Bounds) -> Node:
    """What one argument must be, for the node to equal the target."""
    others = [arg for i, arg in enumerate(node.args) if i != place]
    match node.op:
        case "sum":
            weights = [1.0, *(-weight for i, weight in enumerate(node.data) if i != place)]
            return _over(build("sum", [target, *others], weights), constant(node.data[place]))
        case "product":
            return _divided(target, others[0], bounds)
        case "quotient" if place == 0:
            return build("product", [target, others[0]])
        case "quotient":
            return _over(_nonzero(others[0], bounds), target)
        case "log10":
            return _finite(build("power", [constant(10.0), target]))
        case "sqrt":
            return _root(node.args[0], 0.5, target, bounds)
        case "power" if place == 0 and others[0].op == "constant":
            return _root(node.args[0], others[0].data, target, bounds)
        case "power" if others[0].op == "constant" and others[0].data > 0:
            return _over(build("log", [target]), constant(math.log(others[0].data)))
        case name if name in INVERSES:
            return _finite(build(INVERSES[name], [target]))
    raise UnrecognisedError


def _root(base: Node, exponent: float, target: Node, bounds: Bounds) -> Node:
    """A whole power would also take a negative target, so then the bounds must rule that out."""
    if exponent == -1:
        return _over(constant(1.0), target)
    for node, must_have_sign in ((base, exponent % 1 == 0), (target, 1 / exponent % 1 == 0)):
        algebra = Algebra(bounds)
        if must_have_sign and algebra.sign(algebra.node(algebra.read([node])[0])) <= 0:
            raise UnrecognisedError
    return _finite(build("power", [target, constant(1 / exponent)]))


def _divided(product: Node, factor: Node, bounds: Bounds) -> Node:
    """The other factor. This one may reach zero at the edge of its range if the product cannot."""
    with suppress(UnrecognisedError):
        return _over(product, _nonzero(factor, bounds))
    algebra = Algebra(bounds)
    if not all(map(algebra.sign, algebra.monomial(algebra.node(algebra.read([factor])[0])).powers)):
        raise UnrecognisedError
    return _over(_nonzero(product, bounds), factor)


def _nonzero(node: Node, bounds: Bounds) -> Node:
    """Where a factor is zero, the equality says nothing of the variable."""
    algebra = Algebra(bounds)
    for base, power in algebra.monomial(algebra.node(algebra.read([node])[0])).powers.items():
        low, high = algebra.range(base)
        if power > 0 and low <= 0 <= high:
            raise UnrecognisedError
    return node


def _over(numerator: Node, denominator: Node) -> Node:
    if denominator.op == "constant" and not denominator.data:
        raise UnrecognisedError
    return _finite(build("quotient", [numerator, denominator]))


def _finite(node: Node) -> Node:
    if node.op == "constant" and not math.isfinite(node.data):
        raise UnrecognisedError
    return node
