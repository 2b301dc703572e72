"""One Pyomo constraint, as a row, or side by side as a ball, a cone or a sum of atoms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.atoms import Recogniser, Signs, Sum, UnrecognisedError
from iarqp_con.modeling.expressions.forms import (
    Form,
    Product,
    as_norm,
    as_products,
    as_squares,
    combination,
    flatten,
)
from iarqp_con.modeling.expressions.graph import Graph, Reader, describe, shown
from iarqp_con.modeling.from_pyomo.variables import FIXED_TOLERANCE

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

    sign: float
    limit: float
    shape: Ball | Cone | Sum | None
    """None if it is not made of known atoms."""
    is_redundant: bool
    """Whether it holds wherever the rest of the constraint does, like the left of 0 ≤ x² ≤ 1."""


@dataclass(eq=False, slots=True)
class Reading:
    """lower ≤ body ≤ upper, as read from ``expression``."""

    expression: Any
    limits: tuple[Any, Any]
    """The limits as Pyomo has them."""
    lower: float
    upper: float
    graph: Graph
    form: Form
    sides: list[Side] | None = None
    signs: tuple[tuple[Form, int], ...] = ()
    """What ``sides`` took from the variables' bounds."""

    @property
    def is_row(self) -> bool:
        """Whether it is linear. With no variables it is a row only if it fails, to make the set empty."""
        if self.form.terms or self.form.linear:
            return not self.form.terms and (self.lower, self.upper) != (-math.inf, math.inf)
        value = self.form.constant
        slack = FIXED_TOLERANCE * max(1.0, abs(value), *(abs(number) for _, number in self.graph.constants))
        return not self.lower - slack <= value <= self.upper + slack


def read_constraint(constraint: Any, reader: Reader, earlier: Reading | None) -> Reading:
    """The earlier reading, if nothing that it rests on has changed, or else a new one."""
    if (
        earlier is not None
        and earlier.expression is constraint.expr
        and earlier.graph.is_current()
        and _limits(earlier.limits, constraint, reader) == (earlier.lower, earlier.upper)
    ):
        return earlier
    try:
        lower, body, upper = constraint.to_bounded_expression()
    except ValueError:
        raise _variable_limit(constraint) from None
    graph = reader.read(body, constraint)
    form = flatten(graph.root)
    if not math.isfinite(form.constant + sum(form.linear.values())):
        raise ModelError(f"{describe(constraint)} has coefficients that overflow. Scale it down.")
    return Reading(constraint.expr, (lower, upper), *_limits((lower, upper), constraint, reader), graph, form)


def _limits(limits: tuple[Any, Any], constraint: Any, reader: Reader) -> tuple[float, float]:
    lower = -math.inf if limits[0] is None else reader.limit(limits[0], constraint)
    upper = math.inf if limits[1] is None else reader.limit(limits[1], constraint)
    if lower is None or upper is None:
        raise _variable_limit(constraint)
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise ModelError(
            f"{describe(constraint)} has the limits ({lower:g}, {upper:g}), and no number lies between them. "
            "Correct them, with the lower one first."
        )
    return lower, upper


def _variable_limit(constraint: Any) -> ModelError:
    return ModelError(
        f"{describe(constraint)} is a range with a variable limit. Write it as two constraints."
    )


def sides_of(constraint: Any, reading: Reading, bounds: Callable[[int], tuple[float, float]]) -> list[Side]:
    """The sides of a nonlinear constraint, kept for as long as the bounds give the same signs."""
    if reading.lower == reading.upper:
        raise ModelError(
            f"{describe(constraint)} ({shown(constraint.expr)}) is a nonlinear equality, so not convex. "
            "Relax it to an inequality, or substitute it into the objective, which may be nonconvex."
        )
    signs = Signs(bounds)
    if reading.sides is None or any(signs.of(form) != sign for form, sign in reading.signs):
        signs = Signs(bounds)
        limits = [
            (sign, limit)
            for sign, limit in ((1.0, reading.upper), (-1.0, reading.lower))
            if math.isfinite(limit)
        ]
        # Dropping the only side of a constraint would drop its domain too.
        may_drop = len(limits) == 2 or not reading.graph.root.singular
        reading.sides = []
        for sign, limit in limits:
            shape = _shape(reading.form.scaled(sign, -sign * limit), signs, len(reading.graph.nodes))
            is_redundant = may_drop and isinstance(shape, Sum) and signs.is_nonnegative(shape.scaled(-1.0))
            reading.sides.append(Side(sign, limit, shape, is_redundant))
        reading.signs = tuple(signs.answers)
    return reading.sides


def _shape(form: Form, signs: Signs, operations: int) -> Ball | Cone | Sum | None:
    """What form ≤ 0 is."""
    if (products := as_products(form)) is not None:
        if (found := as_squares(products)) is not None:
            return Ball(found[0], combination([(1.0, form), (1.0, found[1])]))
        if (cone := _squared_cone(products, form, signs)) is not None:
            return cone
    try:
        total = Recogniser(signs, operations).sum(form)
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
