"""Affine constraints whose terms cancel, as in 0.1 v + 0.2 v = 0.3 v: cvxpy leaves the rounding as a row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import Variable
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.unary_operators import NegExpression

from iarqp_con.arrays import Array
from iarqp_con.modeling.expressions.forms import CANCELLED
from iarqp_con.modeling.from_cvxpy.compiled.rows import ConicData
from iarqp_con.modeling.from_cvxpy.tree import RELATIONS, Pieces, as_array


def term_sizes(pieces: Pieces, constraints: Sequence[Any], data: ConicData) -> Array:
    """For each row of a real affine constraint, the sum of its terms' sizes at x = 1. Zero for other rows."""
    sizes, stated = np.zeros(len(data.owner)), np.flatnonzero(data.stated & (data.owner >= 0))
    stated = stated[data.owner[stated].argsort(kind="stable")]
    ends = data.owner[stated].searchsorted(np.arange(len(constraints) + 1))
    for constraint, first, end in zip(constraints, ends, ends[1:], strict=False):
        if isinstance(constraint, RELATIONS) and end - first == constraint.size:
            sides = _sizes(pieces, constraint.args)
            if sides is not None:
                sizes[stated[first:end]] = np.broadcast_to(sum(sides), constraint.shape).ravel("F")
    return np.where(np.isfinite(sizes), sizes, 0.0)


def is_rounding(data: ConicData, sizes: Array) -> Array:
    """For each row, whether it is more than nothing, and no more than the rounding of its terms."""
    left = np.bincount(data.matrix.row, abs(data.matrix.value), len(sizes))
    return (left > 0) & (left <= CANCELLED * sizes)


def _sizes(pieces: Pieces, roots: Sequence[Any]) -> list[Array] | None:
    """None if they are not real and affine, or if they only bound a variable."""
    nodes, sizes = list(pieces.nodes(roots)), dict[int, Any]()
    if len(nodes) <= 2:
        return None
    for node in nodes:
        arguments = [sizes[id(child)] for child in pieces.children(node)]
        if node.is_complex():
            return None
        if id(node) in pieces.definitions or isinstance(node, NegExpression):
            size = arguments[0]
        elif isinstance(node, Variable):
            size = np.ones(node.shape)
        elif node.is_constant():
            size = abs(node.value)
        elif issubclass(type(node), AffAtom):
            size = node.numeric([one if sp.issparse(one) else np.asarray(one) for one in arguments])
            size = size if sp.issparse(size) else np.reshape(size, node.shape)
        else:
            return None
        sizes[id(node)] = size
    return [as_array(sizes[id(root)]) for root in roots]
