"""Solves an equality for a variable that is inside a product or a function, as in z (1 + x) = y."""

import math
from collections.abc import Callable
from contextlib import suppress

from iarqp_con.modeling.expressions.algebra import Algebra, UnrecognisedError
from iarqp_con.modeling.expressions.graph import Node, build, constant, postorder
from iarqp_con.modeling.expressions.intervals import Interval

MAX_INVERSIONS = 20
"""The most operations that are undone on the way to the variable."""
INVERSES = {"exp": "log", "log": "exp", "sinh": "asinh", "asinh": "sinh", "tanh": "atanh", "atanh": "tanh"}
"""The domain of each inverse is just the image of its function, so it adds no solution."""

Bounds = Callable[[int], Interval]


def isolated(key: int, body: Node, bounds: Bounds) -> Node | None:
    """The one value of the variable within the bounds at which the body is zero, if that is shown."""
    holders: set[Node] = set()
    for node in postorder([body], lambda node: node.args):
        if (node.op == "variable" and node.data == key) or not holders.isdisjoint(node.args):
            holders.add(node)
    node, target = body, constant(0.0)
    with suppress(UnrecognisedError):
        for _ in range(MAX_INVERSIONS):
            if (line := _as_line(node, holders)) is not None:
                return _divided(build("sum", [target, line[1]], [1.0, -1.0]), line[0], bounds)
            places = [i for i, arg in enumerate(node.args) if arg in holders]
            if len(places) > 1:
                break
            node, target = node.args[places[0]], _undone(node, places[0], target, bounds)
    return None


def _as_line(root: Node, holders: set[Node]) -> tuple[Node, Node] | None:
    """The slope and the intercept, if the node is affine in the variable."""
    lines: dict[Node, tuple[Node, Node]] = {}
    for node in postorder([root], lambda node: node.args if node in holders else ()):
        if node not in holders:
            lines[node] = constant(0.0), node
        elif node.op == "variable":
            lines[node] = constant(1.0), constant(0.0)
        elif node.op == "sum":
            slopes, intercepts = zip(*(lines[arg] for arg in node.args), strict=True)
            lines[node] = build("sum", slopes, node.data), build("sum", intercepts, node.data)
        elif node.op in ("product", "quotient"):
            is_turned = node.op == "product" and node.args[1] in holders
            inner, other = node.args[::-1] if is_turned else node.args
            if other in holders:
                return None
            slope, intercept = lines[inner]
            lines[node] = build(node.op, [slope, other]), build(node.op, [intercept, other])
        else:
            return None
    return lines[root]


def _undone(node: Node, place: int, target: Node, bounds: Bounds) -> Node:
    """What one argument must be, for the node to equal the target."""
    others = [arg for i, arg in enumerate(node.args) if i != place]
    match node.op:
        case "sum":
            weights = [1.0, *(-weight for i, weight in enumerate(node.data) if i != place)]
            return _over(build("sum", [target, *others], weights), constant(node.data[place]))
        case "product":
            return _divided(target, others[0], bounds)
        case "quotient" if place == 0:
            return build("product", [target, others[0]])
        case "quotient":
            return _over(_nonzero(others[0], bounds), target)
        case "log10":
            return _finite(build("power", [constant(10.0), target]))
        case "sqrt":
            return _root(node.args[0], 0.5, target, bounds)
        case "power" if place == 0 and others[0].op == "constant":
            return _root(node.args[0], others[0].data, target, bounds)
        case "power" if others[0].op == "constant" and others[0].data > 0:
            return _over(build("log", [target]), constant(math.log(others[0].data)))
        case name if name in INVERSES:
            return _finite(build(INVERSES[name], [target]))
    raise UnrecognisedError


def _root(base: Node, exponent: float, target: Node, bounds: Bounds) -> Node:
    """A whole power would also take a negative target, so then the bounds must rule that out."""
    if exponent == -1:
        return _over(constant(1.0), target)
    for node, must_have_sign in ((base, exponent % 1 == 0), (target, 1 / exponent % 1 == 0)):
        algebra = Algebra(bounds)
        if must_have_sign and algebra.sign(algebra.node(algebra.read([node])[0])) <= 0:
            raise UnrecognisedError
    return _finite(build("power", [target, constant(1 / exponent)]))


def _divided(product: Node, factor: Node, bounds: Bounds) -> Node:
    """The other factor. This one may reach zero at the edge of its range if the product cannot."""
    with suppress(UnrecognisedError):
        return _over(product, _nonzero(factor, bounds))
    algebra = Algebra(bounds)
    if not all(map(algebra.sign, algebra.monomial(algebra.node(algebra.read([factor])[0])).powers)):
        raise UnrecognisedError
    return _over(_nonzero(product, bounds), factor)


def _nonzero(node: Node, bounds: Bounds) -> Node:
    """Where a factor is zero, the equality says nothing of the variable."""
    algebra = Algebra(bounds)
    for base, power in algebra.monomial(algebra.node(algebra.read([node])[0])).powers.items():
        low, high = algebra.range(base)
        if power > 0 and low <= 0 <= high:
            raise UnrecognisedError
    return node


def _over(numerator: Node, denominator: Node) -> Node:
    if denominator.op == "constant" and not denominator.data:
        raise UnrecognisedError
    return _finite(build("quotient", [numerator, denominator]))


def _finite(node: Node) -> Node:
    if node.op == "constant" and not math.isfinite(node.data):
        raise UnrecognisedError
    return node
