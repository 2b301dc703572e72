"""A cvxpy problem, or a list of constraints, as a ``Translation``. What was translated before is kept."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from iarqp_con.arrays import Array
from iarqp_con.convex_set import ConvexSet, Multipliers, Ray
from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.graph import HUGE
from iarqp_con.modeling.expressions.model import Goal, GraphModel
from iarqp_con.modeling.expressions.sides import Inequality
from iarqp_con.modeling.forced_zeros import singular_zeros
from iarqp_con.modeling.from_cvxpy.constraints import (
    TRANSLATING,
    CvxpySet,
    SetTranslator,
    constraint_list,
    distinct,
    sides_at,
    user_members,
    variable_list,
)
from iarqp_con.modeling.from_cvxpy.joined import (
    JoinedSet,
    Language,
    is_equality,
    needs_proof,
    read_curved,
    read_goal,
    read_unproved,
)
from iarqp_con.modeling.from_cvxpy.smooth.objective import SmoothObjective
from iarqp_con.modeling.from_cvxpy.terms import sort_terms
from iarqp_con.modeling.from_cvxpy.tree import NoValueError, Pieces, leaf_value, parameter_values, unique
from iarqp_con.modeling.from_cvxpy.variables import NO_VARIABLES, Layout
from iarqp_con.modeling.intersection import are_same, ray_parts
from iarqp_con.modeling.statement import of_cvxpy
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.automatic.symbolic import Symbolic

KEPT_LISTS = 4
"""A problem's translation lives as long as the problem. Of lists, only the latest few are kept."""

Made = TypeVar("Made")
_Shelf = dict[tuple[int, ...] | None, "Model"]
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
            shelf[key] = Model(goal, constraints, listed)
        kept, is_flat = shelf[key], isinstance(variables, Iterable) and not isinstance(variables, cp.Variable)
        if objective is not None and not any(variable.size for variable in kept.variables):
            raise ModelError(NO_VARIABLES)

        mutable = model if isinstance(model, list) else []  # a problem cannot change, and is not kept alive
        items = mutable.copy()

        def refresh() -> Translation | None:
            with TRANSLATING:
                if not kept.is_current() or list(map(id, items)) != list(map(id, mutable)):
                    return None
                return kept.translation(objective, is_flat, assume_convex, refresh)

        return kept.translation(objective, is_flat, assume_convex, refresh), kept.variables


def _is_foreign(model: Any) -> bool:
    """Iterable, but no list of constraints: a file's name, or a component of Pyomo's."""
    return isinstance(model, str | cp.Expression) or type(model).__module__.startswith("pyomo")


@lru_cache(KEPT_LISTS)
def _shelf_of_list(constraints: tuple[Any, ...]) -> _Shelf:
    return {}


class Model:
    """All that depends on the model's structure alone. It holds no reference to the problem itself.

    Messages call a constraint that has no label by its entry in ``positions``, or else by its place.
    """

    def __init__(
        self,
        goal: Any,
        constraints: Sequence[Any],
        listed: list[cp.Variable] | None,
        positions: Iterable[int] | None = None,
    ) -> None:
        self._constraints, self._sign = constraints, -1 if isinstance(goal, cp.Maximize) else 1
        self._pieces = pieces = Pieces()
        members = user_members(pieces, constraints, positions)
        self.twins = [member.constraint for member in members]
        self._expression = expression = pieces.shallow(cp.Constant(0.0) if goal is None else goal.expr)
        used = pieces.variables([expression, *self.twins])
        self._listed = used if listed is None else listed
        self.variables = unique([*self._listed, *used])
        is_empty = goal is not None and not any(variable.size for variable in self.variables)
        # An exponent decides whether its power has a domain, so a new one is a new structure.
        powers = (node for node in pieces.nodes([expression]) if isinstance(node, Power))
        self._exponents = [node.p for node in powers if isinstance(node.p, cp.Parameter)]
        self._exponent_key = _key(self._exponents, parameter_values(self._exponents))

        self._terms = terms = sort_terms(pieces, expression, self._sign)
        extra = [cp.Variable(bounds=[0, 0])] if is_empty else terms.heights
        self._layout = layout = Layout([*self.variables, *extra])
        self.embedding = layout.embedding_of_first(len(self._listed))
        self._cost = None if terms.nonsmooth is None else pieces.shallow(self._sign * terms.nonsmooth)
        self._unproved = distinct(list(filter(needs_proof, members)))
        self._disciplined = distinct([member for member in members if not needs_proof(member)])
        self._base = SetTranslator(
            pieces, layout, [*self._disciplined, *terms.members, *terms.domains], self._cost
        )
        self._in_unproved = pieces.parameters([member.constraint for member in self._unproved])
        self._in_goal = pieces.parameters([expression])
        self._parameters = unique(self._base.parameters + self._in_unproved + self._in_goal)
        self._latest: dict[str, tuple[object, Any]] = {}
        self._set: ConvexSet | None = None
        self._shelf: dict[str, Any] = {}
        self._graphs: GraphModel | None = None

    def is_current(self) -> bool:
        return _key(self._exponents, parameter_values(self._exponents)) == self._exponent_key

    def current(self, is_seen: bool, assume_convex: bool) -> tuple[JoinedSet, dict[int, Array]]:
        """The set, and the parameters' values. Variables that a function sees are not defined away."""
        values = parameter_values(self._parameters)
        base_key = _key(self._base.parameters, values)
        base = self._kept("base", base_key, self._base.current)
        if not self._unproved:
            return JoinedSet(base), values
        key = _key(self._in_unproved, values)
        inequalities = self._kept(
            "graphs", key, partial(read_unproved, self._pieces, self._layout, self._unproved)
        )
        goal_key = _key(self._in_goal, values) if any(map(is_equality, self._unproved)) else None
        join = partial(self._joined, base, inequalities, is_seen, assume_convex)
        return self._kept("joined", (base_key, key, goal_key, is_seen, assume_convex), join), values

    def translation(self, objective: Any, is_flat: bool, assume_convex: bool, refresh: Any) -> Translation:
        layout, pieces, listed = self._layout, self._pieces, self._listed
        joined, known = self.current(objective is not None, assume_convex)
        graphs, cost = joined.graphs, self._cost if joined.has_cost else None
        if not are_same(joined.set, self._set):
            self._set = joined.set
        self._start_heights(known)
        start = layout.current()
        fields: dict[str, Any] = {"start": start} if graphs is None else graphs.fields(start)
        rough, fields["set"] = fields.pop("nonsmooth", None), self._set
        is_lifted = bool(self._terms.lifted) and joined.has_cost

        def leaves(x: Array) -> dict[int, Any]:
            return known | dict(zip(layout.places, layout.values(joined.point(x)), strict=True))

        def nonsmooth(x: Array) -> float:
            with np.errstate(all="ignore"):
                own = 0.0 if cost is None else float(np.sum(pieces.evaluate(cost, leaves(x))).real)
                own += self._sign * self._terms.slack(pieces, leaves(x)) if is_lifted else 0.0
            return own if rough is None else own + rough(x)

        def written(x: Array) -> tuple[Array, Array]:
            sides = sides_at(pieces, list(filter(joined.is_left_to_cvxpy, self.twins)), leaves(x))
            left, right = sides if graphs is None else np.hstack([sides, graphs.written(x)])
            return left, right

        def overflow(x: Array) -> str:
            values = leaves(x)
            with np.errstate(all="ignore"), suppress(NoValueError):
                pieces.evaluate(self._expression, values)
            sizes = (
                abs(value).max() for value in values.values() if isinstance(value, np.ndarray) and value.size
            )
            return "A term of the objective" if any(size > HUGE for size in sizes) else ""

        def smooth_order(x: Array) -> float:
            return self._terms.smooth_order(pieces, leaves(x))

        def write_back(x: Array, multipliers: Multipliers | None) -> None:
            with TRANSLATING:
                layout.store(joined.point(x))
                joined.store_duals(self._constraints, x, [] if multipliers is None else [multipliers])

        def write_ray(ray: Ray) -> None:
            joined.store_duals(self._constraints, ray.at, ray_parts(joined.set, ray.multipliers), is_ray=True)

        fields["overflow"] = overflow
        return Translation(
            own=graphs.oracle() if graphs is not None and joined.has_goal else self._own(joined.set, known),
            python=objective,
            embedding=self.embedding,
            shape=listed[0].shape if len(listed) == 1 and not is_flat else (sum(v.size for v in listed),),
            sign=float(self._sign),
            nonsmooth=None if cost is None and rough is None and not is_lifted else nonsmooth,
            write_back=write_back,
            write_ray=write_ray,
            written=written,
            smooth_order=smooth_order if self._terms.kinks else None,
            refresh=refresh,
            shelf=self._shelf,
            statement=partial(of_cvxpy, self._constraints, self.variables),
            **fields,
        )

    def _start_heights(self, parameters: dict[int, Array]) -> None:
        """They start tight, or the projection of a feasible start would move it."""
        terms = self._terms
        values = {id(one): leaf_value(one) for one in self._pieces.variables(terms.lifted)}
        is_given = all(value is not None and np.isfinite(value).all() for value in values.values())
        with np.errstate(all="ignore"):
            tight = terms.tight(self._pieces, parameters | values) if is_given else {}
        for height in terms.heights[: len(terms.lifted)]:
            value = tight.get(id(height), np.nan)
            height.save_value(value if np.isfinite(value).all() else None)

    def _kept(self, role: str, key: object, make: Callable[[], Made]) -> Made:
        """What was last made for this role, if its key is the same. A failure changes nothing."""
        if role not in self._latest or self._latest[role][0] != key:
            self._latest[role] = key, make()
        return self._latest[role][1]

    def _own(self, convex_set: ConvexSet, parameters: dict[int, Any]) -> Symbolic | None:
        smooth, guards = self._terms.smooth, self._terms.guards
        if smooth is None or (isinstance(smooth, cp.Constant) and smooth.value == 0):
            return None
        build = partial(SmoothObjective, self._pieces, self._layout, smooth, guards)
        whole = self._kept("objective", (), build).at(parameters)
        if zeros := singular_zeros(convex_set, whole):
            return self._kept("objective at zeros", zeros, partial(build, zeros)).at(parameters)
        return whole

    def _joined(
        self, base: CvxpySet, inequalities: list[Inequality], is_seen: bool, assume_convex: bool
    ) -> JoinedSet:
        """What cvxpy has put in cones cannot be defined away. If it has to be, that becomes graphs too."""
        pieces, layout, terms = self._pieces, self._layout, self._terms
        language, kept = Language(pieces, layout, assume_convex), layout.columns_of(self._listed * is_seen)

        def join(
            base: CvxpySet, read: list[Inequality], goal: Goal | None, has_cost: bool = True
        ) -> JoinedSet:
            self._graphs = GraphModel(
                language, base.set, range(layout.n), read, goal, kept, self._graphs, bool(self._parameters)
            )
            members = {one.owner.member.constraint.id: one.owner.member for one in read}
            return JoinedSet(base, self._graphs, members, goal is not None, has_cost)

        if not (equalities := [member.constraint for member in self._unproved if is_equality(member)]):
            return join(base, inequalities, None)
        goal = None if terms.smooth is None else read_goal(pieces, layout, terms.smooth, self._sign)
        if goal is None and terms.smooth is not None:
            kept += layout.columns_of(pieces.variables([terms.smooth]))
        with suppress(ModelError):
            return join(base, inequalities, goal)
        whole = None if self._cost is None else read_goal(pieces, layout, self._expression, self._sign)
        curved = read_curved(pieces, layout, self._disciplined)
        moved = {one.owner.member.constraint.id for one in curved}
        members = [member for member in self._disciplined if member.constraint.id not in moved]
        tied = set(map(id, pieces.variables(equalities) if whole or goal else ()))
        members += [
            one for one in terms.domains if tied.isdisjoint(map(id, pieces.variables([one.constraint])))
        ]
        rest = partial(SetTranslator, pieces, layout, members + terms.members, None if whole else self._cost)
        base = self._kept("rest", (moved, tied, whole is None), rest).current()
        return join(base, inequalities + curved, whole or goal, has_cost=whole is None)


def _key(parameters: Sequence[cp.Parameter], values: dict[int, Array]) -> list[bytes]:
    return [values[id(parameter)].tobytes() for parameter in parameters]
