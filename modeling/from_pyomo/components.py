"""What a model holds, of ``pyomo.environ`` or of ``pyomo.kernel``; its variables' bounds and values."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core.base import Block, BlockData, Constraint, NumericValue, Objective, Suffix, Var, VarData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.sos import ISOS
from pyomo.core.kernel.suffix import import_suffix_generator
from pyomo.core.kernel.variable import IVariable
from pyomo.repn.util import categorize_valid_components

from iarqp_con.arrays import Array
from iarqp_con.errors import ModelError
from iarqp_con.memory import MAX_VARIABLES
from iarqp_con.modeling.from_pyomo.reader import FIXED_TOLERANCE, describe

SUFFIXES = "dual", "rc", "ipopt_zL_out", "ipopt_zU_out"


def is_kernel(model: Any) -> bool:
    return isinstance(model, IBlock)


def check_components(model: Any) -> None:
    if not isinstance(model, BlockData | IBlock):
        raise ModelError(f"The model is a {type(model).__name__}. Give a Pyomo ConcreteModel or a block.")
    if not (is_kernel(model) or model.parent_component().is_constructed()):
        raise ModelError(f"Model '{model.name}' is abstract. Solve model.create_instance(data) instead.")
    if not model.active:
        raise ModelError(f"Block '{model.name}' is deactivated. Activate it.")
    if is_kernel(model):
        foreign = list(model.components(ISOS, active=True))
    else:
        unknown = categorize_valid_components(model, valid={Block, Constraint, Objective, Suffix})[1]
        foreign = [components[0] for components in unknown.values()]
    if foreign:
        raise ModelError(
            f"{describe(foreign[0])} is not an algebraic constraint. Deactivate it, or transform the "
            "model so that only continuous variables and convex constraints remain."
        )


def only_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        first, second = objectives[:2]
        raise ModelError(
            f"Objectives '{first.name}' and '{second.name}' are both active. Deactivate all but one."
        )
    return objectives[0] if objectives else None


def dual_suffixes(model: Any) -> dict[str, Any]:
    """Those of ``SUFFIXES`` that the model imports."""
    if is_kernel(model):
        imported = [(suffix.storage_key, suffix) for suffix in import_suffix_generator(model)]
    else:
        imported = active_import_suffix_generator(model)
    return {name: suffix for name, suffix in imported if name in SUFFIXES}


def declared_variables(model: Any) -> list[Any]:
    """Those of the active blocks, in the order of declaration."""
    variables = list(model.component_data_objects(Var, active=True))
    if (count := len(variables)) > MAX_VARIABLES:
        raise ModelError(f"The model has {count:,} variables, and the limit is {MAX_VARIABLES:,}. Split it.")
    return variables


def listed_variables(variables: Any) -> list[Any]:
    """The argument ``variables`` as a flat list. An indexed variable stands for its members in order."""
    listed = list(_members(variables))
    seen = set()
    for variable in listed:
        if id(variable) in seen:
            raise ModelError(f"variables= holds '{variable.name}' twice. List each variable once.")
        seen.add(id(variable))
    if not listed:
        raise ModelError("variables= is empty. List the variables that the objective takes, or leave it out.")
    return listed


def _members(item: Any) -> Iterator[Any]:
    if isinstance(item, VarData | IVariable):
        yield item
    elif isinstance(item, Var | Mapping):
        yield from _members(item.values())
    elif isinstance(item, Iterable) and not isinstance(item, str | NumericValue):
        for part in item:
            yield from _members(part)
    else:
        raise ModelError(
            f"variables= holds a {type(item).__name__}. Give Pyomo variables, or a list of them."
        )


def breaks_own_bounds(variable: Any) -> bool:
    """Whether a fixed variable makes the model infeasible."""
    (lower, upper), value = _declared_bounds(variable), _fixed_value(variable)
    slack = FIXED_TOLERANCE * max(1.0, abs(value))
    return not lower - slack <= value <= upper + slack


def bounds_of(variables: list[Any]) -> tuple[Array, Array]:
    """A fixed variable's are its value, unless that is out of its bounds: then they cross."""
    pairs = []
    for variable in variables:
        lower, upper = _declared_bounds(variable)
        if variable.fixed:
            value = _fixed_value(variable)
            lower, upper = (
                (max(lower, value), min(upper, value)) if breaks_own_bounds(variable) else (value, value)
            )
        elif not variable.is_continuous():
            raise ModelError(
                f"Variable '{variable.name}' has the discrete domain {_domain_name(variable)}, which is not "
                "convex. Fix it, or give it a continuous domain."
            )
        elif lower > upper:
            raise ModelError(
                f"Variable '{variable.name}' has the crossed bounds ({lower:g}, {upper:g}). "
                "Correct them or its domain, with the lower one first."
            )
        pairs.append((lower, upper))
    return tuple(np.array(pairs, dtype=float).T.copy())


def _domain_name(variable: Any) -> str:
    return variable.domain_type.__name__ if isinstance(variable, IVariable) else variable.domain.name


def bound_name(variables: list[Any], side: str, index: int) -> str:
    variable = variables[index]
    declared = _declared_bounds(variable)
    if variable.fixed and (
        variable.value >= declared[0] if side == "lower" else variable.value <= declared[1]
    ):
        return f"the fixed value of {variable.name}"
    return f"the {side} bound of {variable.name}"


def start_of(variables: list[Any]) -> Array:
    """NaN where there is no value."""
    start = np.array([variable.value for variable in variables], dtype=float)
    for index in np.flatnonzero(~np.isfinite(start)):
        if (variable := variables[index]).value is not None:
            raise ModelError(
                f"Variable '{variable.name}' starts at {variable.value}. Give it a finite value, or None."
            )
    return start


def _declared_bounds(variable: Any) -> tuple[float, float]:
    try:
        lower, upper = variable.bounds
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"Variable '{variable.name}' has a bound that is not a number ({error}). Give one, or None."
        ) from None
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _fixed_value(variable: Any) -> float:
    if variable.value is None or not math.isfinite(variable.value):
        raise ModelError(
            f"Variable '{variable.name}' is fixed at {variable.value}. Fix it at a finite number."
        )
    return variable.value
