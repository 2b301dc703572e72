"""A cvxpy problem, or a list of constraints, as a ``Translation``. What was translated before is kept."""

from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from iarqp_con.arrays import Array
from iarqp_con.convex_set import ConvexSet, Multipliers, Ray
from iarqp_con.errors import ModelError
from iarqp_con.modeling.forced_zeros import singular_zeros
from iarqp_con.modeling.from_cvxpy.constraints import (
    TRANSLATING,
    SetTranslator,
    constraint_list,
    layout_of,
    parameter_values,
    same_values,
    user_members,
    variable_list,
)
from iarqp_con.modeling.from_cvxpy.smooth.objective import SmoothObjective
from iarqp_con.modeling.from_cvxpy.terms import sort_terms
from iarqp_con.modeling.from_cvxpy.tree import Pieces
from iarqp_con.modeling.from_cvxpy.written import kinked_atoms, sides_at, smooth_order
from iarqp_con.modeling.intersection import ray_parts
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.symbolic import Symbolic

KEPT_LISTS = 4
"""A problem's translation lives as long as the problem. Of lists, only the latest few are kept."""

_Shelf = dict[tuple[int, ...] | None, "_Model"]
"""The translation of one model, by the identities of ``variables=``."""
_PROBLEMS: WeakKeyDictionary[cp.Problem, _Shelf] = WeakKeyDictionary()


def translate_cvxpy(model: Any, objective: Any = None, variables: Any = None) -> Translation:
    """Reads the present values of the model's variables and parameters, and changes nothing in it."""
    return translate_with_variables(model, objective, variables)[0]


def translate_with_variables(
    model: Any, objective: Any, variables: Any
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
        return shelf[key].translation(objective, is_flat), shelf[key].layout.variables


def _is_foreign(model: Any) -> bool:
    """Iterable, but no list of constraints: a file's name, or a block of ``pyomo.kernel``."""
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
        members = user_members(pieces, constraints)
        expression = pieces.shallow(cp.Constant(0.0) if goal is None else goal.expr)
        used = pieces.variables([expression, *(member.constraint for member in members)])
        self._listed = used if listed is None else listed
        self.layout = layout_of(self._listed, used)
        self._parameters = pieces.parameters([expression])
        # An exponent decides whether its power has a domain, so a new one is a new structure.
        powers = (node for node in pieces.nodes([expression]) if isinstance(node, Power))
        self._exponents = [node.p for node in powers if isinstance(node.p, cp.Parameter)]
        self._exponent_values = parameter_values(self._exponents)

        terms = sort_terms(pieces, expression, self._sign)
        self._cost = None if terms.nonsmooth is None else pieces.shallow(self._sign * terms.nonsmooth)
        self._set = SetTranslator(pieces, self.layout, len(self._listed), members + terms.members, self._cost)
        self._shallow = [member.constraint for member in members]
        self._kinks = [] if terms.smooth is None else kinked_atoms(pieces, terms.smooth)
        self._build_smooth = partial(SmoothObjective, pieces, self.layout, terms.smooth, terms.guards)
        self._smooth: SmoothObjective | None = None
        if terms.smooth is not None and not (
            isinstance(terms.smooth, cp.Constant) and terms.smooth.value == 0
        ):
            self._smooth = self._latest_smooth = self._build_smooth()

    def is_current(self) -> bool:
        return same_values(parameter_values(self._exponents), self._exponent_values)

    def _own(self, convex_set: ConvexSet, parameters: dict[int, Any]) -> Symbolic | None:
        if self._smooth is None:
            return None
        zeros = singular_zeros(convex_set, self._smooth.at(parameters))
        if zeros != self._latest_smooth.zeros:
            self._latest_smooth = self._build_smooth(zeros) if zeros else self._smooth
        return self._latest_smooth.at(parameters)

    def translation(self, objective: Any, is_flat: bool) -> Translation:
        layout, translated = self.layout, self._set.current()
        parameters = dict(zip(map(id, self._parameters), parameter_values(self._parameters), strict=True))

        known = self._set.parameter_values() | parameters

        def leaves(x: Array) -> dict[int, Any]:
            return known | dict(zip(map(id, layout.variables), layout.values(x[: layout.n]), strict=True))

        def nonsmooth(x: Array) -> float:
            with np.errstate(all="ignore"):
                return float(np.sum(self._pieces.evaluate(self._cost, leaves(x))).real)

        def write_back(x: Array, multipliers: Multipliers | None) -> None:
            with TRANSLATING:
                layout.store(x[: layout.n])
                translated.store_duals(self._constraints, x, [] if multipliers is None else [multipliers])

        def write_ray(ray: Ray) -> None:
            translated.store_duals(self._constraints, ray.at, ray_parts(translated.set, ray.multipliers))

        is_single = len(self._listed) == 1 and not is_flat
        return Translation(
            set=translated.set,
            start=layout.current(),
            own=self._own(translated.set, parameters),
            python=objective,
            embedding=translated.embedding,
            shape=self._listed[0].shape if is_single else (sum(variable.size for variable in self._listed),),
            sign=float(self._sign),
            nonsmooth=None if self._cost is None else nonsmooth,
            write_back=write_back,
            write_ray=write_ray,
            written=lambda x: sides_at(self._pieces, self._shallow, leaves(x)),
            smooth_order=(lambda x: smooth_order(self._pieces, self._kinks, leaves(x)))
            if self._kinks
            else None,
        )
