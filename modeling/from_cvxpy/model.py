"""A cvxpy problem, or a list of constraints, as a ``Translation``. What was translated before is kept."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from iarqp_con.arrays import Array
from iarqp_con.convex_set import Multipliers, Ray
from iarqp_con.errors import ModelError
from iarqp_con.modeling.forced_zeros import singular_zeros
from iarqp_con.modeling.from_cvxpy.constraints import (
    TRANSLATING,
    CvxpySet,
    Member,
    SetTranslator,
    constraint_list,
    parameter_values,
    same_values,
    user_members,
    variable_list,
)
from iarqp_con.modeling.from_cvxpy.joined import (
    RELATIONS,
    JoinedSet,
    is_equality,
    needs_proof,
    read_curved,
    read_goal,
    read_unproved,
)
from iarqp_con.modeling.from_cvxpy.smooth.objective import SmoothObjective
from iarqp_con.modeling.from_cvxpy.terms import sort_terms
from iarqp_con.modeling.from_cvxpy.tree import Pieces
from iarqp_con.modeling.from_cvxpy.variables import Layout
from iarqp_con.modeling.from_cvxpy.written import kinked_atoms, sides_at, smooth_order
from iarqp_con.modeling.intersection import ray_parts
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.automatic.symbolic import Symbolic

KEPT_LISTS = 4
"""A problem's translation lives as long as the problem. Of lists, only the latest few are kept."""

_Shelf = dict[tuple[int, ...] | None, "_Model"]
"""The translation of one model, by the identities of ``variables=``."""
_PROBLEMS: WeakKeyDictionary[cp.Problem, _Shelf] = WeakKeyDictionary()


def translate_cvxpy(
    model: Any, objective: Any = None, variables: Any = None, assume_convex: bool = False
) -> Translation:
    """Reads the present values of the model's variables and parameters, and changes nothing in it."""
    return translate_with_variables(model, objective, variables, assume_convex)[0]


def translate_with_variables(
    model: Any, objective: Any, variables: Any, assume_convex: bool
) -> tuple[Translation, list[cp.Variable]]:
    """The translation, and all the model's variables."""
    if isinstance(objective, cp.Expression | cp.Minimize | cp.Maximize):
        raise ModelError("objective= takes a Python function. Put a cvxpy expression in a cvxpy.Problem.")
    listed = None if variables is None else variable_list(variables)
    key = None if listed is None else tuple(map(id, listed))
    with TRANSLATING:
        if isinstance(model, cp.Problem):
            goal, constraints, shelf = model.objective, model.constraints, _PROBLEMS.setdefault(model, {})
        elif not isinstance(model, cp.Constraint | Iterable) or _is_foreign(model):
            raise ModelError(
                f"The model is a {type(model).__name__}. Give a cvxpy.Problem, a list of cvxpy constraints "
                "or a pyomo.environ.ConcreteModel. For a function and a start, use iq.minimize(fun, x0)."
            )
        else:
            goal, constraints = None, constraint_list(model)
            shelf = _shelf_of_list(tuple(constraints))
        if key not in shelf or not shelf[key].is_current():
            shelf.clear()
            shelf[key] = _Model(goal, constraints, listed)
        is_flat = isinstance(variables, Iterable) and not isinstance(variables, cp.Variable)
        if objective is not None and not any(variable.size for variable in shelf[key].variables):
            raise ModelError("The model has no variables. Use some in it, or name them with variables=.")
        return shelf[key].translation(objective, is_flat, assume_convex), shelf[key].variables


def _is_foreign(model: Any) -> bool:
    """Iterable, but no list of constraints: a file's name, or a component of Pyomo's."""
    return isinstance(model, str | cp.Expression) or type(model).__module__.startswith("pyomo")


@lru_cache(KEPT_LISTS)
def _shelf_of_list(constraints: tuple[Any, ...]) -> _Shelf:
    return {}


class _Model:
    """All that depends on the model's structure alone. It holds no reference to the problem itself."""

    def __init__(self, goal: Any, constraints: Sequence[Any], listed: list[cp.Variable] | None) -> None:
        self._constraints = constraints
        self._pieces = pieces = Pieces()
        self._sign = -1 if isinstance(goal, cp.Maximize) else 1
        self._members = members = user_members(pieces, constraints)
        self._expression = expression = pieces.shallow(cp.Constant(0.0) if goal is None else goal.expr)
        used = pieces.variables([expression, *(member.constraint for member in members)])
        self._listed = used if listed is None else listed
        self.variables = list({id(variable): variable for variable in (*self._listed, *used)}.values())
        is_empty = goal is not None and not any(variable.size for variable in self.variables)
        self._unproved = list(filter(needs_proof, members))
        self._parameters = pieces.parameters([expression, *(member.constraint for member in self._unproved)])
        # An exponent decides whether its power has a domain, so a new one is a new structure.
        powers = (node for node in pieces.nodes([expression]) if isinstance(node, Power))
        self._exponents = [node.p for node in powers if isinstance(node.p, cp.Parameter)]
        self._exponent_values = parameter_values(self._exponents)

        self._terms = terms = sort_terms(pieces, expression, self._sign)
        extra = cp.Variable(bounds=[0, 0]) if is_empty else terms.height
        self._layout = Layout([*self.variables, *([] if extra is None else [extra])])
        self._cost = None if terms.nonsmooth is None else pieces.shallow(self._sign * terms.nonsmooth)
        self._disciplined = [member for member in members if not needs_proof(member)]
        self._set = self._translator([*self._disciplined, *terms.members, *terms.domains], self._cost)
        self._kinks = [] if terms.smooth is None else kinked_atoms(pieces, terms.smooth)
        self._smooth: dict[tuple[int, ...], SmoothObjective] = {}
        """The whole one, and the latest with coordinates held at zero."""
        self._joined: tuple[object, list[Array], JoinedSet, bool] | None = None

    def is_current(self) -> bool:
        return same_values(parameter_values(self._exponents), self._exponent_values)

    def translation(self, objective: Any, is_flat: bool, assume_convex: bool) -> Translation:
        layout, pieces, listed = self._layout, self._pieces, self._listed
        translated: CvxpySet | JoinedSet = self._set.current()
        known = self._set.parameter_values()
        known |= zip(map(id, self._parameters), parameter_values(self._parameters), strict=True)
        cost, joined = self._cost, None
        if self._unproved:
            kept = () if objective is None else layout.columns_of(listed)
            joined, has_cost = self._join(list(known.values()), kept, assume_convex)
            translated, cost = joined, cost if has_cost else None

        def point(x: Array) -> Array:
            return x[: layout.n] if joined is None else joined.model.point(x)

        def leaves(x: Array) -> dict[int, Any]:
            return known | dict(zip(map(id, layout.variables), layout.values(point(x)), strict=True))

        def nonsmooth(x: Array) -> float:
            with np.errstate(all="ignore"):
                own = 0.0 if cost is None else float(np.sum(pieces.evaluate(cost, leaves(x))).real)
            return own if rough is None else own + rough(x)

        def written(x: Array) -> tuple[Array, Array]:
            left, right = sides_at(pieces, plain, leaves(x))
            if joined is None:
                return left, right
            more_left, more_right = joined.model.written(x)
            return np.r_[left, more_left], np.r_[right, more_right]

        def write_back(x: Array, multipliers: Multipliers | None) -> None:
            with TRANSLATING:
                layout.store(point(x))
                translated.store_duals(self._constraints, x, [] if multipliers is None else [multipliers])

        def write_ray(ray: Ray) -> None:
            parts = ray_parts(translated.set, ray.multipliers)
            translated.store_duals(self._constraints, ray.at, parts, is_ray=True)

        fields: dict[str, Any] = {"set": translated.set, "start": layout.current()}
        fields |= {} if joined is None else joined.model.fields(layout.current())
        rough, plain = fields.pop("nonsmooth", None), self._evaluated_by_cvxpy(joined)
        return Translation(
            own=self._own(translated, known),
            python=objective,
            embedding=translated.embedding,
            shape=listed[0].shape if len(listed) == 1 and not is_flat else (sum(v.size for v in listed),),
            sign=float(self._sign),
            nonsmooth=None if cost is None and rough is None else nonsmooth,
            write_back=write_back,
            write_ray=write_ray,
            written=written,
            smooth_order=(lambda x: smooth_order(pieces, self._kinks, leaves(x))) if self._kinks else None,
            **fields,
        )

    def _translator(self, members: Sequence[Member], cost: Any) -> SetTranslator:
        return SetTranslator(self._pieces, self._layout, len(self._listed), members, cost)

    def _own(self, translated: CvxpySet | JoinedSet, parameters: dict[int, Any]) -> Symbolic | None:
        layout, terms = self._layout, self._terms
        if isinstance(translated, JoinedSet) and translated.goal is not None:
            return translated.model.oracle()
        if terms.smooth is None or (isinstance(terms.smooth, cp.Constant) and terms.smooth.value == 0):
            return None
        build = partial(SmoothObjective, self._pieces, layout, terms.smooth, terms.guards)
        whole = self._smooth.get(()) or build()
        zeros = tuple(singular_zeros(translated.set, whole.at(parameters)))
        self._smooth = {(): whole} | ({zeros: self._smooth.get(zeros) or build(zeros)} if zeros else {})
        return self._smooth[zeros].at(parameters)

    def _evaluated_by_cvxpy(self, joined: JoinedSet | None) -> list[Any]:
        """The graphs answer for their own constraints, and for the rows that hold a defined variable."""
        constraints = [member.constraint for member in self._members]
        if joined is None:
            return constraints
        has_definitions = bool(joined.model.defined)
        return [
            constraint
            for constraint in constraints
            if constraint.id not in joined.members
            and not (has_definitions and isinstance(constraint, RELATIONS) and constraint.expr.is_affine())
        ]

    def _join(self, values: list[Array], kept: Sequence[int], assume_convex: bool) -> tuple[JoinedSet, bool]:
        """The set, and whether cvxpy's epigraph of the nonsmooth terms is in it."""
        latest, key = self._joined, (len(kept), assume_convex)
        if latest is None or latest[0] != key or not same_values(values, latest[1]):
            latest = self._joined = key, values, *self._joined_anew(kept, assume_convex)
        return latest[2:]

    def _joined_anew(self, kept: Sequence[int], assume_convex: bool) -> tuple[JoinedSet, bool]:
        """What cvxpy has put in cones cannot be defined away. If it has to be, that becomes graphs too."""
        pieces, layout, terms = self._pieces, self._layout, self._terms
        inequalities = read_unproved(pieces, layout, self._unproved)
        join = partial(JoinedSet, pieces, layout, assume_convex=assume_convex)
        if not (equalities := [member.constraint for member in self._unproved if is_equality(member)]):
            return join(self._set.current(), inequalities, None, kept), True
        goal = None if terms.smooth is None else read_goal(pieces, layout, terms.smooth, self._sign)
        if goal is None and terms.smooth is not None:
            kept = [*kept, *layout.columns_of(pieces.variables([terms.smooth]))]
        with suppress(ModelError):
            return join(self._set.current(), inequalities, goal, kept), True
        whole = None if self._cost is None else read_goal(pieces, layout, self._expression, self._sign)
        curved = read_curved(pieces, layout, self._disciplined)
        moved = {one.owner.member.constraint.id for one in curved}
        members = [member for member in self._disciplined if member.constraint.id not in moved]
        tied = set(map(id, pieces.variables(equalities) if whole or goal else ()))
        members += [
            one for one in terms.domains if tied.isdisjoint(map(id, pieces.variables([one.constraint])))
        ]
        base = self._translator(members + terms.members, None if whole else self._cost).current()
        return join(base, inequalities + curved, whole or goal, kept), whole is None
