"""A Pyomo expression as a graph, which knows when the model has changed under it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core.expr as pe
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import DivisionExpression, ExternalFunctionExpression
from pyomo.core.kernel.parameter import IParameter

from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions import graph
from iarqp_con.modeling.expressions.forms import flatten
from iarqp_con.modeling.expressions.graph import PARTIAL, SMOOTH, Node, constant
from iarqp_con.modeling.expressions.sides import Inequality

MAX_OPERATIONS = 10_000_000
"""The most operations in one expression."""
FIXED_TOLERANCE = 1e-9
"""Fixed variables may break a bound, or a constraint with no other variables, by this much, relatively."""
NO_LIMITS = constant(-math.inf), constant(math.inf)
VARIABLE_LIMIT = "is a range with a variable limit. Write it as two constraints"


@dataclass(eq=False, slots=True)
class Graph:
    """One expression, with its limits. Mutable parameters and fixed variables are leaves of it."""

    expression: Any
    root: Node = field(init=False)
    limits: list[Node] = field(default_factory=list)
    variables: list[Any] = field(default_factory=list)
    parameters: list[Node] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    """Of the parameters. It is another list after each change."""
    formulas: list[tuple[Node, list[Node]]] = field(default_factory=list)
    """The constants that are worked out from parameters, in order, each with its arguments."""
    named: list[tuple[Any, Any]] = field(default_factory=list)
    """The named expressions, with what they held."""
    pinned: list[tuple[Node, Callable[[float], object], object]] = field(default_factory=list)
    """Constants that shaped the graph, each with the feature of its value that mattered, as it was."""
    structure: object = field(default_factory=object)
    """The same for graphs that differ only by the values of parameters."""
    holds: bool = True

    def is_intact(self, expression: Any) -> bool:
        """Whether the model still has this expression, with the same variables free."""
        if expression is not self.expression or any(leaf.fixed for leaf in self.variables):
            return False
        is_named_alike = not self.named or all(named.expr is held for named, held in self.named)
        return is_named_alike and all(leaf.source.is_fixed() for leaf in self.parameters)

    def update(self) -> bool:
        """Takes the parameters' present values, and says whether a new reading would give this graph."""
        if (values := [leaf.source(exception=False) for leaf in self.parameters]) != self.values:
            self.values, self.holds = values, False
            with suppress(TypeError, ValueError):
                for leaf, value in zip(self.parameters, values, strict=True):
                    leaf.data = float(value)
                for node, args in self.formulas:
                    node.data = _fold(node.source, [arg.data for arg in args])
                is_finite = math.isfinite(sum(values) + sum([node.data for node, _ in self.formulas]))
                self.holds = is_finite and all(
                    feature(node.data) == was for node, feature, was in self.pinned
                )
        return self.holds


@dataclass(eq=False, slots=True, kw_only=True)
class Reading(Inequality):
    """A constraint, at these values of its graph's parameters."""

    graph: Graph
    values: list[Any]

    @property
    def is_row(self) -> bool:
        """Whether it is linear. With no variables it is a row only if it fails, to make the set empty."""
        if self.form.terms or self.form.linear:
            return not self.form.terms and (self.lower, self.upper) != (-math.inf, math.inf)
        value = self.form.constant
        slack = FIXED_TOLERANCE * max(1.0, abs(value), *map(abs, filter(math.isfinite, self.values)))
        return not self.lower - slack <= value <= self.upper + slack


class Reader(pe.StreamBasedExpressionVisitor):
    """Reads expressions into graphs. A subexpression that is used twice is read once."""

    def __init__(self) -> None:
        super().__init__()
        self._graph, self._operations = Graph(None), 0
        self._owner: Any = None
        self._seen: dict[int, Node] = {}
        self._spoilers: dict[Node, Node] = {}
        """For an operation, a constant under it that is not finite. A factor of zero may yet cancel it."""

    def constraint(self, owner: Any, earlier: Reading | None) -> Reading:
        """The earlier reading, if nothing that it rests on has changed."""
        found = self.current(owner, None if earlier is None else earlier.graph)
        if earlier is not None and earlier.values is found.values:
            return earlier
        form, lower, upper = flatten(found.root), found.limits[0].data, found.limits[1].data
        if not math.isfinite(form.constant + sum(form.linear.values())):
            raise self._error("has coefficients that overflow. Scale it down")
        if not lower <= upper or lower == math.inf or upper == -math.inf:
            raise self._error(
                f"has the limits ({lower:g}, {upper:g}), and no number lies between them. "
                "Correct them, with the lower one first"
            )
        return Reading(owner, found.root, form, lower, upper, graph=found, values=found.values)

    def current(self, owner: Any, earlier: Graph | None) -> Graph:
        """The graph of a constraint or an objective. An earlier one takes the new values, if it can."""
        self._owner, expression = owner, owner.expr
        if earlier is None or not earlier.is_intact(expression):
            return self.read(expression, owner)
        if earlier.update():
            return earlier
        found = self.read(expression, owner)
        found.structure = earlier.structure
        return found

    def read(self, expression: Any, owner: Any) -> Graph:
        """Messages name ``owner``. If that is a constraint, the graph is its body and its limits."""
        self._graph = found = Graph(expression)
        self._owner, self._seen, self._spoilers, self._operations = owner, {}, {}, 0
        if hasattr(owner, "to_bounded_expression"):
            try:
                lower, expression, upper = owner.to_bounded_expression()
            except ValueError:
                raise self._error(VARIABLE_LIMIT) from None
            found.limits = [self._limit(lower, NO_LIMITS[0]), self._limit(upper, NO_LIMITS[1])]
        found.root = self._checked(self.walk_expression(expression))
        return found

    def _limit(self, expression: Any, absent: Node) -> Node:
        if expression is None or expression.__class__ in (int, float):
            return absent if expression is None else constant(expression)
        if (node := self.walk_expression(expression)).op != "constant":
            raise self._error(VARIABLE_LIMIT)
        return node

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        descend, leaf = self.beforeChild(None, expression, 0)
        return descend, expression if descend else leaf

    def beforeChild(self, parent: Any, child: Any, index: int) -> tuple[bool, Node | None]:
        if index and isinstance(parent, pe.Expr_ifExpression) and self._is_skipped(parent, index):
            return False, constant(0.0)
        if child.__class__ in native_types:
            return False, constant(self._number(child, parent))
        node = self._seen.get(id(child))
        if node is None:
            if child.is_expression_type():
                if child.is_named_expression_type():
                    self._graph.named.append((child, child.expr))
                return True, None
            node = self._seen[id(child)] = self._leaf(child)
        return False, node

    def exitNode(self, expression: Any, args: list[Node]) -> Node:
        if isinstance(expression, ExternalFunctionExpression):
            raise self._error(
                f"calls the ExternalFunction '{expression.getname()}', which cannot be differentiated here. "
                "Give an objective of that kind in Python: "
                "iq.solve(model, objective=iq.Function(fun, jac), variables=[model.x, model.y])"
            )
        if expression.is_named_expression_type():
            node = args[0]
        elif any(arg.op != "constant" for arg in args):
            node = self._counted(self._operation(expression, args))
        else:
            can_change = any(arg.source is not None for arg in args)
            folded = _fold(expression, [arg.data for arg in args])
            node = constant(folded, expression if can_change else None)
            if can_change:
                node.singular |= _name(expression) in PARTIAL or any(arg.singular for arg in args)
                self._graph.formulas.append((node, args))
        self._seen[id(expression)] = node
        return node

    def _is_skipped(self, choice: Any, branch: int) -> bool:
        """Whether a constant condition rules out this branch, which may well be undefined."""
        condition = self.beforeChild(choice, choice.arg(0), 0)[1]
        if condition is None or condition.op != "constant":
            return False
        return bool(self._pin(condition, bool)) != (branch == 1)

    def _leaf(self, leaf: Any) -> Node:
        is_variable = leaf.is_variable_type()
        if is_variable and not leaf.fixed:
            self._graph.variables.append(leaf)
            return graph.variable(id(leaf))
        if leaf.is_indexed():
            raise self._error(f"uses '{leaf.name}' without an index. Give it one")
        number = self._number(leaf(exception=False), leaf)
        # A unit, or a wrapped number.
        if not (is_variable or leaf.is_parameter_type() or isinstance(leaf, IParameter)):
            return constant(number)
        self._graph.parameters.append(node := constant(number, leaf))
        self._graph.values.append(number)
        return node

    def _number(self, number: Any, holder: Any) -> float:
        try:
            if not math.isnan(number):
                return float(number)
        except TypeError:
            pass
        name = getattr(holder, "name", None) if holder is not None and holder.is_component_type() else None
        where = f"uses '{name}', which has" if name else "has a term with"
        state = "no value" if number is None else f"the value {number!r}"
        raise self._error(f"{where} {state}. Give it a real number")

    def _operation(self, expression: Any, args: list[Node]) -> Node:
        if isinstance(expression, pe.SumExpression):
            return graph.total(args, [1.0] * len(args))
        if isinstance(expression, pe.ProductExpression):
            first, second = args if args[0].op == "constant" else args[::-1]
            is_zero = first.op == "constant" and second.singular and self._pin(first, bool) == 0
            return constant(0.0) if is_zero else graph.product(*args)  # 0 * log(0) is zero, with its slopes
        if isinstance(expression, pe.NegationExpression):
            return graph.total(args, [-1.0])
        if isinstance(expression, pe.PowExpression):
            if args[1].op == "constant":
                self._pin(self._checked(args[1]), float)
            return graph.power(*args)
        if isinstance(expression, DivisionExpression):
            if args[1].op == "constant" and self._pin(args[1], bool) == 0:
                raise self._error(f"divides by zero in {shown(expression)}. Correct the divisor")
            is_zero = args[0].op == "constant" and self._pin(args[0], bool) == 0
            return constant(0.0) if is_zero else graph.quotient(*args)
        if isinstance(expression, pe.Expr_ifExpression) and args[0].op == "constant":
            return args[1] if args[0].data else args[2]
        if (name := _name(expression)) in SMOOTH or name == "abs":
            return graph.call(name, *args)
        raise self._error(
            f"has {shown(expression)}, which is not a smooth function of the variables. "
            "Fix the variables in it, or rewrite it with smooth functions"
        )

    def _pin(self, leaf: Node, feature: Callable[[float], object]) -> float:
        if leaf.source is not None:
            self._graph.pinned.append((leaf, feature, feature(leaf.data)))
        return leaf.data

    def _counted(self, node: Node) -> Node:
        for arg in node.args if node.singular else ():
            if arg.op == "constant" and not math.isfinite(arg.data):
                self._spoilers[node] = arg
            elif arg in self._spoilers:
                self._spoilers[node] = self._spoilers[arg]
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise self._error(
                f"has more than {MAX_OPERATIONS:,} operations, the limit for one expression. "
                "Write it with arrays, in cvxpy or as a Python objective"
            )
        return node

    def _checked(self, node: Node) -> Node:
        node = self._spoilers.get(node, node)
        if node.op == "constant" and not math.isfinite(node.data):
            term = "a constant" if node.source is None else shown(node.source)
            raise self._error(f"has {term} that comes to {node.data}. Correct the data, so that it is finite")
        return node

    def _error(self, complaint: str) -> ModelError:
        return ModelError(f"{describe(self._owner)} {complaint}.")


def describe(component: Any) -> str:
    """For example "Constraint 'block.limit[3]'"."""
    return f"{component.ctype.__name__.removeprefix('I')} '{component.name}'"


def shown(expression: Any) -> str:
    """The expression's text, or only its outermost operation when it is long."""
    parts = [expression]
    for part in parts:
        if part.__class__ not in native_types and part.is_expression_type():
            parts.extend(part.args)
        if len(parts) > 30:
            return f"{_name(expression)}(...)" if _name(expression) else f"a long {type(expression).__name__}"
    return str(expression)


def _name(expression: Any) -> str:
    return expression.getname() if isinstance(expression, pe.UnaryFunctionExpression) else ""


def _fold(expression: Any, values: list[float]) -> float:
    """The value of one operation on numbers; not finite where it is undefined, but 0 * log(0) is 0."""
    if isinstance(expression, pe.SumExpression):
        return sum(values)
    if isinstance(expression, pe.ProductExpression):
        return 0.0 if 0 in values else values[0] * values[1]
    try:
        if _name(expression) in SMOOTH:
            with np.errstate(all="ignore"):
                return float(getattr(np, expression.getname())(values[0]))
        return float(expression._apply_operation(values))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
