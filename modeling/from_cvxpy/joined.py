"""The constraints that cvxpy's rules do not find convex, as graphs, joined to the set of the others."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from cvxpy.constraints import NonNeg

from iarqp_con.arrays import Array
from iarqp_con.convex_set import ConvexSet, Multipliers
from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.forms import flatten
from iarqp_con.modeling.expressions.graph import is_kinked
from iarqp_con.modeling.expressions.model import Goal, GraphModel
from iarqp_con.modeling.expressions.sides import Inequality, Side
from iarqp_con.modeling.from_cvxpy.constraints import CvxpySet, Member, why_not_dcp
from iarqp_con.modeling.from_cvxpy.smooth.objective import UnreadableError, graphs_of
from iarqp_con.modeling.from_cvxpy.terms import is_misread
from iarqp_con.modeling.from_cvxpy.tree import EQUALITIES, RELATIONS, Pieces, as_array, parameter_values
from iarqp_con.modeling.from_cvxpy.variables import Layout


def needs_proof(member: Member) -> bool:
    return isinstance(member.constraint, RELATIONS) and not member.constraint.is_dcp()


def is_equality(member: Member) -> bool:
    return isinstance(member.constraint, EQUALITIES)


class Entry(NamedTuple):
    """Of a constraint, in C order."""

    member: Member
    place: int

    @property
    def name(self) -> str:
        shape, name = self.member.constraint.shape, self.member.name()
        if math.prod(shape) == 1:
            return name
        return f"entry {[int(i) for i in np.unravel_index(self.place, shape)]} of {name}"


@dataclass(frozen=True)
class Language:
    pieces: Pieces
    layout: Layout
    assume_convex: bool

    def describe(self, owner: Any) -> str:
        return owner.name if isinstance(owner, Entry) else "The objective"

    def variable_name(self, column: int) -> str:
        variable = self.layout.owner(column)
        return variable.name() if variable.size == 1 else f"an entry of {variable.name()}"

    def check_unproved(self, side: Side) -> None:
        entry, is_smooth = side.inequality.owner, not is_kinked(side.inequality.body)
        if not (self.assume_convex and is_smooth):
            raise ModelError(
                f"{entry.name} cannot be proved convex, from its form or from the signs of its variables"
                f"{why_not_dcp(self.pieces, entry.member.constraint)}. Only the objective may be nonconvex. "
                "If the constraint is convex, give its variables the bounds that make it so"
                f"{', or pass assume_convex=True' if is_smooth else ''}. If not, penalise it instead, or for "
                "a geometric program pass gp=True to problem.solve."
            )


class JoinedSet(NamedTuple):
    """The set for the parameters' present values: what cvxpy compiled, with any graphs joined to it."""

    base: CvxpySet
    graphs: GraphModel | None = None
    members: Mapping[int, Member] = {}
    """Those that were read as graphs, by the id of the constraint."""
    has_goal: bool = False
    """Whether the objective is a graph too."""
    has_cost: bool = True
    """Whether cvxpy's epigraph of the nonsmooth terms is in the base."""

    @property
    def set(self) -> ConvexSet:
        return (self.graphs or self.base).set

    def point(self, x: Array) -> Array:
        return x[: self.set.n] if self.graphs is None else self.graphs.point(x)

    def store_duals(
        self, constraints: Sequence[Any], z: Array, parts: Sequence[Multipliers], is_ray: bool = False
    ) -> None:
        splits = [(part, {}) if self.graphs is None else self.graphs.split(z, part, is_ray) for part in parts]
        self.base.store_duals(constraints, self.point(z), [base for base, _ in splits])
        values = {key: np.zeros(member.constraint.shape) for key, member in self.members.items()}
        for _, totals in splits:
            for inequality, multiplier in totals.items():
                member, place = inequality.owner
                values[member.constraint.id].flat[place] += _orientation(member.constraint) * multiplier
        for constraint in constraints if parts else ():
            if constraint.id in values:
                constraint.save_dual_value(values[constraint.id] + 0.0)

    def is_left_to_cvxpy(self, constraint: Any) -> bool:
        """The graphs evaluate their own constraints, and the rows that hold a defined variable."""
        if self.graphs is not None and self.graphs.defined and isinstance(constraint, RELATIONS):
            return constraint.id not in self.members and not constraint.expr.is_affine()
        return constraint.id not in self.members


def _orientation(constraint: Any) -> float:
    """1 if the body is the left side, less any right side that varies; -1 if it is the right side."""
    is_turned = len(constraint.args) == 2 and constraint.args[0].is_constant()
    return -1.0 if is_turned or isinstance(constraint, NonNeg) else 1.0


def read_member(pieces: Pieces, layout: Layout, member: Member) -> list[Inequality]:
    """A constant side becomes the limit, so that it may be infinite."""
    constraint, parameters = member.constraint, parameter_values(pieces.parameters([member.constraint]))
    if any(side.is_complex() for side in constraint.args):
        raise UnreadableError("its sides are complex")
    body, *others = constraint.args if _orientation(constraint) > 0 else constraint.args[::-1]
    limits: Any = 0.0
    if others and others[0].is_constant():
        limits = pieces.evaluate(others[0], parameters)
    elif others:
        body = body - others[0]
    limits = np.broadcast_to(as_array(limits), constraint.shape)
    roots = graphs_of(pieces, layout, body, parameters)
    places = np.broadcast_to(np.arange(body.size).reshape(body.shape), constraint.shape)
    inequalities = []
    for place, (source, limit) in enumerate(zip(places.flat, map(float, limits.flat), strict=True)):
        lower, upper = (-math.inf, limit) if _orientation(constraint) > 0 else (limit, math.inf)
        lower, upper = (limit, limit) if is_equality(member) else (lower, upper)
        if not (lower < math.inf and upper > -math.inf):
            raise ModelError(f"{member.name()} has the limit {limit}, which nothing meets. Mend that value.")
        root = roots[source]
        inequalities.append(Inequality(Entry(member, place), root, flatten(root), lower, upper))
    return inequalities


def read_unproved(pieces: Pieces, layout: Layout, members: Sequence[Member]) -> list[Inequality]:
    inequalities = []
    for member in members:
        try:
            inequalities += read_member(pieces, layout, member)
        except UnreadableError as error:
            raise ModelError(
                f"{member.name()} is not a convex (DCP) constraint{why_not_dcp(pieces, member.constraint)}. "
                f"No other proof is tried, because {error}. Write it as convex <= concave or "
                "affine == affine, or move it into the objective as a penalty."
            ) from None
    return inequalities


def read_curved(pieces: Pieces, layout: Layout, members: Sequence[Member]) -> list[Inequality]:
    """The DCP inequalities that are not affine, as far as graphs can say the same."""
    inequalities = []
    for member in members:
        constraint = member.constraint
        is_curved = isinstance(constraint, RELATIONS) and not constraint.expr.is_affine()
        if is_curved and not any(map(is_misread, pieces.nodes(constraint.args))):
            with suppress(UnreadableError):
                inequalities += read_member(pieces, layout, member)
    return inequalities


def read_goal(pieces: Pieces, layout: Layout, expression: Any, sign: float) -> Goal | None:
    parameters = parameter_values(pieces.parameters([expression]))
    with suppress(UnreadableError):
        return Goal(None, graphs_of(pieces, layout, expression, parameters)[0], sign)
    return None
