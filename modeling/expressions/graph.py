"""A Pyomo expression as a graph of a few operations, which knows when the model has changed under it."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.core.expr as pe
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import DivisionExpression, ExternalFunctionExpression

from iarqp_con.errors import ModelError

MAX_OPERATIONS = 10_000_000
"""The most operations in one expression."""

SMOOTH = frozenset(
    "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh".split()  # noqa: SIM905
)
"""Pyomo, NumPy and CasADi all call these functions by the same names."""
PARTIAL = frozenset(["log", "log10", "sqrt", "tan", "asin", "acos", "acosh", "atanh"])
"""Those that are not smooth on the whole line."""


class Node:
    """One operation. ``op`` is a name in ``SMOOTH``, "abs", or one of those below.

    op         args                    data
    variable                           the Pyomo variable, which is not fixed
    constant                           the value; ``source`` is its Pyomo expression, if it can change
    sum        the terms               their weights
    product    two factors
    quotient   numerator, denominator
    power      base, exponent
    """

    __slots__ = ("args", "data", "op", "position", "singular", "source")

    def __init__(self, op: str, args: Sequence["Node"] = (), data: Any = None, source: Any = None) -> None:
        self.op, self.args, self.data, self.source = op, args, data, source
        self.position = 0
        """Where an operation stands in its graph's list."""
        self.singular = False
        """Whether the value or a derivative may be undefined somewhere."""


class Graph:
    """The operations of one expression, with everything constant folded."""

    __slots__ = ("constants", "named", "nodes", "pinned", "root", "variables")

    def __init__(self) -> None:
        self.root: Node
        self.nodes: list[Node] = []
        """The operations, each after its arguments. Leaves are not listed."""
        self.variables: list[Any] = []
        self.constants: list[tuple[Any, float]] = []
        """The mutable parameters and fixed variables, with the values that were read."""
        self.named: list[tuple[Any, Any]] = []
        """The named expressions, with what they held."""
        self.pinned: list[tuple[Node, Callable[[float], object]]] = []
        """Constants that shaped the graph, each with the feature of its value that mattered."""

    def has_same_shape(self, reader: "Reader", owner: Any) -> bool:
        """Whether reading the expression again would change nothing but the values of constants."""
        return (
            self._has_same_leaves()
            and all(leaf.is_fixed() for leaf, _ in self.constants)
            and all(
                feature(reader.current(node, owner)) == feature(node.data) for node, feature in self.pinned
            )
        )

    def is_current(self) -> bool:
        """Whether reading the expression again would change nothing at all."""
        return self._has_same_leaves() and all(
            leaf.is_fixed() and leaf(exception=False) == old for leaf, old in self.constants
        )

    def _has_same_leaves(self) -> bool:
        if any(variable.fixed for variable in self.variables):
            return False
        return all(named.expr is held for named, held in self.named)


class Reader(pe.StreamBasedExpressionVisitor):
    """Reads expressions into graphs. A subexpression that is used twice is read once."""

    def __init__(self) -> None:
        super().__init__()
        self._graph = Graph()
        self._owner: Any = None
        self._seen: dict[int, Node] = {}
        self._spoilers: dict[Node, Node] = {}
        """For an operation, a constant under it that is not finite. A factor of zero may yet cancel it."""

    def read(self, expression: Any, owner: Any, zeros: Iterable[int] = ()) -> Graph:
        """Messages name ``owner``, a constraint or objective. Variables with an id in ``zeros`` read as 0."""
        root = self._walk(expression, owner, zeros)
        self._graph.root = self._checked(root)
        return self._graph

    def current(self, constant: Node, owner: Any) -> float:
        """Today's value of a constant that has a source."""
        return self.read(constant.source, owner).root.data

    def limit(self, expression: Any, owner: Any) -> float | None:
        """The value of a constraint's limit, which may be infinite; None if it is not constant."""
        if expression.__class__ in (int, float):
            return expression
        root = self._walk(expression, owner)
        return root.data if root.op == "constant" else None

    def _walk(self, expression: Any, owner: Any, zeros: Iterable[int] = ()) -> Node:
        self._graph, self._owner, self._spoilers = Graph(), owner, {}
        self._seen = {key: Node("constant", (), 0.0) for key in zeros}
        return self.walk_expression(expression)

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        descend, leaf = self.beforeChild(None, expression, 0)
        return descend, expression if descend else leaf

    def beforeChild(self, parent: Any, child: Any, index: int) -> tuple[bool, Node | None]:
        if index and isinstance(parent, pe.Expr_ifExpression) and self._is_skipped(parent, index):
            return False, Node("constant", (), 0.0)
        if child.__class__ in native_types:
            return False, Node("constant", (), self._number(child, parent))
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
        else:
            for arg in args:
                if arg.op != "constant":
                    node = self._operation(expression, args)
                    break
            else:
                can_change = any(arg.source is not None for arg in args)
                folded = _fold(expression, [arg.data for arg in args])
                node = Node("constant", (), folded, expression if can_change else None)
                node.singular = can_change and (_is_partial(expression) or any(arg.singular for arg in args))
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
            return Node("variable", (), leaf)
        if leaf.is_indexed():
            raise self._error(f"uses '{leaf.name}' without an index. Give it one")
        number = self._number(leaf(exception=False), leaf)
        if not (is_variable or leaf.is_parameter_type()):  # a unit, or a wrapped number
            return Node("constant", (), number)
        self._graph.constants.append((leaf, number))
        return Node("constant", (), number, leaf)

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
            return self._sum(args, [1.0] * len(args))
        if isinstance(expression, pe.ProductExpression):
            return self._product(*args) if args[0].op == "constant" else self._product(args[1], args[0])
        if isinstance(expression, pe.NegationExpression):
            return self._sum(args, [-1.0])
        if isinstance(expression, pe.PowExpression):
            return self._power(*args)
        if isinstance(expression, DivisionExpression):
            if args[1].op == "constant" and self._pin(args[1], bool) == 0:
                raise self._error(f"divides by zero in {shown(expression)}. Correct the divisor")
            if args[0].op == "constant" and self._pin(args[0], bool) == 0:
                return Node("constant", (), 0.0)
            return self._add(Node("quotient", args), args[1].op != "constant")
        if isinstance(expression, pe.Expr_ifExpression) and args[0].op == "constant":
            return args[1] if self._pin(args[0], bool) else args[2]
        name = expression.getname() if isinstance(expression, pe.UnaryFunctionExpression) else None
        if name is not None and (name in SMOOTH or name == "abs"):
            return self._add(Node(name, args), name in PARTIAL)
        raise self._error(
            f"has {shown(expression)}, which is not a smooth function of the variables. "
            "Fix the variables in it, or rewrite it with smooth functions"
        )

    def _sum(self, terms: list[Node], weights: list[float]) -> Node:
        return self._add(Node("sum", terms, weights))

    def _product(self, first: Node, second: Node) -> Node:
        """A constant factor, if there is one, is first."""
        if first.op == "constant":
            if second.singular and self._pin(first, bool) == 0:  # 0 * log(0), and its derivatives, are zero
                return Node("constant", (), 0.0)
            if first.source is None and math.isfinite(first.data):
                return self._sum([second], [first.data])
        return self._add(Node("product", (first, second)))

    def _power(self, base: Node, exponent: Node) -> Node:
        if exponent.op != "constant":
            return self._add(Node("power", (base, exponent)), True)
        number = self._pin(self._checked(exponent), float)
        if number in (0, 1):
            return base if number else Node("constant", (), 1.0)
        return self._add(Node("power", (base, Node("constant", (), number))), number < 0 or number % 1 != 0)

    def _pin(self, constant: Node, feature: Callable[[float], object]) -> float:
        if constant.source is not None:
            self._graph.pinned.append((constant, feature))
        return constant.data

    def _add(self, node: Node, singular: bool = False) -> Node:
        for arg in node.args:
            singular = singular or arg.singular
            if arg.op == "constant" and not math.isfinite(arg.data):
                self._spoilers[node], singular = arg, True
            elif arg in self._spoilers:
                self._spoilers[node] = self._spoilers[arg]
        nodes = self._graph.nodes
        node.position, node.singular = len(nodes), singular
        nodes.append(node)
        if len(nodes) > MAX_OPERATIONS:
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
    return f"{component.ctype.__name__} '{component.name}'"


def shown(expression: Any) -> str:
    """The expression's text, or only its outermost operation when it is long."""
    parts = [expression]
    for part in parts:
        if part.__class__ not in native_types and part.is_expression_type():
            parts.extend(part.args)
        if len(parts) > 30:
            is_call = isinstance(expression, pe.UnaryFunctionExpression)
            return f"{expression.getname()}(...)" if is_call else f"a long {type(expression).__name__}"
    return str(expression)


def _is_partial(expression: Any) -> bool:
    return isinstance(expression, pe.UnaryFunctionExpression) and expression.getname() in PARTIAL


def _fold(expression: Any, values: list[float]) -> float:
    """The value of one operation on numbers; not finite where it is undefined, but 0 * log(0) is 0."""
    if isinstance(expression, pe.SumExpression):
        return sum(values)
    if isinstance(expression, pe.ProductExpression):
        return 0.0 if 0 in values else values[0] * values[1]
    try:
        if isinstance(expression, pe.UnaryFunctionExpression) and expression.getname() in SMOOTH:
            with np.errstate(all="ignore"):
                return float(getattr(np, expression.getname())(values[0]))
        return float(expression._apply_operation(values))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
