"""A SciPy-style call that has cvxpy constraints."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, stack
from iarqp_con.convex_set import ConvexSet, Multipliers
from iarqp_con.errors import ModelError
from iarqp_con.modeling.from_cvxpy.constraints import TRANSLATING
from iarqp_con.modeling.from_cvxpy.model import Model
from iarqp_con.modeling.from_cvxpy.tree import Pieces
from iarqp_con.modeling.intersection import chained, intersection, shares
from iarqp_con.modeling.linear_set import LazyLabels, linear_set


class CvxpyPart:
    """The variable's entries are those of the start, in C order. Its value is neither read nor set."""

    def __init__(self, by_position: dict[int, Any], size: int, earlier: "CvxpyPart | None" = None) -> None:
        self._given, self._size, constraints = by_position, size, list(by_position.values())
        self.key = [(position, id(constraint)) for position, constraint in by_position.items()]
        with TRANSLATING:
            if earlier is not None and earlier.key == self.key:
                self.model: Model = earlier.model
            else:
                self.model = Model(None, constraints, [_only_variable(constraints, size)], by_position)
            self._translated = self.model.current(is_seen=True, assume_convex=False)[0]
        self.embedding, self._twins = self.model.embedding, self.model.twins

    def refreshed(self) -> "CvxpyPart":
        return CvxpyPart(self._given, self._size, self)

    def joined(self, own: ConvexSet) -> ConvexSet:
        """With the set of SciPy's constraints, whose rows, blocks and auxiliary variables come first."""
        if self.embedding is None:
            return intersection(own, self._translated.set)
        if not own.is_polyhedron or own.size > own.n:
            raise ModelError(
                "A nonlinear callback cannot be combined with a cvxpy variable that is symmetric or sparse. "
                "Write that constraint in cvxpy too."
            )
        return intersection(_pulled_back(own, self.embedding), self._translated.set)

    def split(self, own: ConvexSet, x: Array, given: Multipliers) -> tuple[Multipliers, dict[int, Any]]:
        """The multipliers of SciPy's set, and the dual value of each cvxpy constraint."""
        mine, theirs = shares(own, self._translated.set, given)
        with TRANSLATING:
            copies = [twin.copy() for twin in self._twins]
            self._translated.store_duals(copies, x, [theirs])
        return mine, {place: copy.dual_value for place, copy in zip(self._given, copies, strict=True)}


def _only_variable(constraints: list[Any], size: int) -> Any:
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
