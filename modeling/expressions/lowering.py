"""Proved shapes as rows, quadratics and cones, with auxiliary variables for the atoms that need them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iarqp_con.cones import ConeKind
from iarqp_con.modeling.expressions import graph
from iarqp_con.modeling.expressions.atoms import CONCAVE, CONVEX, Atom, Sum
from iarqp_con.modeling.expressions.forms import Form, added
from iarqp_con.modeling.expressions.graph import Columns
from iarqp_con.modeling.expressions.sides import Ball, Cone, Shape
from iarqp_con.modeling.linear_set import INWARD

LIMIT = graph.variable(-1)
"""A rise in the limit of the shape at hand. Forms carry it as a term, which gives the shape's multiplier."""
ZERO, ONE, AT_LIMIT = Form(), Form(1.0), Form(terms={LIMIT: 1.0})
IMBALANCE = 10
"""The two factors of a rotated cone are rescaled when their sizes differ by more than this power of two."""


class Piece(NamedTuple):
    """A row ``forms[0] ≥ 0``, a quadratic ``forms[0] ≥ Σ forms[1:]²``, or the entries of a cone."""

    owner: int
    forms: list[Form]
    exponents: Sequence[float] = ()
    is_equality: bool = False


class Lowering:
    """Its forms are keyed by column. Auxiliary variables are numbered on from ``size``."""

    def __init__(self, columns: Columns, size: int) -> None:
        self._columns, self.size, self._owner = columns, size, -1
        self.rows: list[Piece] = []
        self.quadratics: list[Piece] = []
        self.cones: dict[tuple[ConeKind, int], list[Piece]] = defaultdict(list)

    def add(self, owner: int, shape: Shape, is_equality: bool = False) -> None:
        """Holds the shape at or below zero."""
        self._owner = owner
        if isinstance(shape, Ball):
            slack = self._placed(shape.affine, -1.0)
            slack.terms[LIMIT] = 1.0
            self.quadratics.append(Piece(owner, [slack, *map(self._placed, shape.squares)]))
        elif isinstance(shape, Cone):
            height = self._placed(shape.height)
            height.terms[LIMIT] = 1.0
            self._cone(ConeKind.SECOND_ORDER, [height, *map(self._placed, shape.entries)])
        elif is_equality:
            self._row(_less(AT_LIMIT, self._placed(shape.affine)), is_equality=True)
        else:
            self._at_most(shape, 1.0, AT_LIMIT)

    def cost(self, owner: int, total: Sum) -> dict[int, float]:
        """The weights of auxiliary variables, whose least weighted sum is the value of a convex sum."""
        self._owner = owner
        weights = self._estimate(Sum(ZERO, total.terms), CONVEX).linear
        if (affine := self._placed(total.affine)) != ZERO:
            self._row(_less(value := self._auxiliary(), affine), is_equality=True)
            weights |= value.linear
        return weights

    def _placed(self, form: Form, factor: float = 1.0) -> Form:
        columns = self._columns
        return Form(factor * form.constant, {columns[k]: factor * v for k, v in form.linear.items()}, {})

    def _auxiliary(self) -> Form:
        self.size += 1
        return Form(0.0, {self.size - 1: 1.0}, {})

    def _estimate(self, total: Sum, curvature: int) -> Form:
        """A form that is at least a convex sum, or at most a concave one, and that can equal it."""
        form = self._placed(total.affine)
        return added([(1.0, form), *self._stand_ins(total.terms, curvature)]) if total.terms else form

    def _stand_ins(self, terms: list[tuple[float, Atom]], curvature: int) -> list[tuple[float, Form]]:
        pairs = [(weight, self._auxiliary()) for weight, _ in terms]
        for (weight, atom), (_, value) in zip(terms, pairs, strict=True):
            self._bound(atom, value, curvature * weight)
        return pairs

    def _at_most(self, total: Sum, sign: float, limit: Form, inward: float = 0.0) -> None:
        """sign * total ≤ limit, moved inside by a share of its constant."""
        slack = added([(1.0, limit), (-sign, self._placed(total.affine))])
        slack.constant -= inward * abs(slack.constant)
        squares, terms = [], []
        for weight, atom in total.terms:
            if atom.is_square and sign * weight > 0:
                squares.append(self._placed(atom.args[0].affine, math.sqrt(sign * weight)))
            else:
                terms.append((sign * weight, atom))
        last = terms.pop() if not squares and _takes_the_rest(terms, slack) else None
        if terms:
            slack = added([(1.0, slack), *((-w, value) for w, value in self._stand_ins(terms, CONVEX))])
        if last is not None:
            self._bound(last[1], slack.scaled(1 / last[0]), last[0])
        elif squares:
            self.quadratics.append(Piece(self._owner, [slack, *squares]))
        else:
            self._row(slack)

    def _bound(self, atom: Atom, limit: Form, weight: float) -> None:
        """A convex atom is at most the limit, and a concave one at least."""
        assert weight * atom.curvature > 0, "a proof gives each atom a weight of its curvature's sign"
        kind, args, p = atom.kind, atom.args, atom.exponent
        if not limit.linear and (inverse := _inverse(atom, limit)) is not None:
            self._each_at_most(atom, inverse, INWARD)
        elif kind in ("abs", "max"):
            self._each_at_most(atom, limit)
        elif atom.is_square:
            self.quadratics.append(Piece(self._owner, [limit, self._placed(args[0].affine)]))
        elif kind == "log_sum_exp":
            self._log_sum_exp(args, limit)
        else:
            self._conic(
                kind, list(map(self._estimate, args, atom.argument_curvatures)), limit, p, atom.weights
            )

    def _each_at_most(self, atom: Atom, limit: Form, inward: float = 0.0) -> None:
        for arg, curvature in zip(atom.args, atom.argument_curvatures, strict=True):
            self._at_most(arg, curvature, limit.scaled(curvature), inward)
            if not arg.terms and (atom.kind == "abs" or atom.exponent > 1):
                self._at_most(arg, -1.0, limit, inward)

    def _conic(self, kind: str, entries: list[Form], t: Form, p: float, weights: Sequence[float]) -> None:
        a, b = entries[0], entries[-1]
        match kind:
            case "exp":
                self._cone(ConeKind.EXPONENTIAL, [a, ONE, t])
            case "log":
                self._cone(ConeKind.EXPONENTIAL, [t, ONE, a])
            case "rel_entr":
                self._cone(ConeKind.EXPONENTIAL, [t.scaled(-1.0), a, b])
            case "exp_ratio":
                self._cone(ConeKind.EXPONENTIAL, [a, b, t])
            case "mean":
                self._mean(entries, weights, t)
            case "ratio":
                self._mean([t, b], (1 / p, 1 - 1 / p), a)
            case "power":
                self._power(a, p, ONE, t)
            case "norm" if p == 2:
                self._cone(ConeKind.SECOND_ORDER, [t, *entries])
            case _:  # the terms |entry| ** p * t ** (1 - p) of a norm add up to t
                shares = [self._auxiliary() for _ in entries]
                for entry, share in zip(entries, shares, strict=True):
                    self._power(entry, p, t, share)
                total = added([(1.0, share) for share in shares])
                self._row(_less(total, t) if 0 < p < 1 else _less(t, total))

    def _power(self, base: Form, p: float, unit: Form, t: Form) -> None:
        """t bounds base ** p * unit ** (1 - p): from below for 0 < p < 1, and else from above."""
        if p > 1:
            self._mean([t, unit], (1 / p, 1 - 1 / p), base)
        elif p > 0:
            self._mean([base, unit], (p, 1 - p), t)
        else:  # never as a second-order cone, in which a small t would be added to a large base
            self._cone(ConeKind.POWER, [t, base, unit], (1 / (1 - p), 1 - 1 / (1 - p)))

    def _mean(self, bases: list[Form], weights: Sequence[float], entry: Form) -> None:
        """|entry| ≤ Π base ** weight. The root of a product is a second-order cone."""
        if tuple(weights) != (0.5, 0.5):
            return self._cone(ConeKind.POWER, [*bases, entry], weights)
        first, second = (math.frexp(math.hypot(base.constant, *base.linear.values()))[1] for base in bases)
        factor = 2.0 ** ((second - first) // 2 if abs(second - first) > IMBALANCE else 0)
        pair = [added([(factor / 2, bases[0]), (sign / factor, bases[1])]) for sign in (0.5, -0.5)]
        self._cone(ConeKind.SECOND_ORDER, [*pair, entry])

    def _log_sum_exp(self, args: Sequence[Sum], limit: Form) -> None:
        """Σ exp(argument - limit) ≤ 1."""
        exponents = [_less(self._estimate(arg, CONVEX), limit) for arg in args]
        known = [form for form in exponents if not form.linear and form.constant < 0]
        rest = added([(1.0, ONE), *((-math.exp(e.constant), Form(1.0, {}, e.terms)) for e in known)])
        varying = [form for form in exponents if form.linear or form.constant >= 0]
        if len(varying) == 1 and rest.constant > 0:
            row = _less(_through(rest, math.log(rest.constant), 1 / rest.constant), varying[0])
            return self._row(row.scaled(1.0, -INWARD * abs(row.constant)))
        shares = [self._auxiliary() for _ in varying]
        for form, share in zip(varying, shares, strict=True):
            self._cone(ConeKind.EXPONENTIAL, [form, ONE, share])
        self._row(added([(1.0, rest), *((-1.0, share) for share in shares)]))

    def _cone(self, kind: ConeKind, entries: list[Form], exponents: Sequence[float] = ()) -> None:
        self.cones[kind, len(entries)].append(Piece(self._owner, entries, exponents))

    def _row(self, slack: Form, is_equality: bool = False) -> None:
        """A row on one variable is divided through, so that it becomes a bound, and is rounded inward."""
        if len(slack.linear) == 1:
            ((column, entry),) = slack.linear.items()
            size, constant = abs(entry), slack.constant / abs(entry)
            if size * constant > slack.constant and not is_equality:
                constant = math.nextafter(constant, -math.inf)
            slack = Form(constant, {column: entry / size}, slack.scaled(1 / size).terms)
        if slack.linear or slack.constant < 0 or (is_equality and slack.constant):
            self.rows.append(Piece(self._owner, [slack], (), is_equality))


def _takes_the_rest(terms: list[tuple[float, Atom]], slack: Form) -> bool:
    """Whether the last atom can be bounded by the rest of its sum, and so needs no variable of its own."""
    if not 0 < len(terms) <= 2:
        return False
    atom = terms[-1][1]
    if atom.curvature == CONCAVE and atom.kind != "log":  # its cone bounds the limit's absolute value
        return len(terms) == 1 and not slack.linear and slack.constant <= 0
    return len(atom.args) <= 2 or len(slack.linear) <= 2  # each argument may repeat the limit


def _less(first: Form, second: Form) -> Form:
    return added([(1.0, first), (-1.0, second)])


def _through(limit: Form, value: float, slope: float) -> Form:
    """A constant limit, after a function that has this value and slope there."""
    return Form(value, {}, limit.scaled(slope).terms)


@np.errstate(all="ignore")
def _inverse(atom: Atom, limit: Form) -> Form | None:
    """The limit on the argument that a constant limit on a monotone atom comes to."""
    level, p = np.float64(limit.constant), atom.exponent
    if atom.kind == "exp":
        value, slope = np.log(level), 1 / level
    elif atom.kind == "log":
        value = slope = np.exp(level)
    elif atom.kind == "power" and level > 0:
        value, slope = level ** (1 / p), level ** (1 / p - 1) / p
    elif atom.kind == "power" and p > 1:  # at zero the gradient vanishes, and there is no multiplier
        return _through(limit, limit.constant, 1.0 if level else math.nan)
    else:
        return None
    return _through(limit, float(value), float(slope)) if np.isfinite(value) and slope else None
