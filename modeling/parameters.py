"""A parameter of cvxpy or Pyomo as an array of numbers that can be read and set. It imports neither."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from iarqp_con.arrays import Array, largest
from iarqp_con.tolerances import ROUNDING


class Parameter(NamedTuple):
    value: Array
    assign: Callable[[Array | None], None]
    """None puts back the very value that it had."""
    is_symmetric: bool = False
    is_allowed: Callable[[Array], bool] = lambda value: True
    """By its declared attributes."""


def read_parameter(wrt: Any) -> Parameter:
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(wrt).__mro__}
    if ("cvxpy", "Parameter") in kinds:
        return _of_cvxpy(wrt)
    if getattr(wrt, "mutable", True) and kinds & {
        ("pyomo", "Param"),
        ("pyomo", "ParamData"),
        ("pyomo", "IParameter"),
    }:
        return _of_pyomo(wrt)
    what = "Param that is not mutable" if ("pyomo", "Param") in kinds else type(wrt).__name__
    raise TypeError(
        f"wrt is a {what}. Give a cvxpy Parameter, a Pyomo Param with mutable=True, or a position in args."
    )


def real_array(value: Any, name: str) -> Array:
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:  # a ragged list
        array = np.array(None)
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise ValueError(f"{name} is not a finite real number, or an array of them. Give one that is.")
    return array.astype(float)


def _of_cvxpy(parameter: Any) -> Parameter:
    """Its attributes are not checked, since a difference at their edge steps a little beyond them."""
    if parameter.sparse_idx is not None or parameter.attributes["diag"]:
        raise ValueError(f"Parameter {parameter.name()} is sparse. Make its entries a dense Parameter.")
    own = parameter.value
    value = real_array(own, f"The value of Parameter {parameter.name()}")
    if parameter.attributes["integer"] or parameter.attributes["boolean"]:
        raise ValueError(f"Parameter {parameter.name()} takes whole numbers. Declare it without that.")
    is_symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))

    def is_allowed(new: Array) -> bool:
        return largest(np.ravel(parameter.project(new) - new)) <= ROUNDING * largest(new.ravel())

    return Parameter(
        value, lambda new: parameter.save_value(own if new is None else new), is_symmetric, is_allowed
    )


def _of_pyomo(parameter: Any) -> Parameter:
    """An indexed one is a vector, in the order of its index."""
    is_indexed = parameter.is_indexed()
    entries = [parameter[index] for index in parameter] if is_indexed else [parameter]
    own = [entry.value for entry in entries]
    value = real_array(own if is_indexed else own[0], f"The value of Param '{parameter.name}'")

    def assign(new: Array | None) -> None:
        for entry, number in zip(entries, own if new is None else new.ravel().tolist(), strict=True):
            entry._value = number  # past its domain, as above

    return Parameter(value, assign)
