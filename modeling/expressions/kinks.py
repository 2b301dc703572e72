"""An objective with ``abs`` or ``max`` in it, as a smooth part and convex terms for an epigraph."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from iarqp_con.modeling.expressions.algebra import Algebra, UnrecognisedError
from iarqp_con.modeling.expressions.atoms import CONVEX, Sum
from iarqp_con.modeling.expressions.forms import Form, as_node, flatten
from iarqp_con.modeling.expressions.graph import Node, build, is_kinked, operations
from iarqp_con.modeling.expressions.intervals import Interval
from iarqp_con.modeling.expressions.sides import Inequality, Proof, Side


class Parts(NamedTuple):
    """sign * objective = sign * smooth + rough, and ``cost`` is ``rough`` in atoms, within ``domain``."""

    smooth: Node
    rough: Node | None = None
    cost: Sum | None = None
    domain: tuple[Side, ...] = ()
    has_kinks: bool = True


def split_objective(owner: Any, root: Node, sign: float, bounds: Callable[[int], Interval]) -> Parts:
    """It raises ``UnrecognisedError`` if the terms with kinks are not shown to be convex."""
    if not is_kinked(root):
        return Parts(root, has_kinks=False)
    root = _without_false_kinks(root, bounds)
    form = flatten(root)
    terms = {node: sign * weight for node, weight in form.terms.items() if is_kinked(node)}
    smooth = as_node(
        Form(form.constant, form.linear, {n: w for n, w in form.terms.items() if n not in terms})
    )
    if not terms:
        return Parts(smooth)
    rough = as_node(Form(terms=terms))
    proof = Proof(bounds, [rough])
    cost = proof.recogniser.of(proof.algebra.node(proof.forms[0]), CONVEX)
    holder = Inequality(owner, rough, Form(), -math.inf, math.inf)
    return Parts(smooth, rough, cost, tuple(proof.domain(holder, [cost])))


def _without_false_kinks(root: Node, bounds: Callable[[int], Interval]) -> Node:
    """An absolute value is smooth if its argument has one sign, or if it is raised to an even power."""
    nodes, signs = operations(root), {}
    kinks = [node for node in nodes if node.op == "abs"]
    with suppress(UnrecognisedError):
        algebra = Algebra(bounds)
        for node, form in zip(kinks, algebra.read([node.args[0] for node in kinks]), strict=True):
            signs[node] = algebra.sign(algebra.node(form))
    twins: dict[Node, Node] = {}
    for node in nodes:
        args = [twins.get(arg, arg) for arg in node.args]
        if node.op == "power" and args[0].op == "abs" and args[1].op == "constant" and args[1].data % 2 == 0:
            args[0] = args[0].args[0]
        if signs.get(node):
            twins[node] = build("sum", args, [float(signs[node])])
        elif any(new is not old for new, old in zip(args, node.args, strict=True)):
            twins[node] = build(node.op, args, node.data)
    return twins.get(root, root)
