"""Inequalities on graphs, from any language, as blocks of a set; and their multipliers."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, stack
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Curved, Labels, Multipliers, Quadratics
from iarqp_con.modeling.expressions.atoms import Sum
from iarqp_con.modeling.expressions.forms import affine_map
from iarqp_con.modeling.expressions.graph import Columns, evaluate, gradients
from iarqp_con.modeling.expressions.intervals import Bounds, Interval, implied_bounds
from iarqp_con.modeling.expressions.lowering import LIMIT, Lowering, Piece
from iarqp_con.modeling.expressions.sides import Ball, Cone, Inequality, Side
from iarqp_con.modeling.intersection import chained, spread
from iarqp_con.modeling.linear_set import LazyLabels, LinearSet, linear_set, reconciled

SEPARATE = 20
"""When more constraints than this have cones of one kind, they share a block, and a name in messages."""


class Blocks:
    """The proved sides, and the epigraph of a cost, as numbers. New variables follow ``size`` others."""

    def __init__(self, sides: list[Side], cost: Sum | None, columns: Columns, size: int) -> None:
        self.source, self.sides, self.columns = (sides, cost, size), sides, columns
        lowering = Lowering(columns, size)
        for owner, side in enumerate(sides):
            if side.shape is not None:
                lowering.add(owner, side.shape, side.is_equality)
        self.cost = {} if cost is None else lowering.cost(len(sides), cost)
        self.size, self.row_pieces, self.quadratic_pieces = lowering.size, lowering.rows, lowering.quadratics
        self.cone_pieces = [
            (kind, part) for (kind, _), all_ in lowering.cones.items() for part in _parts(all_)
        ]
        self.rows = self._mapped([piece.forms[0] for piece in self.row_pieces]) if self.row_pieces else None
        self.quadratics = (self._quadratics(self.quadratic_pieces),) if self.quadratic_pieces else ()
        self.cones = tuple([self._cones(kind, pieces) for kind, pieces in self.cone_pieces])

    def _mapped(self, forms: list[Any]) -> tuple[Any, Array]:
        return affine_map(forms, range(self.size), self.size)

    def _quadratics(self, pieces: list[Piece]) -> Quadratics:
        factor, offset = self._mapped([form for piece in pieces for form in piece.forms[1:]])
        slack, bound = self._mapped([piece.forms[0] for piece in pieces])
        group = np.arange(len(pieces)).repeat([len(piece.forms) - 1 for piece in pieces])
        return Quadratics(factor, offset, group, -slack, bound)

    def _cones(self, kind: ConeKind, pieces: list[Piece]) -> Cones:
        matrix, offset = self._mapped([form for piece in pieces for form in piece.forms])
        exponents = np.array([piece.exponents for piece in pieces]) if kind is ConeKind.POWER else None
        return Cones(kind, len(pieces[0].forms), matrix, offset, exponents)

    def name(self, *pieces: Piece) -> str:
        first, *others = dict.fromkeys(piece.owner for piece in pieces)
        name = self.sides[first].inequality.owner.name if first < len(self.sides) else "the objective"
        return f"{name} and the {len(others):,} constraints like it" if others else name


def _parts(pieces: list[Piece]) -> list[list[Piece]]:
    by_owner = defaultdict(list)
    for piece in pieces:
        by_owner[piece.owner].append(piece)
    return [pieces] if len(by_owner) > SEPARATE else list(by_owner.values())


class Nonlinear:
    """A base set with the blocks after its own. ``assumed`` holds the sides that have no proof."""

    def __init__(self, base: ConvexSet, blocks: Blocks, assumed: Sequence[Curved] = ()) -> None:
        self._base, self.blocks = base, blocks
        self._linear: LinearSet | None = None
        self._curved = blocks.quadratic_pieces + [
            Piece(owner, [])
            for owner, side in enumerate(blocks.sides if assumed else ())
            if side.shape is None
        ]
        wide, curved, cones = spread(base, base.n, blocks.size), self._curved, blocks.cone_pieces
        wide = wide if blocks.rows is None else self._with_rows(wide)
        cost, labels = wide.cost, wide.labels
        if blocks.cost:
            cost = np.zeros(blocks.size - base.n) if cost is None else cost.copy()
            cost[[column - base.n for column in blocks.cost]] = list(blocks.cost.values())
        labels = Labels(
            labels.lower,
            labels.upper,
            labels.rows,
            chained(labels.curved, LazyLabels(len(curved), lambda i: blocks.name(curved[i]))),
            chained(labels.cones, LazyLabels(len(cones), lambda i: blocks.name(*cones[i][1]))),
        )
        polyhedron = wide.lower, wide.upper, wide.rows, wide.row_lower, wide.row_upper
        curves = (*wide.curved, *blocks.quadratics, *assumed)
        self.set = ConvexSet(base.n, *polyhedron, curves, wide.cones + blocks.cones, cost, labels)

    def _with_rows(self, wide: ConvexSet) -> ConvexSet:
        blocks, labels, size = self.blocks, wide.labels, self._base.size
        assert blocks.rows is not None
        (slack, offset), pieces = blocks.rows, blocks.row_pieces
        self._linear = linear = linear_set(
            (wide.lower, wide.upper),
            -slack,
            (np.where([piece.is_equality for piece in pieces], offset, -np.inf), offset),
            lambda side, i: getattr(labels, side)[i] if i < size else "",
            lambda row: blocks.name(pieces[row]),
        )
        own, keeps_lower = linear.set, linear.set.lower == wide.lower
        lower, upper = reconciled(own.lower, own.upper, ~keeps_lower | (own.upper != wide.upper), keeps_lower)
        return replace(
            wide,
            lower=lower,
            upper=upper,
            rows=stack([wide.rows, own.rows]),
            row_lower=np.concatenate([wide.row_lower, own.row_lower]),
            row_upper=np.concatenate([wide.row_upper, own.row_upper]),
            labels=replace(
                labels,
                lower=own.labels.lower,
                upper=own.labels.upper,
                rows=chained(labels.rows, own.labels.rows),
            ),
        )

    def split(
        self, x: Array, given: Multipliers, is_ray: bool = False
    ) -> tuple[Multipliers, list[tuple[Side, float]]]:
        """The base's multipliers, and that of each side as the user wrote it.

        A ray belongs to no point, so it keeps the weights of the sides as they were proved.
        """
        base, blocks, bounds = self._base, self.blocks, given.bounds
        row, curve, cone = len(base.row_lower), len(given.curved) - len(self._curved), len(base.cones)
        totals = [0.0] * (len(blocks.sides) + 1)
        parts: list[tuple[Piece, list[float]]] = []
        if self._linear is not None:
            bounds, rows = self._linear.multipliers(bounds, given.rows[row:])
            parts += zip(blocks.row_pieces, rows[:, None].tolist(), strict=True)
        parts += zip(self._curved, given.curved[curve:, None].tolist(), strict=True)
        for (_, pieces), y in zip(blocks.cone_pieces, given.cones[cone:], strict=True):
            parts += zip(pieces, y.reshape(len(pieces), -1).tolist(), strict=True)
        for piece, duals in parts:
            slopes = [form.terms.get(LIMIT, 0.0) for form in piece.forms] or [1.0]
            slopes = np.nan_to_num(slopes, nan=1.0).tolist() if is_ray else slopes
            totals[piece.owner] += sum([y * s for y, s in zip(duals, slopes, strict=False) if y and s])
        pairs = [(side, y) for side, y in zip(blocks.sides, totals, strict=False) if side.sign]
        own = Multipliers(bounds[: base.size], given.rows[:row], given.curved[:curve], given.cones[:cone])
        return own, pairs if is_ray else list(_as_written(pairs, blocks.columns, x.tolist()))


def _as_written(pairs: list[tuple[Side, float]], columns: Columns, x: list[float]) -> Iterator[Any]:
    """On the boundary, the gradient of a shape is a multiple of its side's own."""
    for side, y in pairs:
        shape = side.shape
        if isinstance(shape, Ball):
            y *= shape.factor
        elif isinstance(shape, Cone) and shape.is_squared:  # the apex has no multiplier
            height = shape.height.constant + sum(w * x[columns[k]] for k, w in shape.height.linear.items())
            y = y / (2 * height) if height > 0 else 0.0
        if side.spelling is not None and y:
            found = gradients([side.spelling, side.inequality.body], lambda key: x[columns[key]])
            spelled, written = (math.hypot(*gradient.values()) for gradient in found)
            y *= spelled / written if written and math.isfinite(spelled / written) else math.nan
        yield side, y


def bounds_of(columns: Columns, base: ConvexSet) -> Bounds:
    """For the key of a variable, the bounds that the set states, or that its rows imply."""
    implied: list[Interval] = []

    def bounds(key: int) -> Interval:
        if not implied:
            implied.extend(zip(*(ends.tolist() for ends in implied_bounds(base)), strict=True))
        return implied[columns[key]]

    return bounds


def sides_as_written(inequalities: Sequence[Inequality], columns: Columns, x: Array) -> tuple[Array, Array]:
    """Each limit as left ≤ right, with the positive terms on the left. Where there is 0 / 0, both are 0."""
    point = x.tolist()
    nodes = [node for one in inequalities for node in (one.body, *one.form.terms)]
    values = dict(zip(nodes, evaluate(nodes, lambda key: point[columns[key]]), strict=True))
    pairs = []
    for one in inequalities:
        if (value := values[one.body]) is None:
            pairs += [(0.0, 0.0)] * (math.isfinite(one.lower) + math.isfinite(one.upper))
            continue
        terms = [weight * point[columns[key]] for key, weight in one.form.linear.items()]
        terms += [weight * (values[node] or 0.0) for node, weight in one.form.terms.items()]
        shift = -sum(term for term in terms if -math.inf < term < 0)
        pairs += [(one.lower + shift, value + shift)] if math.isfinite(one.lower) else []
        pairs += [(value + shift, one.upper + shift)] if math.isfinite(one.upper) else []
    left, right = np.reshape(pairs, (-1, 2)).T
    return left, right
