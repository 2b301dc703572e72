"""Rows that probes show to be linear or quadratic, and their comparison with real calls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, stack
from iarqp_con.convex_set import EQUALITY_TOLERANCE
from iarqp_con.modeling.expressions import graph
from iarqp_con.modeling.expressions.graph import Node
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback
from iarqp_con.tolerances import ROUNDING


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
            self._hessian_magnitudes = abs(self._hessian)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The values, and the sizes of their terms."""
        values = (self._matrix @ points.T).T + self._offset
        sizes = (self._magnitudes @ np.abs(points).T).T + np.abs(self._offset)
        if len(self._values):
            d = points[:, self._columns] - self._centre
            terms = d * (self._slope + (self._hessian @ d.T).T / 2)
            values = np.hstack([values, self._values + np.add.reduceat(terms, self._starts, axis=1)])
            terms = np.abs(d) * (np.abs(self._slope) + (self._hessian_magnitudes @ np.abs(d).T).T)
            sizes = np.hstack([sizes, np.abs(self._values) + np.add.reduceat(terms, self._starts, axis=1)])
        return values[:, self._order], sizes[:, self._order]


@dataclass(frozen=True)
class Probed:
    """Polynomials that stand for rows of a callback for as long as they agree with it."""

    callback: Callback
    polynomials: Polynomials


class Comparison:
    """Of some callbacks with their polynomials."""

    def __init__(self, parts: Sequence[Probed]) -> None:
        self._parts, self._table = parts, Table([part.polynomials for part in parts])
        rows, region = [part.polynomials.rows for part in parts], parts[0].callback.region
        starts = np.cumsum([0, *(part.callback.size for part in parts)])
        self._rows = np.concatenate([own + start for own, start in zip(rows, starts, strict=False)])
        self.owners = np.repeat(range(len(parts)), list(map(len, rows)))
        """For each row of the polynomials, the index of its callback."""
        slack = ROUNDING / EPS * np.array([part.callback.rounding for part in parts])[self.owners]
        self._share = np.maximum(EQUALITY_TOLERANCE, slack)
        self._floor = slack * self._table.evaluate((region.origin + region.sizes)[None])[1]
        """A callback may sum larger terms than its polynomial has, as in (x + 1) - 1 near zero."""

    def agreement(self, points: Array, real: Array | None = None) -> Array:
        """For each row of the polynomials, whether its callback has its values at all the points."""
        if real is None:
            real = np.array(
                [np.concatenate([part.callback.values(x) for part in self._parts]) for x in points]
            )
        values, sizes = self._table.evaluate(points)
        return (np.abs(real[:, self._rows] - values) <= self._share * sizes + self._floor).all(axis=0)


class MisreadError(Exception):
    """The constraint at ``position`` is not what it was read as, at x."""

    def __init__(self, position: int, x: Array, unmade: str = "") -> None:
        """``unmade`` names the count that includes a call which was therefore not made."""
        super().__init__(position, x, unmade)
