"""Inequalities on graphs, from any language, as blocks of a set; and their multipliers."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Curved, Multipliers, Quadratics
from iarqp_con.modeling.expressions.atoms import Sum
from iarqp_con.modeling.expressions.forms import affine_map
from iarqp_con.modeling.expressions.graph import Columns
from iarqp_con.modeling.expressions.sides import Ball, Cone, Inequality, Side
from iarqp_con.modeling.expressions.to_casadi import AssumedConvex, Expressions
from iarqp_con.modeling.expressions.to_cvxpy import Writer
from iarqp_con.modeling.from_cvxpy.constraints import TRANSLATING, CvxpySet, translate_constraints
from iarqp_con.modeling.intersection import chained, intersection, shares
from iarqp_con.modeling.linear_set import LazyLabels

SEPARATE = 20
"""More constraints of one shape than this are stacked into one block, which messages name as a whole."""


@dataclass(frozen=True)
class Nonlinear:
    """What the sides add to a polyhedron. Blocks that came from cvxpy are first, then the rest in order."""

    proved: CvxpySet | None
    proved_groups: list[list[Side]]
    curved: tuple[Curved, ...]
    curved_sides: list[Side]
    cones: tuple[Cones, ...]
    cone_groups: list[list[Side]]

    def added_to(self, polyhedron: ConvexSet) -> ConvexSet:
        base = polyhedron if self.proved is None else intersection(polyhedron, self.proved.set)
        curved = LazyLabels(len(self.curved_sides), lambda i: self.curved_sides[i].inequality.owner.name)
        cones = LazyLabels(len(self.cones), lambda i: _group_name(self.cone_groups[i]))
        labels = replace(
            base.labels, curved=chained(base.labels.curved, curved), cones=chained(base.labels.cones, cones)
        )
        return replace(base, curved=base.curved + self.curved, cones=base.cones + self.cones, labels=labels)

    def split(
        self, polyhedron: ConvexSet, x: Array, multipliers: Multipliers
    ) -> tuple[Multipliers, list[tuple[Side, float]]]:
        """The polyhedron's multipliers, and that of each side as the user wrote it."""
        curved_start = len(multipliers.curved) - len(self.curved_sides)
        cone_start = len(multipliers.cones) - len(self.cones)
        pairs = [
            (side, y * side.shape.factor if isinstance(side.shape, Ball) else y)
            for side, y in zip(self.curved_sides, multipliers.curved[curved_start:], strict=True)
        ]
        for block, group, y in zip(self.cones, self.cone_groups, multipliers.cones[cone_start:], strict=True):
            pairs += _cone_multipliers(block, group, x, y)
        if self.proved is None:
            return multipliers, pairs
        before = replace(
            multipliers, curved=multipliers.curved[:curved_start], cones=multipliers.cones[:cone_start]
        )
        linear, rest = shares(polyhedron, self.proved.set, before)
        for group, duals in zip(self.proved_groups, self.proved.duals(x, rest), strict=True):
            pairs += zip(group, np.ravel(duals), strict=True)
        return linear, pairs


def sides_of(inequalities: Iterable[Inequality], columns: Columns, polyhedron: ConvexSet) -> list[Side]:
    """The sides of the inequalities, given the signs that the polyhedron's bounds imply."""
    bounds = list(zip(polyhedron.lower.tolist(), polyhedron.upper.tolist(), strict=True))
    return [side for one in inequalities for side in one.sides(lambda key: bounds[columns[key]])]


def sort_sides(
    sides: list[Side], columns: Columns, n: int, check_unproved: Callable[[Side], None]
) -> Nonlinear:
    """Proves what can be proved. The rest is assumed convex, unless ``check_unproved`` raises."""
    shapes: dict[type, list[Side]] = defaultdict(list)
    for side in sides:
        shapes[type(side.shape)].append(side)
    proved, proved_groups, unproved = _prove(shapes[Sum], columns, n)
    assumed = [side for side in unproved + shapes[type(None)] if not side.is_redundant]
    for side in assumed:
        check_unproved(side)

    width = n if proved is None else proved.set.size
    curved: list[Curved] = [_quadratics(shapes[Ball], columns, width)] if shapes[Ball] else []
    if assumed:
        bodies = Expressions([side.inequality.body for side in assumed], columns, n)
        signs, limits = np.array([(side.sign, side.limit) for side in assumed]).T
        curved.append(AssumedConvex(bodies, signs, limits))
    cone_groups = list(_grouped(shapes[Cone], [len(side.shape.entries) for side in shapes[Cone]]))
    cones = tuple(_cones(group, columns, width) for group in cone_groups)
    return Nonlinear(proved, proved_groups, tuple(curved), shapes[Ball] + assumed, cones, cone_groups)


def _grouped(sides: list[Side], keys: Sequence[object]) -> Iterator[list[Side]]:
    groups = defaultdict(list)
    for side, key in zip(sides, keys, strict=True):
        groups[key].append(side)
    for group in groups.values():
        yield from [group] if len(group) > SEPARATE else ([side] for side in group)


def _group_name(group: list[Side]) -> str:
    name = group[0].inequality.owner.name
    return name if len(group) == 1 else f"{name} and the {len(group) - 1:,} constraints like it"


def _prove(
    sides: list[Side], columns: Columns, n: int
) -> tuple[CvxpySet | None, list[list[Side]], list[Side]]:
    """The set of the sides that cvxpy proves convex, those sides in its order, and the others."""
    constraints, groups, unproved = [], [], []
    with TRANSLATING:
        writer = Writer(columns, n)
        for group in _grouped(sides, [side.shape.signature for side in sides]):
            expression = writer.vector([side.shape for side in group])
            if expression.is_convex():
                constraints.append((expression <= 0).set_label(_group_name(group)))
                groups.append(group)
            else:
                unproved += group
    return translate_constraints(constraints, writer.x) if constraints else None, groups, unproved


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
