"""cvxpy's own reductions, from DCP constraints to conic data and from multipliers back to dual values."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array
from iarqp_con.modeling.from_cvxpy.compiled.rows import CONSTANT, ConicData, Kind, Triplets, grouped, where
from iarqp_con.modeling.from_cvxpy.private import Reduced
from iarqp_con.modeling.from_cvxpy.tree import EQUALITIES
from iarqp_con.modeling.from_cvxpy.variables import Layout

ROUNDED_PART = 1e-13
"""One part of a complex equality is only rounding if its coefficients are below this share of the other's."""


class Compiled:
    """Constraints and a cost as conic data whose entries are ``tensor @ (parameters, 1)``.

    Unless ``reduced.is_parametric``, the parameters' present values are built in.
    """

    def __init__(self, layout: Layout, constraints: Sequence[Any], cost: Any) -> None:
        # cvxpy puts the graphs of a constraint's atoms just before it, and those of the cost and the
        # attributes before all: the probe comes first, to mark where these end.
        stated = [*constraints, layout.probe() == 0]
        problem = cp.Problem(cp.Minimize(cost), [*layout.structural_zeros(), stated[-1], *constraints])
        self.reduced = reduced = Reduced(problem, layout.variables)
        (owner, is_stated), (kind, head, exponent) = reduced.owners(stated), _cones(reduced.dims)
        is_probe, count = np.append(is_stated & (owner == len(constraints)), False), len(kind)
        owner[owner == len(constraints)], kind[is_probe[:-1]] = -1, Kind.DROPPED

        size, (row, column, parameter, value) = reduced.size, reduced.entries()
        is_kept, in_probe = (value != 0) & ~is_probe[row], where((value != 0) & is_probe[row])
        probe = column[in_probe[row[in_probe].argsort()]]
        assert len(probe) == layout.n, "each coordinate is one column"
        places, scale = np.full(size + 1, CONSTANT), np.ones(size + 1)
        places[probe], scale[probe] = np.arange(layout.n), layout.scale
        places[where(places[:-1] < 0)] = np.arange(layout.n, size)
        row, column, parameter, value = (
            part[is_kept] for part in (row, places[column], parameter, value * scale[column])
        )
        if (is_moved := (row == count) & (column < layout.n)).any():
            # Any cost of x, and any constant, go to one more auxiliary variable, defined in a spare row.
            row[is_moved] = spare = is_probe.argmax()
            row, column, value = np.r_[row, spare, count], np.r_[column, size, size], np.r_[value, -1.0, 1.0]
            parameter = np.append(parameter, [reduced.parameter_count] * 2)
            kind[spare], size = Kind.ZERO, size + 1

        order, firsts = grouped(row, column)
        shape = len(firsts), reduced.parameter_count + 1
        self.tensor = sp.csr_array((value[order], parameter[order], np.append(firsts, len(order))), shape)
        is_varying = np.logical_or.reduceat(parameter[order] < reduced.parameter_count, firsts)
        row, column = row[order[firsts]], column[order[firsts]]
        end = row.searchsorted(count)
        self._priced, row, column = column[end:], row[:end], column[:end]
        # In a cone, a row varies as a whole: it may have to cancel with the next, as a + b and a - b do.
        varies_whole = (np.bincount(row, is_varying[:end], count) > 0) & (kind > Kind.NONNEG)
        self.is_varying = is_varying[:end] | varies_whole[row]
        pattern = Triplets(count, row, column, np.zeros(end))
        self._data = ConicData(layout.n, pattern, np.zeros(size), kind, head, exponent, owner, is_stated)
        is_complex = any(one.is_complex() for one in constraints if isinstance(one, EQUALITIES))
        self._complex = reduced.complex_rows(stated) if is_complex else None

    def data(self) -> ConicData:
        """For the parameters' present values."""
        values = self.tensor @ self.reduced.parameters()
        pattern, cost = self._data.matrix, self._data.cost.copy()
        matrix = Triplets(pattern.count, pattern.row, pattern.column, values[: len(pattern.row)])
        cost[self._priced] = values[len(pattern.row) :]
        if self._complex is not None:
            matrix.value[_rounded_parts(matrix, *self._complex)[matrix.row]] = 0.0
        return self._data._replace(matrix=matrix, cost=cost)


def _rounded_parts(matrix: Triplets, real: Array, imaginary: Array) -> Array:
    """trace(A @ X) is real only up to the rounding of A, and that rounding is no second constraint."""
    (sizes, constants), is_rounded = (largest := np.zeros((2, matrix.count))), np.zeros(matrix.count, bool)
    np.maximum.at(largest, (1 * (matrix.column == CONSTANT), matrix.row), abs(matrix.value))
    for rows, others in ((real, imaginary), (imaginary, real)):
        is_small = sizes[rows] <= ROUNDED_PART * sizes[others]
        is_rounded[rows] = is_small & (constants[rows] <= ROUNDED_PART * (sizes + constants)[others])
    return is_rounded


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
