"""A Pyomo expression as a graph, which knows when the model has changed under it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core.expr as pe
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import DivisionExpression, ExternalFunctionExpression
from pyomo.core.kernel.parameter import IParameter

from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions import graph
from iarqp_con.modeling.expressions.graph import PARTIAL, SMOOTH, Node, constant

MAX_OPERATIONS = 10_000_000
"""The most operations in one expression."""


@dataclass(eq=False, slots=True)
class Graph:
    """One expression with everything constant folded, and what it was read from."""

    root: Node = field(init=False)
    variables: list[Any] = field(default_factory=list)
    constants: list[tuple[Any, float]] = field(default_factory=list)
    """The mutable parameters and fixed variables, with the values that were read."""
    named: list[tuple[Any, Any]] = field(default_factory=list)
    """The named expressions, with what they held."""
    pinned: list[tuple[Node, Callable[[float], object]]] = field(default_factory=list)
    """Constants that shaped the graph, each with the feature of its value that mattered."""

    def has_same_shape(self, reader: "Reader", owner: Any) -> bool:
        """Whether reading the expression again would change nothing but the values of constants."""
        return self._has_same_leaves() and all(
            feature(reader.current(node, owner)) == feature(node.data) for node, feature in self.pinned
        )

    def is_current(self) -> bool:
        """Whether reading the expression again would change nothing at all."""
        return self._has_same_leaves() and all(leaf(exception=False) == old for leaf, old in self.constants)

    def _has_same_leaves(self) -> bool:
        if any(leaf.fixed for leaf in self.variables) or not all(c.is_fixed() for c, _ in self.constants):
            return False
        return all(named.expr is held for named, held in self.named)


class Reader(pe.StreamBasedExpressionVisitor):
    """Reads expressions into graphs. A subexpression that is used twice is read once."""

    def __init__(self) -> None:
        super().__init__()
        self._graph, self._operations = Graph(), 0
        self._owner: Any = None
        self._seen: dict[int, Node] = {}
        self._spoilers: dict[Node, Node] = {}
        """For an operation, a constant under it that is not finite. A factor of zero may yet cancel it."""

    def read(self, expression: Any, owner: Any) -> Graph:
        """Messages name ``owner``, a constraint or objective."""
        self._graph.root = self._checked(self._walk(expression, owner))
        return self._graph

    def current(self, leaf: Node, owner: Any) -> float:
        """Today's value of a constant that has a source."""
        return self.read(leaf.source, owner).root.data

    def limit(self, expression: Any, owner: Any) -> float | None:
        """The value of a constraint's limit, which may be infinite; None if it is not constant."""
        if expression.__class__ in (int, float):
            return expression
        root = self._walk(expression, owner)
        return root.data if root.op == "constant" else None

    def _walk(self, expression: Any, owner: Any) -> Node:
        self._graph, self._owner, self._spoilers, self._operations = Graph(), owner, {}, 0
        self._seen = {}
        return self.walk_expression(expression)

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
            node.singular |= can_change and (_name(expression) in PARTIAL or any(a.singular for a in args))
        self._seen[id(expression)] = node
        return node

    def _is_skipped(self, choice: Any, branch: int) -> bool:
        """Whether a constant condition rules out this branch, which may well be undefined."""
        condition = self.beforeChild(choice, choice.arg(0), 0)[1]
        return condition is not None and condition.op == "constant" and bool(condition.data) != (branch == 1)

    def _leaf(self, leaf: Any) -> Node:
        is_variable = leaf.is_variable_type()
        if is_variable and not leaf.fixed:
            self._graph.variables.append(leaf)
            return graph.variable(id(leaf))
        if leaf.is_indexed():
            raise self._error(f"uses '{leaf.name}' without an index. Give it one")
        number = self._number(leaf(exception=False), leaf)
        if not (
            is_variable or leaf.is_parameter_type() or isinstance(leaf, IParameter)
        ):  # a unit, or a wrapped number
            return constant(number)
        self._graph.constants.append((leaf, number))
        return constant(number, leaf)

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
            return args[1] if self._pin(args[0], bool) else args[2]
        if (name := _name(expression)) in SMOOTH or name == "abs":
            return graph.call(name, *args)
        raise self._error(
            f"has {shown(expression)}, which is not a smooth function of the variables. "
            "Fix the variables in it, or rewrite it with smooth functions"
        )

    def _pin(self, leaf: Node, feature: Callable[[float], object]) -> float:
        if leaf.source is not None:
            self._graph.pinned.append((leaf, feature))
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
