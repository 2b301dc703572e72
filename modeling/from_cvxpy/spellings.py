"""Rewrites one cvxpy atom, whose arguments are shallow, in an equal form that is easier to take."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import BinaryOperator, MulExpression
from cvxpy.atoms.affine.diag import diag_vec
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from iarqp_con.modeling.expressions.forms import square_root

WELL_CONDITIONED = 1e-8
"""cvxpy may drop the eigenvalues of a quadratic form that are below this share of the largest."""


def _is_euclidean(node: Any) -> bool:
    return isinstance(node, Pnorm) and node.p == 2


def plain_spelling(node: Any) -> Any:
    """Removes a norm or an absolute value that is squared: the whole is smooth, and needs no cone for it.

    Gives ``x @ x`` and the root of a sum of squares the spellings that cvxpy's rules know to be convex.
    """
    inner = node.args[0]
    if isinstance(node, MulExpression):
        return (
            _product_as_square(node) if node.size == 1 or isinstance(node, cp.multiply) else _as_scaling(node)
        )
    if isinstance(node, Power) and node.p_used is not None:
        exponent = float(node.p.value)
        if exponent > 0 and exponent % 2 == 0 and (squares := _squares(inner)) is not None:
            return squares if exponent == 2 else cp.power(squares, exponent / 2)
        if exponent == 0.5 and (entries := _squared_entries(inner)) is not None:
            return _shaped_as(node, cp.norm(entries if entries.ndim == 1 else cp.vec(entries, order="F")))
        if node.approx_error > 0:  # cvxpy would bound a nearby rational power, and so another set
            return cp.power(inner, exponent, approx=False)
    elif (_is_euclidean(node) or isinstance(node, cp.quad_over_lin)) and node.axis is None:
        entries = inner.args[0] if isinstance(inner, cp.abs) else inner
        if entries.is_complex() and not node.keepdims:
            entries = cp.hstack([cp.vec(part(entries), order="F") for part in (cp.real, cp.imag)])
        if entries is not inner:
            return node.copy([entries, *node.args[1:]])
    elif _is_euclidean(node) and inner.ndim == 2:
        entries = inner.args[0] if isinstance(inner, cp.abs) else inner
        if entries.is_complex():
            entries = (cp.hstack if node.axis % 2 else cp.vstack)([cp.real(entries), cp.imag(entries)])
        if entries is not inner:
            return node.copy([entries])
    return node


def set_spelling(node: Any) -> Any:
    """As ``plain_spelling``, and factorises the quadratic forms that cvxpy would refuse or truncate."""
    inner = node.args[0]
    if isinstance(node, Power) and node.p_used == 0.5 and (found := _as_squares(inner)) and found[0] > 0:
        return _shaped_as(node, cp.norm(found[1]))
    is_sound = isinstance(node, QuadForm) and node.is_dcp() and _is_well_conditioned(node.args[1])
    if not is_sound and (found := _as_squares(node)):
        return _shaped_as(
            node, found[0] * cp.sum_squares(found[1]) if found[0] < 0 else cp.sum_squares(found[1])
        )
    return plain_spelling(node)


def _is_well_conditioned(matrix: Any) -> bool:
    if matrix.parameters() or not matrix.is_constant():
        return True
    value = matrix.value
    sizes = abs(value.diagonal() if sp.issparse(value) else np.linalg.eigvalsh(np.atleast_2d(value)))
    return bool(sizes.min() > WELL_CONDITIONED * sizes.max())


def _as_squares(node: Any) -> tuple[float, Any] | None:
    """For ``quad_form(e, S)`` or ``e @ (S @ e)``: a sign, and the vector whose squares add up to it."""
    if isinstance(node, QuadForm):
        vector, matrix = node.args
    elif type(node) is MulExpression and node.size == 1 and type(right := node.args[1]) is MulExpression:
        left = node.args[0].args[0] if isinstance(node.args[0], cp.transpose) else node.args[0]
        matrix, vector = right.args
        if not (_is_same(left, vector) and matrix.shape == (vector.size, vector.size)):
            return None
    else:
        return None
    if not (_is_real_affine(vector) and matrix.is_constant()) or matrix.parameters() or matrix.is_complex():
        return None
    value = matrix.value if sp.issparse(matrix.value) else np.atleast_2d(matrix.value)
    for sign in (1.0, -1.0) if np.isfinite(abs(value).max()) else ():
        if (root := square_root(sign * (value + value.T) / 2)) is not None and root.shape[0]:
            return sign, root @ (vector if vector.ndim == 1 else cp.vec(vector, order="F"))
    return None


def _product_as_square(product: Any) -> Any:
    left, right = product.args
    is_entrywise = isinstance(product, cp.multiply)
    if not is_entrywise and isinstance(left, cp.transpose):
        left = left.args[0]
    if not (_is_same(left, right) and _is_real_affine(right)):
        return product
    return cp.square(right) if is_entrywise else _shaped_as(product, cp.sum_squares(right))


def _as_scaling(product: Any) -> Any:
    """A product with ``diag(w)`` scales rows or columns, and need not form the square."""
    for place, shape in enumerate([(-1, 1), (1, -1)]):
        diagonal, other = product.args[place], product.args[1 - place]
        is_dense = isinstance(other, cp.Constant) and other.ndim == 2 and not sp.issparse(other.value)
        if is_dense and isinstance(diagonal, diag_vec) and not diagonal.k:
            return cp.multiply(other, cp.reshape(diagonal.args[0], shape, order="F"))
    return product


def _shaped_as(node: Any, scalar: Any) -> Any:
    return scalar if scalar.shape == node.shape else cp.reshape(scalar, node.shape, order="F")


def _is_real_affine(node: Any) -> bool:
    return node.is_affine() and not (node.is_constant() or node.is_complex())


def _is_same(first: Any, second: Any) -> bool:
    """Whether two shallow expressions are written alike, as the factors of ``(x - c) @ (x - c)`` are."""
    if first is second:
        return True
    if type(first) is not type(second) or first.shape != second.shape or len(first.args) != len(second.args):
        return False
    if isinstance(first, cp.Constant):
        return not (sp.issparse(first.value) or sp.issparse(second.value)) and np.array_equal(
            first.value, second.value
        )
    is_alike = isinstance(first, AddExpression | BinaryOperator | NegExpression | Promote) or (
        isinstance(first, index) and first.key == second.key
    )
    return is_alike and all(map(_is_same, first.args, second.args))


def _squared_entries(node: Any) -> Any:
    """The affine expression whose squared entries add up to the node; None if it is no such sum."""
    if node.size != 1:
        return None
    if isinstance(node, cp.reshape):
        return _squared_entries(node.args[0])
    if isinstance(node, cp.quad_over_lin) and _is_same(node.args[1], cp.Constant(1)):
        entries = node.args[0]
    elif isinstance(node, Sum) and isinstance(square := node.args[0], Power) and square.p_used == 2:
        entries = square.args[0]
    else:
        return None
    return entries if _is_real_affine(entries) else None


def _squares(node: Any) -> Any:
    """The square of a Euclidean norm or an absolute value; None for anything else."""
    if _is_euclidean(node):
        squares = plain_spelling(cp.sum_squares(node.args[0], axis=node.axis, keepdims=node.keepdims))
        return squares if node.shape else cp.sum(squares)  # so that a dual value keeps its shape
    if isinstance(node, cp.abs):
        (inner,) = node.args
        return (
            cp.square(cp.real(inner)) + cp.square(cp.imag(inner)) if inner.is_complex() else cp.square(inner)
        )
    return None
