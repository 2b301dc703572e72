"""Recognises the usual spellings of convex and concave functions. Proving convexity is left to cvxpy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from iarqp_con.modeling.expressions.forms import (
    Form,
    Product,
    as_norm,
    as_product,
    as_products,
    as_squares,
    combination,
    flatten,
    peeled,
)
from iarqp_con.modeling.expressions.graph import Node
from iarqp_con.modeling.expressions.monomials import Monomial, as_monomial

MAX_NESTING = 40
"""The most functions inside one another that a proof follows."""
VISITS = 20
"""A proof opens at most this many functions for each operation of the constraint, reused ones included."""
SAME_NUMBER = 1e-15
"""Coefficients or exponents that differ by this, relative to their size, differ only by rounding."""


class UnrecognisedError(Exception):
    """The expression is not made of known atoms."""


@dataclass(frozen=True, eq=False)
class Atom:
    """A function that cvxpy knows.

    kind         value
    exp, log     as named
    abs          |a|
    power        a ** exponent, where a ≥ 0 unless the exponent is positive and even
    norm         the Euclidean norm of the arguments
    log_sum_exp  log Σ exp(argument)
    rel_entr     a log(a / b)
    ratio        a² / b, where b ≥ 0
    mean         Π argument ** weight, where the arguments are ≥ 0 and the weights add up to 1
    """

    kind: str
    args: tuple["Sum", ...]
    exponent: float = 1.0
    weights: tuple[float, ...] = ()

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """Equal for atoms that can be stacked into one cvxpy expression."""
        return self.kind, self.exponent, self.weights, tuple(arg.signature for arg in self.args)

    @property
    def is_nonnegative(self) -> bool:
        return self.kind not in ("log", "log_sum_exp", "rel_entr")


Terms = list[tuple[float, Atom]]


@dataclass(frozen=True, eq=False)
class Sum:
    """The affine part of ``affine``, plus weighted atoms."""

    affine: Form
    terms: Terms = field(default_factory=list)

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """Equal for sums that cvxpy's rules of curvature and sign cannot tell apart."""
        if not self.terms:
            return ()
        atoms = frozenset((weight > 0, atom.signature) for weight, atom in self.terms)
        return bool(self.affine.linear), self.affine.constant > 0, self.affine.constant < 0, atoms

    def scaled(self, factor: float, shift: float = 0.0) -> "Sum":
        return Sum(
            self.affine.scaled(factor, shift), [(factor * weight, atom) for weight, atom in self.terms]
        )


@dataclass
class Signs:
    """What the variables' bounds say about the sign of a form. It keeps its answers, to check them later."""

    bounds: Callable[[int], tuple[float, float]]
    """From the key of a variable."""
    answers: list[tuple[Form, int]] = field(default_factory=list)

    def of(self, form: Form) -> int:
        """1 if the affine part is never negative, -1 if it is never positive, and otherwise 0."""
        low = high = form.constant
        for key, entry in form.linear.items():
            if entry:
                ends = [entry * bound for bound in self.bounds(key)]
                low, high = low + min(ends), high + max(ends)
        sign = 1 if low >= 0 else -1 if high <= 0 else 0
        self.answers.append((form, sign))
        return sign

    def is_nonnegative(self, total: Sum) -> bool:
        return (
            all(weight > 0 and atom.is_nonnegative for weight, atom in total.terms)
            and self.of(total.affine) > 0
        )


class Recogniser:
    """Rewrites the forms of one constraint as sums of atoms that have the same values."""

    def __init__(self, signs: Signs, operations: int) -> None:
        self.signs, self._depth, self._visits = signs, 0, VISITS * operations

    def sum(self, form: Form) -> Sum:
        self._depth, self._visits = self._depth + 1, self._visits - len(form.terms)
        if self._depth > MAX_NESTING or self._visits < 0:
            raise UnrecognisedError
        products, parts = [], [Sum(form)]
        for node, weight in form.terms.items():
            if (product := as_product(node, weight)) is not None:
                products.append(product)
            else:
                parts.append(self._term(node).scaled(weight))
        if products:
            parts.append(_quadratic(products))
        self._depth -= 1
        return _total(parts)

    def _inner(self, node: Node) -> Sum:
        return self.sum(flatten(node))

    def _term(self, node: Node) -> Sum:
        monomial = as_monomial(node, self.signs.of)
        whole = None if monomial is None else self._monomial(monomial)
        return whole or self._function(node)

    def _monomial(self, monomial: Monomial) -> Sum | None:
        """One exponential, or a power of a geometric mean."""
        if not monomial.bases:
            return _atom("exp", self._exponent(monomial)).scaled(monomial.scale)
        total = math.fsum(monomial.powers)
        if monomial.exponentials or min(monomial.powers) * max(monomial.powers) <= 0:
            return None
        weights, bases = tuple(power / total for power in monomial.powers), [*map(Sum, monomial.bases)]
        mean = _atom("mean", *bases, weights=weights) if len(bases) > 1 else bases[0]
        is_linear = math.isclose(total, 1.0, rel_tol=SAME_NUMBER)
        return (mean if is_linear else _atom("power", mean, exponent=total)).scaled(monomial.scale)

    def _exponent(self, monomial: Monomial) -> Sum:
        return _total([self._inner(node).scaled(power) for node, power in monomial.exponentials])

    def _function(self, node: Node) -> Sum:
        first, second = node.args[0], node.args[-1]
        match node.op:
            case "exp" | "abs":
                return _atom(node.op, self._inner(first))
            case "cosh":
                inner = self._inner(first)
                return _total([_atom("exp", inner.scaled(sign)).scaled(0.5) for sign in (1.0, -1.0)])
            case "log":
                return self._log(first)
            case "log10":
                return self._log(first).scaled(1 / math.log(10))
            case "sqrt":
                return self._power(first, 0.5)
            case "power" if second.op == "constant":
                return self._power(first, second.data)
            case "power" if first.op == "constant" and first.data > 0:
                return _atom("exp", self._inner(second).scaled(math.log(first.data)))
            case "quotient":
                return self._quotient(first, second)
            case "product":
                return self._entropy(flatten(first), flatten(second))
        raise UnrecognisedError

    def _log(self, argument: Node) -> Sum:
        if (product := as_monomial(argument, self.signs.of)) is not None and product.scale > 0:
            pairs = zip(product.bases, product.powers, strict=True)
            logarithms = [_atom("log", Sum(base)).scaled(power) for base, power in pairs]
            return _total([*logarithms, self._exponent(product)]).scaled(1.0, math.log(product.scale))
        inner = self._inner(argument)
        is_positive = not inner.affine.linear and inner.affine.constant >= 0
        if not (is_positive and inner.terms and all(w > 0 and atom.kind == "exp" for w, atom in inner.terms)):
            return _atom("log", inner)
        exponents = [atom.args[0].scaled(1.0, math.log(weight)) for weight, atom in inner.terms]
        if inner.affine.constant:
            exponents.append(Sum(Form(math.log(inner.affine.constant))))
        return _atom("log_sum_exp", *exponents)

    def _power(self, base: Node, exponent: float) -> Sum:
        form = flatten(base)
        if exponent > 0 and exponent % 2 and (products := as_products(form)):
            if exponent >= 0.5 and (entries := as_norm(products, form)):
                norm = _atom("norm", *map(Sum, entries))
                return norm if exponent == 0.5 else _atom("power", norm, exponent=2 * exponent)
            if exponent == 0.5 and len(products) == 1 and not (form.linear or form.constant):
                weight, first, second = products[0]
                signs = self.signs.of(first), self.signs.of(second)
                if signs[0] * signs[1] * weight > 0:
                    factors = Sum(first.scaled(signs[0] * abs(weight))), Sum(second.scaled(signs[1]))
                    return _atom("mean", *factors, weights=(0.5, 0.5))
        inner = self.sum(form)
        if exponent % 1 or (exponent > 0 and exponent % 2 == 0):  # the atom's domain is the expression's
            return _atom("power", inner, exponent=exponent)
        sign = self._sign(inner)
        return _atom("power", inner.scaled(sign), exponent=exponent).scaled(sign**exponent)

    def _sign(self, total: Sum) -> float:
        for sign in (1.0, -1.0):
            if self.signs.is_nonnegative(total.scaled(sign)):
                return sign
        raise UnrecognisedError

    def _quotient(self, numerator: Node, denominator: Node) -> Sum:
        scale, below = peeled(denominator)
        top = flatten(numerator)
        if not scale:
            raise UnrecognisedError
        if not (top.linear or top.terms):
            if below.op == "power" and below.args[1].op == "constant":
                return self._power(below.args[0], -below.args[1].data).scaled(top.constant / scale)
            return self._power(below, -1.0).scaled(top.constant / scale)
        products, bottom = as_products(top), self._inner(denominator)
        sign = self._sign(bottom)
        for side in (1.0, -1.0) if products else ():
            if entries := as_norm(_scaled(products or [], side), top.scaled(side)):
                ratios = [_atom("ratio", Sum(entry), bottom.scaled(sign)) for entry in entries]
                return _total(ratios).scaled(side * sign)
        raise UnrecognisedError

    def _entropy(self, first: Form, second: Form) -> Sum:
        """a * (c + Σ w log(·)), with a affine, and each logarithm of a multiple of a or a ratio with one."""
        factor, rest = (second, first) if first.terms else (first, second)
        if factor.terms or rest.linear:
            raise UnrecognisedError
        parts = [Sum(factor.scaled(rest.constant))]
        for weight, above, below in self._log_ratios(rest):
            if (multiple := _ratio(factor, above)) is None:
                above, below, weight = below, above, -weight
                multiple = _ratio(factor, above)
            if multiple is None:
                raise UnrecognisedError
            parts.append(_atom("rel_entr", Sum(above), self.sum(below)).scaled(weight * multiple))
        return _total(parts)

    def _log_ratios(self, logarithms: Form) -> list[tuple[float, Form, Form]]:
        """The terms as weight * log(above / below). A difference log(a) - log(b) makes one."""
        ratios = []
        for node, weight in logarithms.terms.items():
            if node.op not in ("log", "log10"):
                raise UnrecognisedError
            scale, argument = peeled(node.args[0])
            if argument.op == "quotient":
                above, below = flatten(argument.args[0]).scaled(scale), flatten(argument.args[1])
                if self.signs.of(above) <= 0 and self.signs.of(below) <= 0:  # both could be negative
                    raise UnrecognisedError
            else:
                above, below = flatten(node.args[0]), Form(1.0)
            ratios.append((weight / math.log(10) if node.op == "log10" else weight, above, below))
        if len(ratios) == 2 and ratios[0][0] == -ratios[1][0] and ratios[0][2] == ratios[1][2] == Form(1.0):
            return [(ratios[0][0], ratios[0][1], ratios[1][1])]
        return ratios


def _atom(kind: str, *args: Sum, exponent: float = 1.0, weights: tuple[float, ...] = ()) -> Sum:
    return Sum(Form(), [(1.0, Atom(kind, args, exponent, weights))])


def _total(parts: list[Sum]) -> Sum:
    terms = [term for part in parts for term in part.terms if term[0]]
    return Sum(combination([(1.0, part.affine) for part in parts]), terms)


def _scaled(products: list[Product], factor: float) -> list[Product]:
    return [(factor * weight, first, second) for weight, first, second in products]


def _quadratic(products: list[Product]) -> Sum:
    for sign in (1.0, -1.0):
        if (found := as_squares(_scaled(products, sign))) is not None:
            squares = [_atom("power", Sum(form), exponent=2.0) for form in found[0]]
            return _total([*squares, Sum(found[1])]).scaled(sign)
    raise UnrecognisedError


def _ratio(form: Form, unit: Form) -> float | None:
    """The c with form = c * unit, if both are affine and there is one."""
    if unit.terms or not unit.linear or form.linear.keys() != unit.linear.keys():
        return None
    pairs = [(form.linear[key], entry) for key, entry in unit.linear.items()]
    ratio = pairs[0][0] / pairs[0][1]
    pairs.append((form.constant, unit.constant))
    return ratio if all(math.isclose(a, ratio * b, rel_tol=SAME_NUMBER) for a, b in pairs) else None
