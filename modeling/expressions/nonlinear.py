"""Inequalities on graphs, from any language, as blocks of a set; and their multipliers."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, row_norms
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Curved, Multipliers, Quadratics
from iarqp_con.modeling.expressions.atoms import Sum
from iarqp_con.modeling.expressions.forms import affine_map
from iarqp_con.modeling.expressions.graph import Columns, evaluate
from iarqp_con.modeling.expressions.intervals import Interval, implied_bounds
from iarqp_con.modeling.expressions.sides import Ball, Cone, Inequality, Side
from iarqp_con.modeling.intersection import chained, intersection, shares
from iarqp_con.modeling.linear_set import LazyLabels

SEPARATE = 20
"""More constraints of one shape than this are stacked into one block, which messages name as a whole."""


@dataclass(frozen=True)
class Nonlinear:
    """What the sides add to a set. Blocks that came from cvxpy are first, then the rest in order."""

    set: ConvexSet | None
    columns: Columns
    proved: Any
    proved_groups: list[list[Side]]
    curved_sides: list[Side]
    cone_groups: list[list[Side]]

    def added_to(self, base: ConvexSet) -> ConvexSet:
        return base if self.set is None else intersection(base, self.set)

    def split(
        self, base: ConvexSet, x: Array, multipliers: Multipliers, is_ray: bool = False
    ) -> tuple[Multipliers, list[tuple[Side, float]]]:
        """The base's multipliers, and that of each side as the user wrote it.

        A ray belongs to no point, so it keeps the weights of the sides as they were proved.
        """
        if self.set is None:
            return multipliers, []
        linear, own = shares(base, self.set, multipliers)
        curved_start = len(own.curved) - len(self.curved_sides)
        cone_start = len(own.cones) - len(self.cone_groups)
        pairs = [
            (side, y * side.shape.factor if isinstance(side.shape, Ball) and not is_ray else y)
            for side, y in zip(self.curved_sides, own.curved[curved_start:], strict=True)
        ]
        for block, group, y in zip(
            self.set.cones[cone_start:], self.cone_groups, own.cones[cone_start:], strict=True
        ):
            pairs += (
                zip(group, y[:: block.size], strict=True) if is_ray else _cone_multipliers(block, group, x, y)
            )
        if self.proved is not None:
            before = replace(own, curved=own.curved[:curved_start], cones=own.cones[:cone_start])
            for group, duals in zip(self.proved_groups, self.proved.duals(x, before), strict=False):
                pairs += zip(group, np.ravel(duals), strict=True)
        pairs = [pair for pair in pairs if pair[0].sign]
        return linear, pairs if is_ray else _as_written(pairs, self.columns, x[: base.n])


def _as_written(pairs: list[tuple[Side, float]], columns: Columns, x: Array) -> list[tuple[Side, float]]:
    """On the boundary, the gradient of another spelling is a multiple of the side's own."""
    spelled = [(side, side.spelling) for side, y in pairs if side.spelling is not None and y != 0]
    if not spelled:
        return pairs
    from iarqp_con.modeling.expressions.to_casadi import jacobian_at

    roots = [*(spelling for _, spelling in spelled), *(side.inequality.body for side, _ in spelled)]
    with np.errstate(all="ignore"):
        lengths = row_norms(jacobian_at(roots, columns, x)).reshape(2, -1)
        ratios = np.where(np.isfinite(lengths[0] / lengths[1]), lengths[0] / lengths[1], np.nan)
    factors = {side: ratio for (side, _), ratio in zip(spelled, ratios.tolist(), strict=True)}
    return [(side, y * factors.get(side, 1.0)) for side, y in pairs]


def bounds_of(columns: Columns, base: ConvexSet) -> Callable[[int], Interval]:
    """For the key of a variable, the bounds that the set states, or that its rows imply."""

    @cache
    def implied() -> list[Interval]:
        return list(zip(*(ends.tolist() for ends in implied_bounds(base)), strict=True))

    return lambda key: implied()[columns[key]]


def sides_of(inequalities: Iterable[Inequality], columns: Columns, base: ConvexSet) -> list[Side]:
    """The sides of the inequalities, given the signs that the base set implies."""
    bounds = bounds_of(columns, base)
    return [side for inequality in inequalities for side in inequality.sides(bounds)]


def sort_sides(
    sides: list[Side],
    columns: Columns,
    n: int,
    check_unproved: Callable[[Side], None],
    cost: Sum | None = None,
) -> Nonlinear:
    """An unproved side is assumed convex, unless ``check_unproved`` raises. ``cost`` is an epigraph's."""
    if not sides and cost is None:
        return Nonlinear(None, columns, None, [], [], [])
    shapes: dict[type, list[Side]] = defaultdict(list)
    for side in sides:
        shapes[type(side.shape)].append(side)
    for side in shapes[type(None)]:
        check_unproved(side)
    proved, proved_groups, assumed = _compiled(shapes[Sum], columns, n, cost)
    for side in assumed:
        check_unproved(side)
    assumed += shapes[type(None)]

    start = ConvexSet.box(np.full(n, -np.inf), np.full(n, np.inf)) if proved is None else proved.set
    curved: list[Curved] = [_quadratics(shapes[Ball], columns, start.size)] if shapes[Ball] else []
    if assumed:
        from iarqp_con.modeling.expressions.to_casadi import AssumedConvex, Expressions

        bodies = Expressions([side.inequality.body for side in assumed], columns, n)
        signs, limits = np.array([(side.sign, side.limit) for side in assumed]).T
        curved.append(AssumedConvex(bodies, signs, limits))
    curved_sides = shapes[Ball] + assumed
    groups = list(_grouped(shapes[Cone], [len(side.shape.entries) for side in shapes[Cone]]))
    labels = replace(
        start.labels,
        curved=chained(
            start.labels.curved, LazyLabels(len(curved_sides), lambda i: _name([curved_sides[i]]))
        ),
        cones=chained(start.labels.cones, LazyLabels(len(groups), lambda i: _name(groups[i]))),
    )
    cones = start.cones + tuple(_cones(group, columns, start.size) for group in groups)
    own = replace(start, curved=start.curved + tuple(curved), cones=cones, labels=labels)
    return Nonlinear(own, columns, proved, proved_groups, curved_sides, groups)


def sides_as_written(inequalities: Sequence[Inequality], columns: Columns, x: Array) -> tuple[Array, Array]:
    """Each limit as left ≤ right, with the positive terms on the left. Where there is 0 / 0, both are 0."""
    point = x.tolist()
    nodes = [node for one in inequalities for node in (one.body, *one.form.terms)]
    values = dict(zip(nodes, evaluate(nodes, lambda key: point[columns[key]]), strict=True))
    pairs = []
    for one in inequalities:
        if (value := values[one.body]) is None:
            pairs += [(0.0, 0.0)] * (math.isfinite(one.lower) + math.isfinite(one.upper))
            continue
        terms = [weight * point[columns[key]] for key, weight in one.form.linear.items()]
        terms += [weight * (values[node] or 0.0) for node, weight in one.form.terms.items()]
        shift = -sum(term for term in terms if -math.inf < term < 0)
        pairs += [(one.lower + shift, value + shift)] if math.isfinite(one.lower) else []
        pairs += [(value + shift, one.upper + shift)] if math.isfinite(one.upper) else []
    left, right = np.reshape(pairs, (-1, 2)).T
    return left, right


def _grouped(sides: list[Side], keys: Sequence[object]) -> Iterator[list[Side]]:
    groups = defaultdict(list)
    for side, key in zip(sides, keys, strict=True):
        groups[key].append(side)
    for group in groups.values():
        yield from [group] if len(group) > SEPARATE else ([side] for side in group)


def _name(group: list[Side]) -> str:
    name = group[0].inequality.owner.name
    return name if len(group) == 1 else f"{name} and the {len(group) - 1:,} constraints like it"


def _compiled(
    sides: list[Side], columns: Columns, n: int, cost: Sum | None
) -> tuple[Any, list[list[Side]], list[Side]]:
    """The set of the sides that cvxpy's rules find convex too, those sides in its order, and the others."""
    if not sides and cost is None:
        return None, [], []
    from iarqp_con.modeling.expressions.to_cvxpy import Writer
    from iarqp_con.modeling.from_cvxpy.constraints import TRANSLATING, translate_lifted

    constraints, groups, doubted = [], [], []
    with TRANSLATING:
        writer = Writer(columns, n)
        objective = None if cost is None else writer.vector([cost])[0]
        links = [link.set_label("the objective") for link in writer.links]
        for group in _grouped(sides, [(side.is_equality, side.shape.signature) for side in sides]):
            writer.links = []
            expression = writer.vector([side.shape for side in group])
            new = [expression == 0 if group[0].is_equality else expression <= 0, *writer.links]
            if all(constraint.set_label(_name(group)).is_dcp() for constraint in new):
                constraints.append(new[0])
                links += new[1:]
                groups.append(group)
            else:
                doubted += group
    if not constraints and cost is None:
        return None, groups, doubted
    return translate_lifted(constraints + links, writer.x, objective), groups, doubted


def _quadratics(sides: list[Side], columns: Columns, width: int) -> Quadratics:
    balls = [side.shape for side in sides]
    factor, offset = affine_map([form for ball in balls for form in ball.squares], columns, width)
    linear, constant = affine_map([ball.affine for ball in balls], columns, width)
    group = np.repeat(np.arange(len(balls)), [len(ball.squares) for ball in balls])
    return Quadratics(factor, offset, group, linear, -constant)


def _cones(group: list[Side], columns: Columns, width: int) -> Cones:
    forms = [form for side in group for form in (side.shape.height, *side.shape.entries)]
    return Cones(ConeKind.SECOND_ORDER, len(forms) // len(group), *affine_map(forms, columns, width))


def _cone_multipliers(block: Cones, group: list[Side], x: Array, y: Array) -> Iterator[tuple[Side, float]]:
    """On the cone, the gradient of ‖u‖² - t² is 2 t times that of ‖u‖ - t. The apex has no multiplier."""
    heights = block.matrix[:: block.size, : len(x)] @ x + block.offset[:: block.size]
    for side, height, multiplier in zip(group, heights, y[:: block.size], strict=True):
        if not side.shape.is_squared:
            yield side, multiplier
        elif height > 0:
            yield side, multiplier / (2 * height)
