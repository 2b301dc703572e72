"""Variables that equalities define, as z does in z + x y = 0, and the order in which they are put in."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from iarqp_con.modeling.expressions.algebra import UnrecognisedError
from iarqp_con.modeling.expressions.forms import Form, added, as_node, flatten
from iarqp_con.modeling.expressions.graph import Node, keys_in, operations, substitute
from iarqp_con.modeling.expressions.isolation import Bounds, isolated
from iarqp_con.modeling.expressions.sides import Inequality, Proof, Side

FILL, LEAST_FILL = 10, 10_000
"""Elimination adds at most the first many terms for each that the equalities have, plus the second."""
SINGULAR = 1e-13
"""A coefficient that elimination leaves below this share of what it was is only rounding."""

Rank = Callable[[int], float | None]
"""For the key of a variable, how much speaks against defining it. None forbids it."""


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
        self._room = LEAST_FILL + FILL * sum(map(len, self._holders.values()))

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
        self._room -= (len(holders) - 1) * (len(self._keys(pivot)) + len(self.forms[pivot].terms))
        if self._room < 0:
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
    linear = {k: v for k, v in rest.linear.items() if abs(v) > SINGULAR * abs(form.linear.get(k, 0.0))}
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
