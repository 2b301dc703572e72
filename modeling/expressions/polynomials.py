"""Polynomials in one variable, expanded about a point at which every power has the curvature that is wanted.

So x³ - 6x² on x ≥ 2 becomes (x - 2)³ and an affine rest. That finds every convex cubic, and every quartic
that is convex on the whole line.
"""

from collections import defaultdict
from functools import reduce
from math import comb, isfinite

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.modeling.expressions.algebra import Algebra
from iarqp_con.modeling.expressions.forms import CANCELLED, Form, added
from iarqp_con.modeling.expressions.graph import Node, postorder

MAX_DEGREE = 8
ORDERS = np.arange(MAX_DEGREE + 1)
BINOMIALS = np.array([[comb(j, k) for j in ORDERS] for k in ORDERS], float)


@np.errstate(all="ignore")  # a distant centre overflows, and is passed over
def recentred(algebra: Algebra, form: Form, want: int) -> Form:
    """An equal form. ``want`` is 1 for convex and -1 for concave."""
    groups: dict[int, dict[Node, Array]] = defaultdict(dict)
    for term in form.terms:
        if (found := _coefficients(algebra, term)) is not None:
            groups[found[0]][term] = found[1]
    terms, parts = dict(form.terms), []
    for key, group in groups.items():
        table = np.array([want * form.terms[term] * row for term, row in group.items()])
        if (expansion := _expansion(algebra, key, table)) is not None:
            parts.append((float(want), expansion))
            for term in group:
                del terms[term]
    return added([(1.0, Form(form.constant, form.linear, terms)), *parts])


def _coefficients(algebra: Algebra, root: Node) -> tuple[int, Array] | None:
    """The key of the variable, and the coefficients from the constant up."""
    rows: dict[Node, Array] = {}
    keys = set()
    for node in postorder([root], lambda node: node.args):
        algebra.spend(1)
        args = [rows[arg] for arg in node.args]
        if node.op == "variable":
            keys.add(node.data)
            row = 1.0 * (ORDERS == 1)
        elif node.op == "constant":
            row = np.where(ORDERS == 0, node.data, 0.0)
        elif node.op == "sum":
            row = np.array(node.data) @ args
        elif node.op == "product":
            row = np.convolve(args[0], args[1])
        elif node.op == "power" and node.args[1].data in range(2, MAX_DEGREE + 1):
            row = reduce(np.convolve, args[:1] * int(node.args[1].data))
        else:
            return None
        if len(keys) > 1 or row[MAX_DEGREE + 1 :].any():
            return None
        rows[node] = row[: MAX_DEGREE + 1]
    return keys.pop(), rows[root]


def _expansion(algebra: Algebra, key: int, table: Array) -> Form | None:
    """Of the sum of the rows, in convex powers. The centre is the mean of the roots, or a bound."""
    total, sizes = table.sum(axis=0), abs(table).sum(axis=0)
    if (degree := np.flatnonzero(total).max(initial=0)) < 3:
        return None
    low, high = algebra.range(algebra.node(Form(0.0, {key: 1.0})))
    middle = -total[degree - 1] / (degree * total[degree])
    for centre in filter(isfinite, np.array([middle, low, high])):
        shift = BINOMIALS * centre ** np.maximum(ORDERS - ORDERS[:, None], 0)
        shifted = np.where(abs(shift @ total) <= CANCELLED * (abs(shift) @ sizes), 0.0, shift @ total)
        side = 1 if centre <= low else -1 if centre >= high else 0
        is_convex = (shifted[2::2] >= 0).all() and (side * shifted[3::2] >= abs(shifted[3::2])).all()
        if is_convex and np.isfinite(shift @ sizes).all():
            base, weights = Form(-float(centre), {key: 1.0}), shifted.tolist()
            powers = {
                algebra.call("power", algebra.node(base), algebra.node(Form(float(k)))): weights[k]
                for k in range(2, degree + 1)
            }
            return added([(weights[1], base), (1.0, Form(weights[0], {}, powers))])
    return None
