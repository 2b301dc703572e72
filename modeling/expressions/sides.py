"""A nonlinear inequality, side by side, as a ball, a cone or a sum of atoms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from iarqp_con.modeling.expressions.atoms import Recogniser, Signs, Sum, UnrecognisedError
from iarqp_con.modeling.expressions.forms import Form, Product, as_norm, as_products, as_squares, combination
from iarqp_con.modeling.expressions.graph import Node, operations

CONE_TRIALS = 8
"""How many terms of an indefinite quadratic are tried as the axis of a cone."""


@dataclass(frozen=True, slots=True)
class Ball:
    """Σ squares² + affine ≤ 0. The side's multiplier is this one's times ``factor``."""

    squares: list[Form]
    affine: Form
    factor: float = 1.0


@dataclass(frozen=True, slots=True)
class Cone:
    """‖entries‖ ≤ height. The side is the difference of the two, or of their squares."""

    height: Form
    entries: list[Form]
    is_squared: bool


@dataclass(frozen=True, eq=False, slots=True)
class Side:
    """sign * (body - limit) ≤ 0."""

    inequality: "Inequality"
    sign: float
    limit: float
    shape: Any
    """A Ball, Cone or Sum; None if it is not made of known atoms."""
    is_redundant: bool
    """Whether it holds wherever the rest of the constraint does, like the left of 0 ≤ x² ≤ 1."""


@dataclass(eq=False, slots=True)
class Inequality:
    """lower ≤ body ≤ upper, where ``form`` is ``flatten(body)``. Messages call it ``owner.name``."""

    owner: Any
    body: Node
    form: Form
    lower: float
    upper: float
    _sides: list[Side] | None = None
    _signs: tuple[tuple[Form, int], ...] = ()

    def sides(self, bounds: Callable[[int], tuple[float, float]]) -> list[Side]:
        """They are kept for as long as the bounds give the same signs."""
        if self._sides is None or any(Signs(bounds).of(form) != sign for form, sign in self._signs):
            signs, self._sides = Signs(bounds), []
            limits = [pair for pair in ((1.0, self.upper), (-1.0, self.lower)) if math.isfinite(pair[1])]
            # Dropping the only side of a constraint would drop its domain too.
            may_drop = len(limits) == 2 or not self.body.singular
            for sign, limit in limits:
                shape = _shape(self.form.scaled(sign, -sign * limit), signs, len(operations(self.body)))
                is_redundant = may_drop and isinstance(shape, Sum) and signs.is_nonnegative(shape.scaled(-1))
                self._sides.append(Side(self, sign, limit, shape, is_redundant))
            self._signs = tuple(signs.answers)
        return self._sides


def _shape(form: Form, signs: Signs, size: int) -> Ball | Cone | Sum | None:
    """What form ≤ 0 is."""
    if (products := as_products(form)) is not None:
        if (found := as_squares(products)) is not None:
            return Ball(found[0], combination([(1.0, form), (1.0, found[1])]))
        if (cone := _squared_cone(products, form, signs)) is not None:
            return cone
    try:
        total = Recogniser(signs, size).sum(form)
    except UnrecognisedError:
        return None
    if len(total.terms) != 1 or total.terms[0][0] < 0 or total.terms[0][1].kind != "norm":
        return total
    weight, norm = total.terms[0]
    entries, height = [arg.affine.scaled(weight) for arg in norm.args], total.affine.scaled(-1.0)
    if height.linear:
        return Cone(height, entries, is_squared=False)
    radius = height.constant
    return Ball(entries, Form(-radius * abs(radius)), 2 * radius)


def _squared_cone(products: list[Product], affine: Form, signs: Signs) -> Cone | None:
    """‖u‖² ≤ y z, with y and z of one sign, which is ‖(u, (y - z) / 2)‖ ≤ (y + z) / 2. Often y is z."""
    candidates = [k for k, (weight, first, second) in enumerate(products) if weight < 0 or first != second]
    candidates.sort(key=lambda k: products[k][1] != products[k][2])
    for k in candidates[:CONE_TRIALS]:
        weight, first, second = products[k]
        first_sign, second_sign = signs.of(first), signs.of(second)
        if weight * first_sign * second_sign >= 0:
            continue
        entries = as_norm(products[:k] + products[k + 1 :], affine)
        if entries is not None:
            half = abs(weight) ** 0.5 / 2
            y, z = first.scaled(first_sign * half), second.scaled(second_sign * half)
            if y != z:
                entries.append(combination([(1.0, y), (-1.0, z)]))
            return Cone(combination([(1.0, y), (1.0, z)]), entries or [Form()], is_squared=True)
    return None
