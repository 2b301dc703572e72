"""A SciPy-style call that has cvxpy constraints."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, stack
from iarqp_con.convex_set import ConvexSet
from iarqp_con.errors import ModelError
from iarqp_con.modeling.from_cvxpy.constraints import TRANSLATING, translate_constraints
from iarqp_con.modeling.from_cvxpy.tree import Pieces
from iarqp_con.modeling.intersection import chained, intersection
from iarqp_con.modeling.linear_set import LazyLabels, linear_set
from iarqp_con.modeling.translation import Translation


def translate_with_cvxpy(
    polyhedron: ConvexSet, by_position: dict[int, Any], start: Array, objective: Any
) -> Translation:
    """The variable's entries are those of ``start``, in C order. Its value is neither read nor set."""
    constraints = list(by_position.values())
    translated = translate_constraints(constraints, _only_variable(constraints, start.size), by_position)
    embedding, x = translated.embedding, start.ravel()
    if embedding is not None:
        polyhedron, x = _pulled_back(polyhedron, embedding), embedding.T @ x
    return Translation(intersection(polyhedron, translated.set), x, None, objective, embedding, start.shape)


def _only_variable(constraints: list[Any], size: int) -> Any:
    with TRANSLATING:
        pieces = Pieces()
        variables = pieces.variables([pieces.shallow(constraint) for constraint in constraints])
    if len(variables) == 1 and variables[0].size == size and not variables[0].is_complex():
        return variables[0]
    found = ", ".join(f"{variable.name()} of size {variable.size}" for variable in variables) or "none"
    raise ModelError(
        f"The cvxpy constraints must be on one real variable of x0's size, {size}, but they have {found}. "
        "For other variables, use iq.solve(constraints, objective=fun, variables=[...])."
    )


def _pulled_back(polyhedron: ConvexSet, embedding: Matrix) -> ConvexSet:
    """The x for which ``embedding @ x`` is in the polyhedron."""
    labels, free = polyhedron.labels, np.full(embedding.shape[1], np.inf)
    (bounded,) = (np.isfinite(polyhedron.lower) | np.isfinite(polyhedron.upper)).nonzero()
    names = chained(LazyLabels(len(bounded), lambda i: f"the bounds of x[{bounded[i]}]"), labels.rows)
    return linear_set(
        (-free, free),
        stack([sp.csr_array(embedding)[bounded], polyhedron.rows @ embedding]),
        (
            np.concatenate([polyhedron.lower[bounded], polyhedron.row_lower]),
            np.concatenate([polyhedron.upper[bounded], polyhedron.row_upper]),
        ),
        lambda side, index: "bounds",
        names.__getitem__,
    ).set
