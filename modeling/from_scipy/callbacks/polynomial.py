"""Rows that are linear or quadratic, as probes of a callback show them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, stack
from iarqp_con.modeling.expressions import graph
from iarqp_con.modeling.expressions.graph import Node


@dataclass(frozen=True)
class Quadratic:
    """value + slope @ d + d @ hessian @ d / 2, where d = x[columns] - centre."""

    columns: Array
    centre: Array
    value: float
    slope: Array
    hessian: Matrix

    def node(self) -> Node:
        moves = [
            graph.total([graph.variable(column), graph.constant(-centre)], [1.0, 1.0])
            if centre
            else graph.variable(column)
            for column, centre in zip(self.columns.tolist(), self.centre.tolist(), strict=True)
        ]
        terms, weights = [graph.constant(self.value), *moves], [1.0, *self.slope.tolist()]
        upper = sp.coo_array(sp.triu(self.hessian))
        for i, j, entry in zip(upper.row.tolist(), upper.col.tolist(), upper.data.tolist(), strict=True):
            terms.append(
                graph.power(moves[i], graph.constant(2.0)) if i == j else graph.product(moves[i], moves[j])
            )
            weights.append(entry / 2 if i == j else entry)
        return graph.total(terms, weights)


@dataclass(frozen=True)
class Polynomials:
    """Some rows of one callback: ``linear`` ones, which are matrix @ x + offset, and quadratic ones."""

    linear: Array
    matrix: Matrix
    offset: Array
    quadratics: dict[int, Quadratic]

    @property
    def rows(self) -> Array:
        return np.concatenate([self.linear, list(self.quadratics)]).astype(int)

    def only(self, rows: Array) -> "Polynomials":
        (kept,) = np.isin(self.linear, rows).nonzero()
        if len(rows) == len(self.rows):
            return self
        quadratics = {row: self.quadratics[row] for row in rows.tolist() if row in self.quadratics}
        return Polynomials(self.linear[kept], self.matrix[kept], self.offset[kept], quadratics)


class Table:
    """Evaluates some polynomials together: a row for each point, and a column for each of their rows."""

    def __init__(self, parts: Sequence[Polynomials]) -> None:
        self._matrix = stack([part.matrix for part in parts])
        self._magnitudes, self._offset = abs(self._matrix), np.concatenate([part.offset for part in parts])
        quadratics = [one for part in parts for one in part.quadratics.values()]
        is_quadratic = [np.arange(len(part.rows)) >= len(part.linear) for part in parts]
        self._order = np.argsort(np.argsort(np.concatenate(is_quadratic), kind="stable"))
        self._values = np.array([one.value for one in quadratics])
        if quadratics:
            self._starts = np.cumsum([0, *(len(one.columns) for one in quadratics[:-1])])
            self._columns, self._centre, self._slope = (
                np.concatenate([getattr(one, name) for one in quadratics])
                for name in ("columns", "centre", "slope")
            )
            self._hessian = sp.block_diag([one.hessian for one in quadratics], format="csr")
            self._bends = abs(self._hessian)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The values, and the sizes of their terms."""
        values = (self._matrix @ points.T).T + self._offset
        sizes = (self._magnitudes @ np.abs(points).T).T + np.abs(self._offset)
        if len(self._values):
            d = points[:, self._columns] - self._centre
            terms = d * (self._slope + (self._hessian @ d.T).T / 2)
            values = np.hstack([values, self._values + np.add.reduceat(terms, self._starts, axis=1)])
            terms = np.abs(d) * (np.abs(self._slope) + (self._bends @ np.abs(d).T).T)
            sizes = np.hstack([sizes, np.abs(self._values) + np.add.reduceat(terms, self._starts, axis=1)])
        return values[:, self._order], sizes[:, self._order]
