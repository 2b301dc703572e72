"""One Pyomo constraint as it was read, and the refusal of one that is not convex."""

import math
from dataclasses import dataclass
from typing import Any

from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.forms import flatten
from iarqp_con.modeling.expressions.graph import is_kinked
from iarqp_con.modeling.expressions.sides import Inequality, Side
from iarqp_con.modeling.from_pyomo.reader import Graph, Reader, describe, shown
from iarqp_con.modeling.from_pyomo.variables import FIXED_TOLERANCE


@dataclass(eq=False, slots=True, kw_only=True)
class Reading(Inequality):
    """What was read from ``expression``."""

    expression: Any
    limits: tuple[Any, Any]
    """The limits as Pyomo has them."""
    graph: Graph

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
    low, high = _limits((lower, upper), constraint, reader)
    expression, limits = constraint.expr, (lower, upper)
    return Reading(constraint, graph.root, form, low, high, expression=expression, limits=limits, graph=graph)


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


def check_assumption(assume_convex: bool, side: Side) -> None:
    constraint = side.inequality.owner
    limit = f"{'<=' if side.sign > 0 else '>='} {side.limit:g}"
    opening = f"{describe(constraint)} ({shown(constraint.body)} {limit}) cannot be proved convex"
    if is_kinked(side.inequality.body):
        raise ModelError(
            f"{opening}, and abs is not smooth. Replace abs(e) by a variable t with -t <= e, e <= t."
        )
    if not assume_convex:
        raise ModelError(
            f"{opening}. Only the objective may be nonconvex. If the constraint is convex, give its "
            "variables the bounds that make it so, or pass assume_convex=True. If not, penalise it instead."
        )
