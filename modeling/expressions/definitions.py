"""Variables that equalities define, as z does in z + x y = 0, and the order in which they are put in."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from iarqp_con.modeling.expressions.algebra import UnrecognisedError
from iarqp_con.modeling.expressions.forms import Form, as_node, flatten
from iarqp_con.modeling.expressions.graph import Node, keys_in, substitute
from iarqp_con.modeling.expressions.isolation import Bounds, isolated
from iarqp_con.modeling.expressions.sides import Inequality, Proof, Side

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
        for key, equality, value in reversed(_peeled(equalities, rank, bounds)):
            if equality.form.terms or not self.values.keys().isdisjoint(equality.form.linear):
                self.values[key], self.equalities[key] = self.put_in(value), equality

    def put_in(self, root: Node) -> Node:
        return substitute(root, self.values, self._twins) if self.values else root

    def applied(self, inequality: Inequality) -> Inequality:
        """The same object, if it holds no defined variable."""
        body = self.put_in(inequality.body)
        if body is inequality.body:
            return inequality
        return Inequality(inequality.owner, body, flatten(body), inequality.lower, inequality.upper)


def _peeled(
    equalities: Sequence[Inequality], rank: Rank, bounds: Bounds | None
) -> list[tuple[int, Inequality, Node]]:
    """Equalities, each solved for a variable that is in none of the later ones."""
    inner = [dict.fromkeys(keys_in(*equality.form.terms)) for equality in equalities]
    holders: dict[int, set[int]] = defaultdict(set)
    for index, equality in enumerate(equalities):
        for key in (*equality.form.linear, *inner[index]):
            holders[key].add(index)
    order = {key: place for place, key in enumerate(holders)}
    waiting: list[tuple[float, bool, bool, int, int]] = []

    def offer(key: int) -> None:
        if len(holders[key]) == 1 and (cost := rank(key)) is not None:
            (index,) = holders[key]
            heapq.heappush(waiting, (cost, key in inner[index], not inner[index], order[key], key))

    def solved(key: int, index: int) -> Node | None:
        form, level = equalities[index].form, equalities[index].upper
        if key in inner[index]:
            return None if bounds is None else isolated(key, as_node(form), level, bounds)
        others = {other: entry for other, entry in form.linear.items() if other != key}
        return as_node(Form(form.constant - level, others, form.terms).scaled(-1 / form.linear[key]))

    for key in order:
        offer(key)
    peeled = []
    while waiting:
        for index in list(holders[key := heapq.heappop(waiting)[-1]]):
            if (value := solved(key, index)) is not None:
                peeled.append((key, equalities[index], value))
                for other in {**equalities[index].form.linear, **inner[index]}:
                    holders[other].remove(index)
                    offer(other)
    return peeled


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
