"""Inequalities on graphs, from any language, as blocks of a set; and their multipliers."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Curved, Multipliers, Quadratics
from iarqp_con.modeling.expressions.atoms import Sum
from iarqp_con.modeling.expressions.forms import affine_map
from iarqp_con.modeling.expressions.graph import Columns, evaluate, gradients
from iarqp_con.modeling.expressions.intervals import Bounds, Interval, implied_bounds
from iarqp_con.modeling.expressions.lowering import LIMIT, Lowering, Piece
from iarqp_con.modeling.expressions.sides import Ball, Cone, Inequality, Side
from iarqp_con.modeling.intersection import intersection, shares
from iarqp_con.modeling.linear_set import LazyLabels, LinearSet, linear_set, reconciled

SEPARATE = 20
"""When more constraints than this have cones of one kind, they share a block, and a name in messages."""


class Blocks:
    """The proved sides, and the epigraph of a cost, as a set of their own over ``n`` variables."""

    def __init__(self, sides: list[Side], cost: Sum | None, columns: Columns, n: int) -> None:
        self.source, self.sides, self.columns = (sides, cost), sides, columns
        lowering = Lowering(columns, n)
        for owner, side in enumerate(sides):
            if side.shape is not None:
                lowering.add(owner, side.shape, side.is_equality)
        weights = {} if cost is None else lowering.cost(len(sides), cost)
        self._size, self._rows, balls = lowering.size, lowering.rows, lowering.quadratics
        unproved = [Piece(owner, []) for owner, side in enumerate(sides) if side.shape is None]
        self._curved = curved = balls + unproved
        self._cones = cones = [
            (key[0], part) for key, like in lowering.cones.items() for part in _parts(like)
        ]
        self._linear = self._polyhedron()
        own = self._linear.set
        lower, upper = reconciled(own.lower, own.upper, True, False)
        self.set = replace(
            own,
            n=n,
            lower=lower,
            upper=upper,
            curved=(self._quadratics(balls),) if balls else (),
            cones=tuple([self._cone_block(kind, pieces) for kind, pieces in cones]),
            cost=np.array([weights.get(column, 0.0) for column in range(n, self._size)]) if weights else None,
            labels=replace(
                own.labels,
                curved=LazyLabels(len(curved), lambda i: self._name(curved[i])),
                cones=LazyLabels(len(cones), lambda i: self._name(*cones[i][1])),
            ),
        )

    def joined(self, base: ConvexSet, assumed: Sequence[Curved] = ()) -> ConvexSet:
        """After a base set's own constraints. ``assumed`` holds the sides that have no proof."""
        own = replace(self.set, curved=(*self.set.curved, *assumed)) if assumed else self.set
        return intersection(base, own)

    def _mapped(self, forms: list[Any]) -> tuple[Any, Array]:
        return affine_map(forms, range(self._size), self._size)

    def _polyhedron(self) -> LinearSet:
        pieces, free = self._rows, np.full(self._size, np.inf)
        slack, offset = self._mapped([piece.forms[0] for piece in pieces])
        limits = np.where([piece.is_equality for piece in pieces], offset, -np.inf), offset
        return linear_set((-free, free), -slack, limits, lambda side, i: "", lambda i: self._name(pieces[i]))

    def _quadratics(self, pieces: list[Piece]) -> Quadratics:
        factor, offset = self._mapped([form for piece in pieces for form in piece.forms[1:]])
        slack, bound = self._mapped([piece.forms[0] for piece in pieces])
        group = np.arange(len(pieces)).repeat([len(piece.forms) - 1 for piece in pieces])
        return Quadratics(factor, offset, group, -slack, bound)

    def _cone_block(self, kind: ConeKind, pieces: list[Piece]) -> Cones:
        matrix, offset = self._mapped([form for piece in pieces for form in piece.forms])
        exponents = np.array([piece.exponents for piece in pieces]) if kind is ConeKind.POWER else None
        return Cones(kind, len(pieces[0].forms), matrix, offset, exponents)

    def _name(self, *pieces: Piece) -> str:
        first, *others = dict.fromkeys(piece.owner for piece in pieces)
        name = self.sides[first].inequality.owner.name if first < len(self.sides) else "the objective"
        return f"{name} and the {len(others):,} constraints like it" if others else name

    def split(
        self, base: ConvexSet, x: Array, given: Multipliers, is_ray: bool = False
    ) -> tuple[Multipliers, list[tuple[Side, float]]]:
        """The base's multipliers, and that of each side as the user wrote it.

        A ray belongs to no point, so it keeps the weights of the sides as they were proved.
        """
        theirs, own = shares(base, self.set, given, ties_to_second=True)
        totals, rows = [0.0] * (len(self.sides) + 1), self._linear.multipliers(own.bounds, own.rows)[1]
        parts = [*zip(self._rows + self._curved, np.append(rows, own.curved)[:, None].tolist(), strict=True)]
        for (_, pieces), y in zip(self._cones, own.cones, strict=True):
            parts += zip(pieces, y.reshape(len(pieces), -1).tolist(), strict=True)
        for piece, duals in parts:
            slopes = [form.terms.get(LIMIT, 0.0) for form in piece.forms] or [1.0]
            slopes = np.nan_to_num(slopes, nan=1.0).tolist() if is_ray else slopes
            totals[piece.owner] += sum([y * s for y, s in zip(duals, slopes, strict=False) if y and s])
        pairs = [(side, y) for side, y in zip(self.sides, totals, strict=False) if side.sign]
        return theirs, pairs if is_ray else list(_as_written(pairs, self.columns, x.tolist()))


def _parts(pieces: list[Piece]) -> list[list[Piece]]:
    by_owner = defaultdict(list)
    for piece in pieces:
        by_owner[piece.owner].append(piece)
    return [pieces] if len(by_owner) > SEPARATE else list(by_owner.values())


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
