"""cvxpy's own reductions, from DCP constraints to conic data and from multipliers back to dual values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Zero

from iarqp_con.arrays import Array, Matrix, scale_rows
from iarqp_con.modeling.from_cvxpy.private import Reduced, without_values
from iarqp_con.modeling.from_cvxpy.variables import Layout

EQUALITIES = Equality, Zero
ROUNDED_PART = 1e-13
"""One part of a complex equality is only rounding if its coefficients are below this share of the other's."""


class Kind(IntEnum):
    """What is asked of a row's slack. The last three arise in the presolve."""

    ZERO = 0
    NONNEG = 1
    SECOND_ORDER = 2
    SEMIDEFINITE = 3
    EXPONENTIAL = 4
    POWER = 5
    SQUARED = 6
    DROPPED = 7
    ROTATED = 8
    """(a, b, u) with ‖u‖² ≤ a b, and neither a nor b negative."""


@dataclass(frozen=True)
class ConicData:
    """Minimise cost @ (z, 1), with the slack ``matrix @ (z, 1)`` in cones. The user's x is z[:n]."""

    n: int
    matrix: Matrix
    cost: Array
    kind: Array
    head: Array
    """For each row, the first row of its cone."""
    exponent: Array
    """For each row that is a base of a power cone."""
    owner: Array
    """For each row, the index of the constraint that it comes from. A variable's attribute has -1."""
    stated: Array
    """Whether the row is that constraint itself, as opposed to the graph of an atom in it."""


class Compiler:
    """Compiles once. After that cvxpy only applies new values of the parameters, if the model is DPP."""

    def __init__(self, layout: Layout, constraints: Sequence[Any], cost: Any) -> None:
        self._layout = layout
        self._stated = [*constraints, layout.probe() == 0]
        # cvxpy puts the graphs of a constraint's atoms just before it, and those of the cost and the
        # attributes before all: the probe comes first, to mark where these end.
        self._problem = cp.Problem(
            cp.Minimize(cost), [*layout.structural_zeros(), self._stated[-1], *constraints]
        )

    def compile(self) -> tuple[ConicData, Callable[[Array], dict[int, Any]]]:
        """The data, and a function from the multipliers of its rows to dual values by constraint id."""
        layout = self._layout
        try:
            reduced = Reduced(self._problem)
        except ValueError:  # cvxpy evaluates some atoms at the start, and fails if that is outside a domain
            with without_values(layout.variables):
                reduced = Reduced(self._problem)
        data, (owner, stated) = reduced.data, reduced.owners(self._stated)
        is_probe = stated & (owner == len(self._stated) - 1)
        owner[owner == len(self._stated) - 1] = -1
        matrix = sp.csr_array(-data["A"])
        matrix.eliminate_zeros()
        probe = matrix[np.flatnonzero(is_probe)]
        assert probe.nnz == layout.n, "each coordinate is one column"
        order = np.r_[probe.indices, np.setdiff1d(np.arange(matrix.shape[1]), probe.indices)]
        scale = np.r_[layout.scale, np.ones(len(order) - layout.n)]
        matrix = matrix[:, order]
        matrix.data *= scale[matrix.indices]
        kind, head, exponent = _cones(data["dims"])
        kind[is_probe] = Kind.DROPPED
        matrix = sp.hstack([matrix, sp.csr_array(data["b"][:, None])], format="csr")
        cost = np.r_[data["c"][order] * scale, reduced.offset]
        if any(constraint.is_complex() for constraint in self._stated if isinstance(constraint, EQUALITIES)):
            matrix = _without_rounded_parts(matrix, *reduced.complex_rows(self._stated))
        conic = ConicData(layout.n, matrix, cost, kind, head, exponent, owner, stated)
        return _with_auxiliary_cost(conic, np.flatnonzero(is_probe)[0]), reduced.dual_values


def _without_rounded_parts(matrix: Matrix, real: Array, imaginary: Array) -> Matrix:
    """trace(A @ X) is real only up to the rounding of A, and that rounding is no second constraint."""
    sizes = np.ravel(abs(matrix[:, :-1]).max(axis=1).toarray())
    constants, kept = np.ravel(abs(matrix[:, [-1]]).toarray()), np.ones(len(sizes))
    for rows, others in ((real, imaginary), (imaginary, real)):
        is_rounding = sizes[rows] <= ROUNDED_PART * sizes[others]
        kept[rows[is_rounding & (constants[rows] <= ROUNDED_PART * (sizes + constants)[others])]] = 0.0
    matrix = sp.csr_array(scale_rows(matrix, kept))
    matrix.eliminate_zeros()
    return matrix


def _with_auxiliary_cost(data: ConicData, spare: int) -> ConicData:
    """Moves any cost of x, and any constant, to one more auxiliary variable, defined in the spare row."""
    moved = np.r_[data.cost[: data.n], np.zeros(len(data.cost) - data.n - 1), data.cost[-1]]
    if not moved.any():
        return data
    matrix = sp.hstack([data.matrix[:, :-1], sp.csr_array((len(data.kind), 1)), data.matrix[:, [-1]]], "csr")
    definition = sp.csr_array(np.r_[moved[:-1], -1.0, moved[-1]][None])
    kind = data.kind.copy()
    kind[spare] = Kind.ZERO
    return replace(
        data,
        matrix=sp.vstack([matrix[:spare], definition, matrix[spare + 1 :]], "csr"),
        cost=np.r_[(data.cost - moved)[:-1], 1.0, 0.0],
        kind=kind,
    )


def _cones(dims: Any) -> tuple[Array, Array, Array]:
    """The kind, head and exponent of each row, in Clarabel's order. cvxpy lets a sum of exponents miss 1."""
    powers = [[alpha, 1 - alpha] for alpha in dims.p3d] + [np.divide(row, sum(row)) for row in dims.pnd]
    groups = [
        np.ones(dims.zero),
        np.ones(dims.nonneg),
        dims.soc,
        [side * (side + 1) // 2 for side in dims.psd],
        np.full(dims.exp, 3),
        [len(exponents) + 1 for exponents in powers],
    ]
    sizes = np.concatenate(groups).astype(int)
    kind = np.repeat(np.repeat(np.arange(len(groups)), [len(group) for group in groups]), sizes)
    exponent = np.zeros(len(kind))
    exponent[kind == Kind.POWER] = [entry for exponents in powers for entry in (*exponents, 0.0)]
    return kind, np.repeat(np.cumsum(sizes) - sizes, sizes), exponent
