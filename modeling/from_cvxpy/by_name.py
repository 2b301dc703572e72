"""cvxpy constraints on named parameters, as constraints on their flat vector."""

from typing import Any

import cvxpy as cp

from iarqp_con.errors import ModelError
from iarqp_con.layout import Layout
from iarqp_con.modeling.from_cvxpy.tree import unique

KEPT = ("nonneg", "nonpos", "pos", "neg", "bounds", "symmetric", "PSD", "NSD")
"""The attributes of a variable that become constraints, after the user's own."""


def on_one_variable(constraints: list[Any], layout: Layout) -> list[Any]:
    """A variable stands for the parameter whose name it has. A lone one of x0's size needs no name."""
    conic = [one for one in constraints if isinstance(one, cp.Constraint)]
    variables = unique(variable for one in conic for variable in one.variables())
    leaves = {leaf.name: leaf for leaf in layout.leaves()}
    if len(variables) == 1 and variables[0].size == layout.size and variables[0].name() not in leaves:
        return constraints
    flat, pieces, implied = cp.Variable(layout.size, name="x"), {}, []
    for variable in variables:
        leaf = _leaf(variable, leaves)
        piece = pieces[id(variable)] = cp.reshape(flat[leaf.span], variable.shape, order="C")
        implied += variable.domain
        if variable.ndim == 2 and variable.size > 1 and variable.is_symmetric():
            implied.append(cp.upper_tri(piece) == cp.upper_tri(piece.T))
    return [one.tree_copy(pieces) if isinstance(one, cp.Constraint) else one for one in constraints + implied]


def _leaf(variable: Any, leaves: dict[str, Layout]) -> Layout:
    name = variable.name()
    if (leaf := leaves.get(name)) is None or leaf.shape != variable.shape:
        known = ", ".join(f"{one.name} {one.shape}" for one in leaves.values())
        raise ModelError(
            f"The cvxpy variable {name} of shape {variable.shape} is none of the parameters: {known}. "
            "Give it the name and the shape of one, as in cp.Variable(shape, name=...)."
        )
    for attribute, value in variable.attributes.items():
        if attribute not in KEPT and value is not None and value is not False:
            raise ModelError(
                f"The cvxpy variable {name} is declared {attribute}. Write that as a constraint."
            )
    return leaf
