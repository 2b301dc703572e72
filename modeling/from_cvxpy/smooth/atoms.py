"""cvxpy's atoms as operations on real columns.

A rule takes the atom and its arguments, and gives the atom's entries in C order; the caller sets the shape.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import casadi as ca
import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm

from iarqp_con.arrays import Array
from iarqp_con.modeling.from_cvxpy.private import weighted_entries
from iarqp_con.modeling.from_cvxpy.smooth.entries import (
    Entries,
    Numbers,
    add,
    call,
    fractional,
    join,
    matmul,
    multiply,
)
from iarqp_con.modeling.from_cvxpy.smooth.matrices import by_elimination

Rule: TypeAlias = Callable[..., Entries]
OF_MATRICES = cp.log_det, cp.tr_inv, MatrixFrac
BRANCHING = cp.huber, cp.nlp.normcdf, *OF_MATRICES
"""Their rules choose between formulas, which no graph can."""
exp, log, fmax = (partial(call, name) for name in ("exp", "log", "fmax"))


def rule_for(atom: Any) -> Rule | None:
    """None for an atom that is not smooth, or whose derivatives would need an eigendecomposition."""
    if isinstance(atom, cp.abs) and not (atom.args[0].is_complex() or _has_sign(atom.args[0])):
        return None
    return next((RULES[kind] for kind in type(atom).__mro__ if kind in RULES), None)


def plain_rule_for(atom: Any) -> Rule | None:
    """The rule of a proof: kinks are taken, nothing guards against overflow, and each domain shows."""
    kinds = () if isinstance(atom, BRANCHING) else type(atom).__mro__
    return next((rules[kind] for rules in (PLAIN_RULES, RULES) for kind in kinds if kind in rules), None)


def is_smooth(atom: Any) -> bool:
    """A norm has a rule, but no derivative at zero."""
    is_norm = (isinstance(atom, Pnorm) and atom.p > 1) or (
        isinstance(atom, cp.abs) and atom.args[0].is_complex()
    )
    return not is_norm and rule_for(atom) is not None


def is_polynomial(atom: Any) -> bool:
    return isinstance(atom, Power) and atom.p.value >= 0 and atom.p.value % 1 == 0


def _has_sign(expression: Any) -> bool:
    return expression.is_nonneg() or expression.is_nonpos()


def _elementwise(formula: Callable[..., Any]) -> Rule:
    return lambda atom, *arguments: Entries(
        atom.shape, formula(*(a.broadcast(atom.shape).real for a in arguments))
    )


def _rearrange(atom: Any, *arguments: Entries) -> Entries:
    """cvxpy itself says where each entry goes, when it is given their numbers. It fills gaps with zero."""
    firsts = np.cumsum([1, *(argument.size for argument in arguments)])
    numbers = [first + argument.index for first, argument in zip(firsts, arguments, strict=False)]
    places = np.asarray(atom.numeric([np.asarray(part) for part in numbers])).astype(int)
    if places.all():
        return join(list(arguments)).take(places - 1)
    return join([Numbers((1,), np.zeros(1), arguments[0].kind), *arguments]).take(places)


def _index(atom: Any, array: Entries) -> Entries:
    """As ``_rearrange``, at a cost that does not grow with the array that is indexed."""
    return array.take(array.index[atom.get_data()[-1]])


def _lanes(atom: Any, array: Entries) -> Array:
    """For an atom that works along axes: the numbers of its argument's entries, a column for each result."""
    axes = range(len(array.shape)) if atom.axis is None else np.atleast_1d(atom.axis).tolist()
    moved = np.moveaxis(array.index, axes, range(len(axes)))
    length = int(np.prod(moved.shape[: len(axes)]))
    return moved.reshape((length, *moved.shape[len(axes) :]), order="F").reshape(length, -1)


def _places(lanes: Array) -> Array:
    """For each entry of the argument, the result that it belongs to."""
    places = np.empty(lanes.size, dtype=int)
    places[lanes] = np.arange(lanes.shape[1])
    return places


def _sum(atom: Any, array: Entries) -> Entries:
    return array.sum_into(atom.shape, 0 * array.index if atom.size == 1 else _places(_lanes(atom, array)))


def _fold(combine: Callable[[Any, Any], Any], array: Entries, lanes: Array) -> Any:
    """Combines each lane's entries, in pairs so that the expression stays shallow."""
    column, (length, width) = array.take(lanes).real, lanes.shape
    while length > 1:
        half, length = length // 2 * width, (length + 1) // 2
        pairs = combine(column[:half], column[half : 2 * half])
        column = pairs if half == length * width else call("vertcat", pairs, column[2 * half :])
    return column


def _running(combine: Callable[[Any, Any], Any]) -> Rule:
    """A cumulative sum or product, by doubling the reach."""

    def rule(atom: Any, array: Entries) -> Entries:
        lanes = array.index.reshape(-1, 1) if atom.axis is None else _lanes(atom, array)

        def scan(column: Any) -> Any:
            reach = lanes.shape[1]
            while reach < lanes.size:
                column = call(
                    "vertcat", column[:reach], combine(column[reach:], column[: lanes.size - reach])
                )
                reach *= 2
            return column

        return array.take(lanes).each_part(lanes.shape, scan).take(np.argsort(lanes.ravel()))

    return rule


def _trace(atom: Any, array: Entries) -> Entries:
    diagonals = array.take(array.index.diagonal(axis1=-2, axis2=-1))
    return diagonals.sum_into(atom.shape, diagonals.index // array.shape[-1])


def _product(atom: Any, left: Entries, right: Entries) -> Entries:
    return matmul(left, right) if left.shape and right.shape else multiply(atom.shape, left, right)


def _divide(atom: Any, top: Entries, bottom: Entries) -> Entries:
    if bottom.imag is not None:
        top, bottom = multiply(atom.shape, top, bottom.conjugate()), bottom.squared_moduli()
    divisor = bottom.broadcast(atom.shape).real
    return top.broadcast(atom.shape).each_part(atom.shape, lambda part: part / divisor)


def _kron(atom: Any, left: Entries, right: Entries) -> Entries:
    lefts = np.kron(left.index, np.ones(right.shape, dtype=int))
    rights = np.kron(np.ones(left.shape, dtype=int), right.index)
    return multiply(lefts.shape, left.take(lefts), right.take(rights))


def _convolve(atom: Any, left: Entries, right: Entries) -> Entries:
    lefts, rights = np.indices((left.size, right.size))
    return multiply(lefts.shape, left.take(lefts), right.take(rights)).sum_into(atom.shape, lefts + rights)


def _raise(base: Any, exponent: float) -> Any:
    return fractional(base, exponent) if exponent == 0.5 else base**exponent


def _power(atom: Any, base: Entries) -> Entries:
    exponent = float(atom.p.value)
    ones = Numbers(atom.shape, np.ones(base.size), base.kind)
    return ones if exponent == 0 else Entries(atom.shape, _raise(base.real, exponent))


def _abs(atom: Any, array: Entries) -> Entries:
    if atom.args[0].is_complex():
        return Entries(atom.shape, _raise(array.squared_moduli().real, 0.5))
    return Entries(atom.shape, array.real if atom.args[0].is_nonneg() else -array.real)


def _x_log_ratio(x: Any, y: Any) -> Any:
    """x log(x / y). At x = 0 it is 0; the square root adds nothing there but the infinite slope."""
    at_zero = x == 0
    return x * ca.log((x + at_zero) / (y + at_zero)) + at_zero * ca.sqrt(x)


def _logistic(x: Any) -> Any:
    positive = x > 0
    return positive * x + ca.log1p(ca.exp((1 - 2 * positive) * x))


def _normal_cdf(x: Any) -> Any:
    """In the left tail 1 + erf cancels, and CasADi has no erfc: Laplace's continued fraction takes over."""
    in_tail = x < -4
    distance = denominator = in_tail * -x + (1 - in_tail) * 4
    for term in range(30, 0, -1):
        denominator = distance + term / denominator
    tail = ca.exp(-(distance**2) / 2) / (2 * np.pi) ** 0.5 / denominator
    return in_tail * tail + (1 - in_tail) * (1 + ca.erf(x / 2**0.5)) / 2


def _huber(atom: Any, array: Entries, threshold: Entries) -> Entries:
    clipped = ca.fmin(ca.fmax(array.real, -threshold.real), threshold.real)
    return Entries(atom.shape, clipped * (2 * array.real - clipped))


def _pnorm(atom: Any, array: Entries) -> Entries:
    p = float(atom.p)
    if array.imag is not None or p % 2 == 0:
        powers = array.squared_moduli().real ** (p / 2)
    else:
        powers = (call("fabs", array.real) if p > 1 else array.real) ** p
    return Entries(atom.shape, _raise(_sum(atom, Entries(array.shape, powers)).real, 1 / p))


def _log_sum_exp(atom: Any, array: Entries) -> Entries:
    lanes = _lanes(atom, array)
    shift = Entries((atom.size,), _fold(fmax, array, lanes))  # it cancels, in every derivative too
    terms = Entries(array.shape, ca.exp(array.real - shift.take(_places(lanes)).real))
    return Entries(atom.shape, shift.real + ca.log(_sum(atom, terms).real))


def _geo_mean(atom: Any, array: Entries) -> Entries:
    bases = array.take(_lanes(atom, array)[weighted_entries(atom)])
    weights = Numbers(bases.shape, np.repeat([float(weight) for weight in atom.w], atom.size), array.kind)
    return Entries(
        atom.shape,
        _fold(operator.mul, Entries(bases.shape, fractional(bases.real, weights.real)), bases.index),
    )


def _quad_form(atom: Any, vector: Entries, matrix: Entries) -> Entries:
    vector = Entries((vector.size,), vector.real, vector.imag)
    return Entries(atom.shape, matmul(vector.conjugate(), matmul(matrix, vector)).real)


def _real_form(matrix: Entries, is_complex: bool) -> Any:
    """The matrix, or its real representation [[Re, -Im], [Im, Re]], in which every eigenvalue is doubled."""
    rows = matrix.shape[0] if matrix.shape else 1
    real, imag = (
        ca.reshape(part, matrix.size // rows, rows).T for part in (matrix.real, matrix.imag_or_zeros)
    )
    return ca.blockcat(real, -imag, imag, real) if is_complex else real


def _of_matrix(atom: Any, *arguments: Entries, formula: Callable[..., Any] = by_elimination) -> Entries:
    """``formula`` takes the symmetric part of the matrix, and the sides of a fraction, if it is one."""
    *sides, matrix = arguments
    if isinstance(atom, cp.tr_inv):
        sides = [Numbers(matrix.shape, np.eye(matrix.shape[0]), matrix.kind)]
    is_complex = any(argument.imag is not None for argument in arguments)
    square = _real_form(matrix, is_complex)
    beside = _real_form(sides[0], is_complex) if sides else ca.MX(square.shape[0], 0)
    return Entries(atom.shape, formula((square + square.T) / 2, beside) / (1 + is_complex))


def _eye_minus_inv(atom: Any, matrix: Entries) -> Entries:
    """By Gauss and Jordan. On the atom's domain I - X is an M-matrix, whose pivots are all positive."""
    side = matrix.shape[0]
    eye, (row, column) = Numbers(matrix.shape, np.eye(side), matrix.kind), np.indices((side, 2 * side))
    table = join([Entries(matrix.shape, eye.real - matrix.real), eye])
    table = table.take(column // side * side**2 + row * side + column % side)
    for k in range(side):
        scaled = table.take(table.index[k]).real / table.take(np.full(2 * side, table.index[k, k])).real
        pivot = Entries((2 * side,), scaled)
        rest = table.real - table.take(table.index[row, k]).real * pivot.take(column).real
        table = join([Entries(table.shape, rest), pivot]).take(
            np.where(row == k, table.size + column, table.index)
        )
    return table.take(table.index[:, side:])


def _gmatmul(atom: Any, array: Entries, exponents: Entries) -> Entries:
    return Entries(atom.shape, exp(matmul(exponents, Entries(array.shape, log(array.real))).real))


def _dist_ratio(atom: Any, point: Entries, near: Entries, far: Entries) -> Entries:
    gaps = (Entries(point.shape, (point.real - end.real) ** 2) for end in (near, far))
    top, bottom = (fractional(_sum(atom, gap).real, 0.5) for gap in gaps)
    return Entries(atom.shape, top / bottom)


_REARRANGING = (cp.reshape, cp.transpose, cp.broadcast_to, cp.upper_tri, Promote, diag_vec, diag_mat)
RULES: dict[type, Any] = {
    **dict.fromkeys((*_REARRANGING, Hstack, Vstack, Concatenate), _rearrange),
    index: _index,
    special_index: _index,
    Wrap: lambda atom, array: array,
    AddExpression: lambda atom, *terms: add(atom.shape, list(terms)),
    NegExpression: lambda atom, array: array.each_part(atom.shape, lambda part: -part),
    Sum: _sum,
    Trace: _trace,
    cp.cumsum: _running(operator.add),
    cp.cumprod: _running(operator.mul),
    cp.conj: lambda atom, array: array.conjugate(),
    cp.real: lambda atom, array: Entries(atom.shape, array.real),
    cp.imag: lambda atom, array: Entries(atom.shape, array.imag_or_zeros),
    cp.multiply: lambda atom, left, right: multiply(atom.shape, left, right),
    MulExpression: _product,
    DivExpression: _divide,
    cp.kron: _kron,
    cp.conv: _convolve,
    cp.convolve: _convolve,
    Power: _power,
    cp.abs: _abs,
    cp.huber: _huber,
    cp.exp: _elementwise(exp),
    cp.log: _elementwise(log),
    cp.log1p: _elementwise(partial(call, "log1p")),
    cp.logistic: _elementwise(_logistic),
    cp.xexp: _elementwise(lambda x: x * exp(x)),
    cp.entr: _elementwise(lambda x: -_x_log_ratio(x, 1)),
    cp.rel_entr: _elementwise(_x_log_ratio),
    cp.kl_div: _elementwise(lambda x, y: _x_log_ratio(x, y) - x + y),
    cp.one_minus_pos: _elementwise(lambda x: 1 - x),
    **{
        getattr(cp.nlp, name): _elementwise(partial(call, name))
        for name in ("sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh")
    },
    cp.nlp.normcdf: _elementwise(_normal_cdf),
    Pnorm: _pnorm,
    Prod: lambda atom, array: Entries(atom.shape, _fold(operator.mul, array, _lanes(atom, array))),
    GeoMean: _geo_mean,
    cp.log_sum_exp: _log_sum_exp,
    cp.quad_over_lin: lambda atom, top, bottom: _divide(atom, _sum(atom, top.squared_moduli()), bottom),
    QuadForm: _quad_form,
    **dict.fromkeys(OF_MATRICES, _of_matrix),
    cp.eye_minus_inv: _eye_minus_inv,
    cp.gmatmul: _gmatmul,
    cp.dist_ratio: _dist_ratio,
}


def _on_half_line(base: Any, exponent: float) -> Any:
    """A power that is defined only where its base is not negative, as cvxpy's negative powers are."""
    return fractional(base, exponent) if exponent % 1 else fractional(base, 0.5) ** (2 * exponent)


def _plain_power(atom: Any, base: Entries) -> Entries:
    if is_polynomial(atom):
        return _power(atom, base)
    return Entries(atom.shape, _on_half_line(base.real, float(atom.p.value)))


def _moduli(array: Entries) -> Entries:
    moduli = call("fabs", array.real) if array.imag is None else _raise(array.squared_moduli().real, 0.5)
    return Entries(array.shape, moduli)


def _plain_pnorm(atom: Any, array: Entries) -> Entries:
    if (p := float(atom.p)) >= 1:
        return _pnorm(atom, array)
    return Entries(atom.shape, _sum(atom, Entries(array.shape, _on_half_line(array.real, p))).real ** (1 / p))


def _greatest(atom: Any, array: Entries, sign: int = 1) -> Entries:
    return Entries(
        atom.shape, sign * _fold(fmax, Entries(array.shape, sign * array.real), _lanes(atom, array))
    )


def _over_linear(atom: Any, top: Entries, bottom: Entries) -> Entries:
    reciprocal = Entries(bottom.shape, _on_half_line(bottom.real, -1))
    return multiply(atom.shape, _sum(atom, top.squared_moduli()), reciprocal)


PLAIN_RULES: dict[type, Any] = {
    Power: _plain_power,
    Pnorm: _plain_pnorm,
    cp.quad_over_lin: _over_linear,
    cp.abs: lambda atom, array: _moduli(array),
    cp.norm1: lambda atom, array: _sum(atom, _moduli(array)),
    cp.norm_inf: lambda atom, array: _greatest(atom, _moduli(array)),
    cp.max: _greatest,
    cp.min: lambda atom, array: _greatest(atom, array, -1),
    cp.maximum: _elementwise(lambda *arrays: fmax(*arrays)),
    cp.minimum: _elementwise(lambda *arrays: -fmax(*(-array for array in arrays))),
    cp.logistic: _elementwise(lambda x: log(1 + exp(x))),
    cp.entr: _elementwise(lambda x: -x * log(x)),
    cp.rel_entr: _elementwise(lambda x, y: x * (log(x) - log(y))),
    cp.kl_div: _elementwise(lambda x, y: x * (log(x) - log(y)) - x + y),
    cp.log_sum_exp: lambda atom, a: Entries(atom.shape, log(_sum(atom, Entries(a.shape, exp(a.real))).real)),
}
