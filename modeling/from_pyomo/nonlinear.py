"""The nonlinear sides of a model's constraints, sorted into blocks of the set; and their multipliers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Curved, Multipliers, Quadratics
from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.atoms import Sum
from iarqp_con.modeling.expressions.forms import affine_map
from iarqp_con.modeling.expressions.graph import describe, shown
from iarqp_con.modeling.expressions.to_casadi import AssumedConvex, Expressions
from iarqp_con.modeling.expressions.to_cvxpy import Writer
from iarqp_con.modeling.from_cvxpy.constraints import TRANSLATING, CvxpySet, translate_constraints
from iarqp_con.modeling.from_pyomo.constraints import Ball, Cone, Reading, Side
from iarqp_con.modeling.intersection import chained, intersection, shares
from iarqp_con.modeling.linear_set import LazyLabels

SEPARATE = 20
"""More constraints of one shape than this are stacked into one block, which messages name as a whole."""


class Member(NamedTuple):
    """One side of a nonlinear constraint."""

    constraint: Any
    reading: Reading
    side: Side


@dataclass(frozen=True)
class Nonlinear:
    """What the members add to a polyhedron. Blocks that came from cvxpy are first, then the rest in order."""

    proved: CvxpySet | None
    proved_groups: list[list[Member]]
    curved: tuple[Curved, ...]
    curved_members: list[Member]
    cones: tuple[Cones, ...]
    cone_groups: list[list[Member]]

    def added_to(self, polyhedron: ConvexSet) -> ConvexSet:
        base = polyhedron if self.proved is None else intersection(polyhedron, self.proved.set)
        curved = LazyLabels(len(self.curved_members), lambda i: self.curved_members[i].constraint.name)
        cones = LazyLabels(len(self.cones), lambda i: _group_name(self.cone_groups[i]))
        labels = replace(
            base.labels, curved=chained(base.labels.curved, curved), cones=chained(base.labels.cones, cones)
        )
        return replace(base, curved=base.curved + self.curved, cones=base.cones + self.cones, labels=labels)

    def split(
        self, polyhedron: ConvexSet, x: Array, multipliers: Multipliers
    ) -> tuple[Multipliers, list[tuple[Member, float]]]:
        """The polyhedron's multipliers, and that of each side as the user wrote it."""
        curved_start = len(multipliers.curved) - len(self.curved_members)
        cone_start = len(multipliers.cones) - len(self.cones)
        sides = [
            (member, y * member.side.shape.factor if isinstance(member.side.shape, Ball) else y)
            for member, y in zip(self.curved_members, multipliers.curved[curved_start:], strict=True)
        ]
        for block, group, y in zip(self.cones, self.cone_groups, multipliers.cones[cone_start:], strict=True):
            sides += _cone_multipliers(block, group, x, y)
        if self.proved is None:
            return multipliers, sides
        before = replace(
            multipliers, curved=multipliers.curved[:curved_start], cones=multipliers.cones[:cone_start]
        )
        linear, rest = shares(polyhedron, self.proved.set, before)
        for group, duals in zip(self.proved_groups, self.proved.duals(x, rest), strict=True):
            sides += zip(group, np.ravel(duals), strict=True)
        return linear, sides


def sort_members(members: list[Member], columns: dict[int, int], n: int, assume_convex: bool) -> Nonlinear:
    """Proves what can be proved, and refuses the rest unless it may be assumed."""
    shapes: dict[type, list[Any]] = defaultdict(list)
    for member in members:
        shapes[type(member.side.shape)].append(member)
    proved, proved_groups, unproved = _prove(shapes[Sum], columns, n)
    assumed = [member for member in unproved + shapes[type(None)] if not member.side.is_redundant]
    for member in assumed:
        _check_assumption(member, assume_convex)

    width = n if proved is None else proved.set.size
    curved: list[Curved] = [_quadratics(shapes[Ball], columns, width)] if shapes[Ball] else []
    if assumed:
        bodies = Expressions([member.reading.graph for member in assumed], columns, n)
        signs, limits = np.array([(member.side.sign, member.side.limit) for member in assumed]).T
        curved.append(AssumedConvex(bodies, signs, limits))
    cone_groups = list(_grouped(shapes[Cone], [len(member.side.shape.entries) for member in shapes[Cone]]))
    cones = tuple(_cones(group, columns, width) for group in cone_groups)
    return Nonlinear(proved, proved_groups, tuple(curved), shapes[Ball] + assumed, cones, cone_groups)


def _grouped(members: list[Member], keys: Sequence[object]) -> Iterator[list[Any]]:
    groups = defaultdict(list)
    for member, key in zip(members, keys, strict=True):
        groups[key].append(member)
    for group in groups.values():
        yield from [group] if len(group) > SEPARATE else ([member] for member in group)


def _group_name(group: list[Member]) -> str:
    name = group[0].constraint.name
    return name if len(group) == 1 else f"{name} and the {len(group) - 1:,} constraints like it"


def _prove(
    members: list[Any], columns: dict[int, int], n: int
) -> tuple[CvxpySet | None, list[list[Member]], list[Member]]:
    """The set of the members that cvxpy proves convex, those members in its order, and the others."""
    constraints, groups, unproved = [], [], []
    with TRANSLATING:
        writer = Writer(columns, n)
        for group in _grouped(members, [member.side.shape.signature for member in members]):
            expression = writer.vector([member.side.shape for member in group])
            if expression.is_convex():
                constraints.append((expression <= 0).set_label(_group_name(group)))
                groups.append(group)
            else:
                unproved += group
    return translate_constraints(constraints, writer.x) if constraints else None, groups, unproved


def _check_assumption(member: Member, assume_convex: bool) -> None:
    constraint, reading, side = member
    limit = f"{'<=' if side.sign > 0 else '>='} {side.limit:g}"
    opening = f"{describe(constraint)} ({shown(constraint.body)} {limit}) cannot be proved convex"
    if any(node.op == "abs" for node in reading.graph.nodes):
        raise ModelError(
            f"{opening}, and abs is not smooth. Replace abs(e) by a variable t with -t <= e, e <= t."
        )
    if not assume_convex:
        raise ModelError(
            f"{opening}. Only the objective may be nonconvex. If the constraint is convex, give its "
            "variables the bounds that make it so, or pass assume_convex=True. If not, penalise it instead."
        )


def _quadratics(members: list[Any], columns: dict[int, int], width: int) -> Quadratics:
    balls = [member.side.shape for member in members]
    factor, offset = affine_map([form for ball in balls for form in ball.squares], columns, width)
    linear, constant = affine_map([ball.affine for ball in balls], columns, width)
    group = np.repeat(np.arange(len(balls)), [len(ball.squares) for ball in balls])
    return Quadratics(factor, offset, group, linear, -constant)


def _cones(group: list[Any], columns: dict[int, int], width: int) -> Cones:
    forms = [form for member in group for form in (member.side.shape.height, *member.side.shape.entries)]
    return Cones(ConeKind.SECOND_ORDER, len(forms) // len(group), *affine_map(forms, columns, width))


def _cone_multipliers(block: Cones, group: list[Any], x: Array, y: Array) -> Iterator[tuple[Member, float]]:
    """On the cone, the gradient of ‖u‖² - t² is 2 t times that of ‖u‖ - t. The apex has no multiplier."""
    heights = block.matrix[:: block.size, : len(x)] @ x + block.offset[:: block.size]
    for member, height, multiplier in zip(group, heights, y[:: block.size], strict=True):
        if not member.side.shape.is_squared:
            yield member, multiplier
        elif height > 0:
            yield member, multiplier / (2 * height)
