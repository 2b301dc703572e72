"""The constraints that cvxpy's rules do not find convex, as graphs, joined to the set of the others."""

import math
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from cvxpy.constraints import Equality, NonNeg, Zero
from cvxpy.constraints import Inequality as AtMost

from iarqp_con.arrays import Array, dense
from iarqp_con.convex_set import Multipliers
from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.forms import flatten
from iarqp_con.modeling.expressions.graph import is_kinked
from iarqp_con.modeling.expressions.model import Goal, GraphModel
from iarqp_con.modeling.expressions.sides import Inequality, Side
from iarqp_con.modeling.from_cvxpy.constraints import (
    TRANSLATING,
    CvxpySet,
    Member,
    SetTranslator,
    constraint_list,
    layout_of,
    parameter_values,
    user_members,
    variable_list,
    why_not_dcp,
)
from iarqp_con.modeling.from_cvxpy.smooth.objective import UnreadableError, graphs_of
from iarqp_con.modeling.from_cvxpy.terms import is_misread
from iarqp_con.modeling.from_cvxpy.tree import Pieces
from iarqp_con.modeling.from_cvxpy.variables import Layout

RELATIONS = AtMost, NonNeg, Equality, Zero


def needs_proof(member: Member) -> bool:
    return isinstance(member.constraint, RELATIONS) and not member.constraint.is_dcp()


def is_equality(member: Member) -> bool:
    return isinstance(member.constraint, Equality | Zero)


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
class _Language:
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


class JoinedSet:
    """As a ``CvxpySet``, for the present values of the parameters. ``members`` are those read as graphs."""

    def __init__(
        self,
        pieces: Pieces,
        layout: Layout,
        base: CvxpySet,
        inequalities: list[Inequality],
        goal: Goal | None,
        kept: Collection[int],
        assume_convex: bool,
        constraints: Sequence[Any] = (),
    ) -> None:
        """``constraints`` are those whose values ``duals`` gives."""
        language, self._base, self.goal = _Language(pieces, layout, assume_convex), base, goal
        self.model = GraphModel(language, base.set, range(layout.n), inequalities, goal, kept)
        self.set, self.embedding = self.model.set, base.embedding
        self.members = {one.owner.member.constraint.id: one.owner.member for one in inequalities}
        """By the id of the constraint."""
        self._constraints = constraints

    def duals(self, z: Array, multipliers: Multipliers) -> list[Any]:
        with TRANSLATING:
            copies = [constraint.copy() for constraint in self._constraints]
            self.store_duals(copies, z, [multipliers])
            return [copy.dual_value for copy in copies]

    def store_duals(
        self, constraints: Sequence[Any], z: Array, parts: Sequence[Multipliers], is_ray: bool = False
    ) -> None:
        splits = [self.model.split(z, part, is_ray) for part in parts]
        self._base.store_duals(constraints, self.model.point(z), [base for base, _ in splits])
        values = {key: np.zeros(member.constraint.shape) for key, member in self.members.items()}
        for _, totals in splits:
            for inequality, multiplier in totals.items():
                member, place = inequality.owner
                values[member.constraint.id].flat[place] += _orientation(member.constraint) * multiplier
        for constraint in constraints if parts else ():
            if constraint.id in values:
                constraint.save_dual_value(values[constraint.id] + 0.0)


def _orientation(constraint: Any) -> float:
    """1 if the body is the left side, less any right side that varies; -1 if it is the right side."""
    is_turned = len(constraint.args) == 2 and constraint.args[0].is_constant()
    return -1.0 if is_turned or isinstance(constraint, NonNeg) else 1.0


def read_member(pieces: Pieces, layout: Layout, member: Member) -> list[Inequality]:
    """A constant side becomes the limit, so that it may be infinite."""
    constraint, parameters = member.constraint, _parameters(pieces, member.constraint)
    if any(side.is_complex() for side in constraint.args):
        raise UnreadableError("its sides are complex")
    body, *others = constraint.args if _orientation(constraint) > 0 else constraint.args[::-1]
    limits: Any = 0.0
    if others and others[0].is_constant():
        limits = pieces.evaluate(others[0], parameters)
    elif others:
        body = body - others[0]
    limits = np.broadcast_to(dense(limits) if hasattr(limits, "toarray") else limits, constraint.shape)
    (roots,) = graphs_of(pieces, layout, [body], parameters)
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
    for member in {member.constraint.id: member for member in members}.values():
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
    for member in {member.constraint.id: member for member in members}.values():
        constraint = member.constraint
        is_curved = isinstance(constraint, RELATIONS) and not constraint.expr.is_affine()
        if is_curved and not any(map(is_misread, pieces.nodes(constraint.args))):
            with suppress(UnreadableError):
                inequalities += read_member(pieces, layout, member)
    return inequalities


def read_goal(pieces: Pieces, layout: Layout, expression: Any, sign: float) -> Goal | None:
    with suppress(UnreadableError):
        return Goal(
            None, graphs_of(pieces, layout, [expression], _parameters(pieces, expression))[0][0], sign
        )
    return None


def _parameters(pieces: Pieces, root: Any) -> dict[int, Array]:
    parameters = pieces.parameters([root])
    return dict(zip(map(id, parameters), parameter_values(parameters), strict=True))


def translate_constraints(
    constraints: Iterable[Any], variables: Any, positions: Iterable[int] | None = None
) -> CvxpySet | JoinedSet:
    """The set of the constraints. Its x holds ``variables`` in order, then any others in the constraints.

    Labels and messages call a constraint by its ``label`` if it has one, and else by its position in the
    user's list. No value is read or changed, but for the parameters', which are read.
    """
    with TRANSLATING:
        pieces = Pieces()
        members = user_members(pieces, constraint_list(constraints), positions)
        listed = variable_list(variables)
        layout = layout_of(listed, pieces.variables(member.constraint for member in members))
        base = SetTranslator(
            pieces, layout, len(listed), [m for m in members if not needs_proof(m)]
        ).current()
        if not (unproved := list(filter(needs_proof, members))):
            return base
        inequalities = read_unproved(pieces, layout, unproved)
        constraints = [member.constraint for member in members]
        return JoinedSet(pieces, layout, base, inequalities, None, range(layout.n), False, constraints)
