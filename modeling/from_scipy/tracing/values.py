"""The values of a graph at a few points, with the size of the numbers that each is computed from."""

from collections.abc import Sequence

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.modeling.expressions.graph import Node, postorder

Pair = tuple[Array, Array]
NUDGE = 1e-6
"""The relative change of an argument that shows how a function passes on its rounding."""


def evaluate(roots: Sequence[Node], points: Array) -> Pair:
    """The values and their sizes, with a row for each point and a column for each root."""
    columns, known = np.ascontiguousarray(points.T), dict[Node, Pair]()
    sizes, ones = np.abs(columns), np.ones(len(points))

    def pair(node: Node) -> Pair:
        if node.args:
            return known[node]
        if node.op == "variable":
            return columns[node.data], sizes[node.data]
        return node.data * ones, abs(node.data) * ones

    with np.errstate(all="ignore"):
        for node in postorder([root for root in roots if root.args], _inner):
            if node.op == "sum" and all(arg.op == "variable" for arg in node.args):
                indices, weights = [arg.data for arg in node.args], np.array(node.data)
                known[node] = weights @ columns[indices], np.abs(weights) @ sizes[indices]
            else:
                known[node] = _applied(node, np.array([pair(arg) for arg in node.args]))
    table = np.array([pair(root) for root in roots]).reshape(len(roots), 2, len(points))
    return table[:, 0].T, table[:, 1].T


def _inner(node: Node) -> list[Node]:
    return [arg for arg in node.args if arg.args]


def _applied(node: Node, arguments: Array) -> Pair:
    values, sizes = arguments[:, 0], arguments[:, 1]
    if node.op == "sum":
        return node.data @ values, np.abs(node.data) @ sizes
    if node.op == "product":
        return values[0] * values[1], np.abs(values[0]) * sizes[1] + np.abs(values[1]) * sizes[0]
    if node.op == "max":
        return values.max(axis=0), sizes.max(axis=0)
    function = np.divide if node.op == "quotient" else getattr(np, node.op)
    value, nudged = function(*values), values[0] + NUDGE * sizes[0]
    size = np.abs(value) + np.abs(function(nudged, *values[1:]) - value) / NUDGE
    if len(values) > 1 and node.args[1].op != "constant":
        size += np.abs(function(values[0], values[1] + NUDGE * sizes[1]) - value) / NUDGE
    return value, np.where(np.isnan(size), np.abs(value), size)
