"""Graphs as linear and quadratic forms, and convex quadratics as sums of squares."""

import heapq
import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr, splu

from iarqp_con.arrays import EPS, Array, Matrix, dense, scale_rows
from iarqp_con.modeling.expressions.graph import Columns, Node, constant, variable
from iarqp_con.modeling.linear_set import is_small
from iarqp_con.tolerances import ROUNDING

Key = TypeVar("Key", bound=int | Node)

DENSE_SIDE = 300
"""Larger quadratic forms are factorised as sparse matrices."""
MAX_EXPANSION = 10_000_000
"""The most terms made by multiplying out the products of one constraint."""
SEMIDEFINITE_TOLERANCE = 1e-13
"""With a unit diagonal, a matrix is semidefinite if no eigenvalue is below minus this times its side."""
CANCELLED = 8 * EPS
"""A difference this small, relative to the sum of its terms' sizes, is only their rounding."""
NULL_EIGENVALUE = 4 * EPS
"""With a unit diagonal, an eigenvalue below this times the side is only rounding."""
CHOLESKY_EIGENVALUE = math.sqrt(EPS)
"""With a unit diagonal and no eigenvalue below this, the sparser triangular factor is accurate enough."""
SHIFTS = (0.0, 16 * EPS, SEMIDEFINITE_TOLERANCE, SEMIDEFINITE_TOLERANCE * DENSE_SIDE)
"""Added in turn to a unit diagonal, until a sparse matrix that is singular can be factorised."""


@dataclass(slots=True)
class Form:
    """constant + Σ linear[key] * variable + Σ weight * node, over the nodes that are not affine."""

    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=dict)
    terms: dict[Node, float] = field(default_factory=dict)

    @property
    def is_constant(self) -> bool:
        return not (self.linear or self.terms)

    @property
    def affine(self) -> "Form":
        return Form(self.constant, self.linear, {})

    def scaled(self, factor: float, shift: float = 0.0) -> "Form":
        return Form(
            net([factor * self.constant, shift])
            if shift and self.is_constant
            else factor * self.constant + shift,
            {key: factor * entry for key, entry in self.linear.items()},
            {node: factor * weight for node, weight in self.terms.items()},
        )


Product = tuple[float, Form, Form]
"""A weight and two affine factors."""


def net(terms: list[float]) -> float:
    """The sum, or zero if it is only the rounding of its terms, as 0.1 + 0.2 + 0.7 - 1 is."""
    total = sum(terms)
    return 0.0 if abs(total) < (ROUNDING + EPS * len(terms)) * sum(map(abs, terms)) else total


def netted(entries: Any, sizes: Any) -> Any:
    """The same for arrays of sums, given the sums of their terms' sizes."""
    return entries * (abs(entries) > ROUNDING * sizes)


def _settled(weights: dict[Key, float], repeated: dict[Key, list[float]]) -> dict[Key, float]:
    """The first weight of each key, with the later ones added. What cancels is left out."""
    for one, later in repeated.items():
        weights[one] = net([weights[one], *later])
    return {key: weight for key, weight in weights.items() if weight} if 0 in weights.values() else weights


def _summed(parts: list[tuple[float, dict[Key, float]]]) -> dict[Key, float]:
    weights: dict[Key, float] = {}
    repeated: dict[Key, list[float]] = {}
    for factor, entries in parts:
        for key, entry in entries.items():
            if key in weights:
                repeated.setdefault(key, []).append(factor * entry)
            else:
                weights[key] = factor * entry
    return _settled(weights, repeated) if weights else weights


def _form(constants: list[float], linear: dict[int, float], terms: dict[Node, float]) -> Form:
    """Beside a variable, a small difference of large constants is kept: it may be one of two dates."""
    return Form(sum(constants, 0.0) if linear or terms else net([0.0, *constants]), linear, terms)


def added(weighted: list[tuple[float, Form]]) -> Form:
    """Σ weight * form. What cancels is left out."""
    return _form(
        [weight * form.constant for weight, form in weighted],
        _summed([(weight, form.linear) for weight, form in weighted]),
        _summed([(weight, form.terms) for weight, form in weighted]),
    )


def as_node(form: Form) -> Node:
    parts = [*map(variable, form.linear), *form.terms, constant(form.constant)]
    return (
        Node("sum", parts, [*form.linear.values(), *form.terms.values(), 1.0]) if len(parts) > 1 else parts[0]
    )


def flatten(root: Node) -> Form:
    """Multiplies out sums and constant factors. Each node is visited once, however often it is used."""
    if root.op == "variable":
        return Form(0.0, {root.data: 1.0}, {})
    constants: list[float] = []
    linear: dict[int, float] = {}
    repeated: dict[int, list[float]] = {}
    terms: dict[Node, float] = {}
    weights: dict[Node, list[float]] = {}
    waiting: list[tuple[int, Node]] = []
    parts = [(root, 1.0)]
    while True:
        for node, weight in parts:
            if node.op == "variable" and node.data not in linear:
                linear[node.data] = weight
            elif node.op == "variable":
                repeated.setdefault(node.data, []).append(weight)
            elif node.op == "constant":
                constants.append(weight * node.data)
            elif node in weights:
                weights[node].append(weight)
            else:
                weights[node] = [weight]
                heapq.heappush(waiting, (-node.position, node))
        if not waiting:
            return _form(constants, _settled(linear, repeated), terms)
        node = heapq.heappop(waiting)[1]
        weight = net(uses) if len(uses := weights[node]) > 1 else uses[0]
        if node.op == "sum":
            parts = [(arg, weight * factor) for arg, factor in zip(node.args, node.data, strict=True)]
        elif (multiple := _multiple(node)) is not None:
            parts = [(multiple[1], weight * multiple[0])]
        else:
            parts = []
            if weight and (node.op != "product" or (peeled(node.args[0])[0] and peeled(node.args[1])[0])):
                terms[node] = weight


def _multiple(node: Node) -> tuple[float, Node] | None:
    """The constant and the other operand, if the node is one times the other."""
    if node.op == "product" and node.args[0].op == "constant":
        return node.args[0].data, node.args[1]
    if node.op == "quotient" and node.args[1].op == "constant":
        return 1 / node.args[1].data, node.args[0]
    if node.op == "sum" and len(node.args) == 1:
        return node.data[0], node.args[0]
    return None


def peeled(node: Node) -> tuple[float, Node]:
    """The node's constant factors, multiplied together, and what is left without them."""
    scale = 1.0
    while node.args and (multiple := _multiple(node)) is not None:
        scale, node = scale * multiple[0], multiple[1]
    return scale, node


def as_product(node: Node, weight: float) -> Product | None:
    """The term as a product of two affine forms, if it is one."""
    if node.op == "power" and node.args[1].op == "constant" and node.args[1].data == 2:
        scale, base = peeled(node.args[0])
        first = second = flatten(base)
        weight *= scale * scale
    elif node.op == "product":
        (scale, left), (other_scale, right) = map(peeled, node.args)
        first, second = flatten(left), flatten(right)
        weight *= scale * other_scale
    else:
        return None
    return None if first.terms or second.terms else (weight, first, second)


def as_products(form: Form) -> list[Product] | None:
    """The terms of a quadratic form; None for any other."""
    products = []
    for node, weight in form.terms.items():
        if (product := as_product(node, weight)) is None:
            return None
        if product[0]:
            products.append(product)
    return products


def as_squares(products: list[Product]) -> tuple[list[Form], Form] | None:
    """Affine forms whose squares, and one more affine form, add up to the products; None if not convex.

    The factors are kept whole if they can be: multiplying out (x - c)² loses digits when c is large.
    """
    if all(weight > 0 and first == second for weight, first, second in products):
        return [first.scaled(weight**0.5) for weight, first, _ in products], Form()
    if (squares := _factorised(products)) is not None:
        return squares, Form()
    if sum(len(first.linear) * len(second.linear) for _, first, second in products) > MAX_EXPANSION:
        return None
    keys = list(dict.fromkeys(key for _, *factors in products for form in factors for key in form.linear))
    columns, weights = {key: i for i, key in enumerate(keys)}, np.array([product[0] for product in products])
    left, a = affine_map([first for _, first, _ in products], columns, len(keys))
    right, b = affine_map([second for _, _, second in products], columns, len(keys))
    parts = left, a, right, b, weights
    matrix, slopes = map(netted, _multiplied_out(*parts), _multiplied_out(*map(abs, parts)))
    if (squares := _combined(matrix, [Form(0.0, {key: 1.0}) for key in keys])) is None:
        return None
    linear, constants = dict(zip(keys, slopes.tolist(), strict=True)), (weights * a * b).tolist()
    return squares, Form(sum(constants) if squares else net(constants), _settled(linear, {}))


def _multiplied_out(left: Matrix, a: Array, right: Matrix, b: Array, weights: Array) -> tuple[Matrix, Array]:
    """The symmetric matrix and the slopes of Σ weights (left @ x + a) (right @ x + b)."""
    matrix = left.T @ scale_rows(right, weights / 2)
    return matrix + matrix.T, left.T @ (weights * b) + right.T @ (weights * a)


def as_norm(products: list[Product], whole: Form) -> list[Form] | None:
    """Affine forms whose squares add up to the products and the form's affine part, if there are any."""
    if (found := as_squares(products)) is None:
        return None
    squares, rest = found[0], added([(1.0, found[1]), (1.0, whole.affine)])
    if rest.linear:
        if (shifts := _completion(squares, rest)) is None:
            return None
        grown = [shift * (2 * form.constant + shift) for form, shift in zip(squares, shifts, strict=True)]
        squares = [form.scaled(1.0, shift) for form, shift in zip(squares, shifts, strict=True)]
        remainder = rest.constant - sum(grown)
        rest = Form(0.0 if abs(remainder) <= CANCELLED * sum(map(abs, grown)) else remainder)
    if rest.constant < 0:
        return None
    return [*squares, Form(rest.constant**0.5)] if rest.constant else squares


def _completion(squares: list[Form], rest: Form) -> list[float] | None:
    """The constants that, added inside the squares, take up the linear part of ``rest``."""
    keys = dict.fromkeys(key for form in (*squares, rest) for key in form.linear)
    matrix, _ = affine_map([*squares, rest], {key: i for i, key in enumerate(keys)}, len(keys))
    system, target = 2 * matrix[:-1].T, dense(matrix[-1:])[0]
    if len(keys) <= DENSE_SIDE:
        shifts = np.linalg.lstsq(dense(system), target)[0]
    else:
        shifts = lsqr(system, target, atol=EPS, btol=EPS, iter_lim=DENSE_SIDE)[0]
    allowance = SEMIDEFINITE_TOLERANCE * (abs(system) @ np.full(len(shifts), np.abs(shifts).max(initial=0.0)))
    return shifts.tolist() if (np.abs(system @ shifts - target) <= allowance).all() else None


def _factorised(products: list[Product]) -> list[Form] | None:
    """The products as squares of combinations of their factors, if their weights are semidefinite."""
    positions: dict[tuple[object, ...], int] = {}
    basis: list[Form] = []
    places = []
    for _, first, second in products:
        for form in (first, second):
            places.append(positions.setdefault((form.constant, *form.linear.items()), len(basis)))
            if places[-1] == len(basis):
                basis.append(form)
    ends = zip(products, places[::2], places[1::2], strict=True)
    entries = _summed([(0.5, {min(i, j) * len(basis) + max(i, j): weight}) for (weight, _, _), i, j in ends])
    if not entries:
        return []
    halves, rows, columns = [*entries.values()], *zip(*(divmod(k, len(basis)) for k in entries), strict=True)
    pairs, shape = (rows + columns, columns + rows), (len(basis), len(basis))
    if len(basis) > DENSE_SIDE:
        return _combined(sp.coo_array((halves * 2, pairs), shape=shape), basis)
    np.add.at(matrix := np.zeros(shape), pairs, halves * 2)
    return _combined(matrix, basis)


def _combined(matrix: Matrix, basis: list[Form]) -> list[Form] | None:
    """Combinations of the basis whose squares add up to basisᵀ matrix basis."""
    root = square_root(matrix)
    if root is None:
        return None
    return [added([(w, basis[j]) for j, w in row.items()]) for row in nonzeros(root)]


def nonzeros(matrix: Matrix) -> list[dict[int, float]]:
    """Those of each row, by column."""
    if isinstance(matrix, np.ndarray) and is_small(*matrix.shape):
        return [{j: entry for j, entry in enumerate(row) if entry} for row in matrix.tolist()]
    matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    pairs = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [{j: w for j, w in pairs[start:end] if w} for start, end in pairwise(matrix.indptr.tolist())]


def square_root(matrix: Matrix) -> Matrix | None:
    """R with RᵀR = matrix, up to rounding; None if the matrix is not semidefinite."""
    matrix = (
        dense(matrix) if matrix.shape[0] <= DENSE_SIDE or isinstance(matrix, np.ndarray) else matrix.tocsr()
    )
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or abs(matrix[diagonal == 0]).sum():
        return None
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit = matrix / scales / scales[:, None]
    root = _dense_root(unit) if isinstance(matrix, np.ndarray) else _sparse_root(sp.csc_array(unit))
    return None if root is None else root * scales


def _dense_root(matrix: Array) -> Array | None:
    values, vectors = np.linalg.eigh(matrix)
    if values.min(initial=0.0) < -SEMIDEFINITE_TOLERANCE * len(values):
        return None
    kept = values > NULL_EIGENVALUE * len(values)
    if kept.all() and values.min(initial=1.0) > CHOLESKY_EIGENVALUE:
        return np.linalg.cholesky(matrix).T
    return (vectors[:, kept] * np.sqrt(values[kept])).T


def _sparse_root(matrix: Matrix) -> Matrix | None:
    """From an LU factorisation without pivoting, which is LDLᵀ. A shift can only make the set smaller."""
    side = matrix.shape[0]
    for shift in SHIFTS:
        shifted = sp.csc_array(matrix + shift * sp.eye_array(side))
        try:
            factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:  # exactly singular
            continue
        pivots = factors.U.diagonal()
        if (pivots > 0).all() and np.array_equal(factors.perm_r, factors.perm_c):
            return sp.csr_array(sp.csc_array(factors.U)[:, factors.perm_c] / np.sqrt(pivots)[:, None])
    return None


def affine_map(forms: list[Form], columns: Columns, width: int) -> tuple[Matrix, Array]:
    """The matrix and the offset of the forms' affine parts. A small matrix is dense."""
    lengths, offset = [len(form.linear) for form in forms], np.array([form.constant for form in forms], float)
    indices = [columns[key] for form in forms for key in form.linear]
    entries = [entry for form in forms for entry in form.linear.values()]
    if is_small(len(forms), width):
        matrix = np.zeros((len(forms), width))
        matrix[np.arange(len(forms)).repeat(lengths), indices] = entries
        return matrix, offset
    parts = np.array(entries, float), np.array(indices, int), np.cumsum([0, *lengths])
    matrix = sp.csr_array(parts, (len(forms), width))
    matrix.sort_indices()
    matrix.eliminate_zeros()
    return matrix, offset
