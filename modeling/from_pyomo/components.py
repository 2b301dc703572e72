"""What a model holds, whether it is of ``pyomo.environ`` or of ``pyomo.kernel``."""

from typing import Any

from pyomo.core.base import Block, BlockData, Constraint, Objective, Suffix
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.sos import ISOS
from pyomo.core.kernel.suffix import import_suffix_generator
from pyomo.repn.util import categorize_valid_components

from iarqp_con.errors import ModelError
from iarqp_con.modeling.from_pyomo.reader import describe

SUFFIXES = "dual", "rc", "ipopt_zL_out", "ipopt_zU_out"


def is_pyomo_model(model: Any) -> bool:
    return isinstance(model, BlockData | IBlock)


def is_kernel(model: Any) -> bool:
    return isinstance(model, IBlock)


def check_components(model: Any) -> None:
    if not is_pyomo_model(model):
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
