"""Rows that are linear or quadratic, as probes of a callback show them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix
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

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The value at each point, and the size of its terms."""
        d = points[:, self.columns] - self.centre
        size = np.abs(d)
        return (
            self.value + d @ self.slope + (d * (self.hessian @ d.T).T).sum(axis=1) / 2,
            abs(self.value) + size @ np.abs(self.slope) + (size * (abs(self.hessian) @ size.T).T).sum(axis=1),
        )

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
        return np.array([*self.linear, *self.quadratics], int)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The values and the sizes of their terms: a row for each point, a column for each of ``rows``."""
        values = [(self.matrix @ points.T).T + self.offset]
        sizes = [(abs(self.matrix) @ np.abs(points).T).T + np.abs(self.offset)]
        for quadratic in self.quadratics.values():
            value, size = quadratic.evaluate(points)
            values.append(value[:, None])
            sizes.append(size[:, None])
        return np.hstack(values), np.hstack(sizes)

    def only(self, rows: Array) -> "Polynomials":
        (kept,) = np.isin(self.linear, rows).nonzero()
        quadratics = {row: self.quadratics[row] for row in rows.tolist() if row in self.quadratics}
        return Polynomials(self.linear[kept], self.matrix[kept], self.offset[kept], quadratics)
