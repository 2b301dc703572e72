"""The rules that show an expression to be convex or concave, by writing it as a sum of atoms."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from math import comb, isfinite

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.modeling.expressions.algebra import Algebra, Monomial, UnrecognisedError, whole
from iarqp_con.modeling.expressions.atoms import CONCAVE, CONVEX, Sum, atom, total
from iarqp_con.modeling.expressions.forms import CANCELLED, Form, added, as_product, as_squares
from iarqp_con.modeling.expressions.graph import Node, postorder

MAX_NESTING = 80
"""The most sums and functions inside one another that a proof follows."""
MOST_ATOMS = 20
"""A proof makes at most this many atoms for each operation, however often a subexpression is reused."""

Factor = tuple[float, Callable[[int], Sum]]
"""A power, and what writes its base with a given curvature."""
MAX_DEGREE = 8
ORDERS = np.arange(MAX_DEGREE + 1)
BINOMIALS = np.array([[comb(j, k) for j in ORDERS] for k in ORDERS], float)


class Recogniser:
    """Each method takes the curvature that is wanted, and raises ``UnrecognisedError`` without a proof."""

    def __init__(self, algebra: Algebra) -> None:
        self._algebra, self._depth = algebra, 0
        self.known: dict[tuple[Node, int], Sum | None] = {}

    def of(self, node: Node, want: int) -> Sum:
        if (node, want) not in self.known and self._depth < MAX_NESTING:
            self.known[node, want] = None  # a rule that leads back here fails
            self._depth += 1
            with suppress(UnrecognisedError):
                form = self._algebra.form(node)
                self.known[node, want] = (
                    self._term(node, want) if node in form.terms else self._any_sum(form, want)
                )
            self._depth -= 1
        found = self.known.get((node, want))
        if found is None or found.size > MOST_ATOMS * self._algebra.size:
            raise UnrecognisedError
        return found

    def _form(self, form: Form, want: int) -> Sum:
        return self.of(self._algebra.node(form), want)

    def _any_sum(self, form: Form, want: int) -> Sum:
        """As it stands, or else with the terms that have the wrong curvature merged into others."""
        with suppress(UnrecognisedError):
            return self._sum(form, want)
        if (other := recentred(self._algebra, self._shared_out(form, want), want)) == form:
            raise UnrecognisedError
        return self._sum(other, want)

    def _shared_out(self, form: Form, want: int) -> Form:
        """In x log x + y log y - (x + y) log(x + y), each of x and y gets its share of the last term."""
        algebra, parts = self._algebra, [(1.0, form.affine)]
        for node, weight in form.terms.items():
            monomial = algebra.monomial(node)
            entropy = self._as_entropy(monomial)
            if entropy is not None and want * weight * monomial.scale < 0:
                parts.append((weight, algebra.times(algebra.form(entropy[0]), monomial.without(entropy[0]))))
            else:
                parts.append((weight, algebra.form(node)))
        return added(parts)

    def _sum(self, form: Form, want: int) -> Sum:
        """Products of affine factors count together, and so do the logarithms that one factor multiplies."""
        products, parts = [], [Sum(form.affine)]
        groups: dict[Node, dict[Node, float]] = defaultdict(dict)
        for node, weight in form.terms.items():
            if (product := as_product(node, want * weight)) is not None:
                products.append(product)
            else:
                entropy = self._as_entropy(self._algebra.monomial(node)) if node.op == "product" else None
                groups[node if entropy is None else entropy[0]][node] = weight
        for group in groups.values():
            parts.append(_first(partial(rule, group, want) for rule in (self._apart, self._together)))
        if products:
            if (found := as_squares(products)) is None:
                raise UnrecognisedError
            squares = [atom("power", Sum(entry), exponent=2.0) for entry in found[0]]
            parts.append(total([*squares, Sum(found[1])]).scaled(want))
        return total(parts) if form.terms else parts[0]

    def _apart(self, terms: dict[Node, float], want: int) -> Sum:
        return total(self.of(node, want * _sign(weight)).scaled(weight) for node, weight in terms.items())

    def _together(self, terms: dict[Node, float], want: int) -> Sum:
        pairs = [self._as_entropy(term) for term in self._algebra.monomials(Form(terms=terms))]
        if len(pairs) < 2:
            raise UnrecognisedError
        found = [pair for pair in pairs if pair is not None]
        return self._entropy(found[0][0], added([(1.0, logarithms) for _, logarithms in found]), want)

    def _term(self, node: Node, want: int) -> Sum:
        monomial = self._algebra.monomial(node)
        if monomial.powers == {node: 1.0}:
            return self._function(node, want)
        unit, want = replace(monomial, scale=1.0), want * _sign(monomial.scale)
        rules = [self._powers, self._norms, self._logarithmic, self._perspective, self._exponential]
        rules.append(self._expanded)
        with suppress(UnrecognisedError):
            return _first(partial(rule, unit, want) for rule in rules).scaled(monomial.scale)
        want *= _sign(monomial.scale)
        return self._form(recentred(self._algebra, self._algebra.form(node), want), want)

    def _function(self, node: Node, want: int) -> Sum:
        if node.op == "log":
            return _first(self._logarithms(node.args[0], want))
        if node.op == "abs" and want == CONVEX:
            return atom("abs", self._size(node.args[0]))
        if node.op == "max" and want == CONVEX:
            return atom("max", *(self.of(arg, CONVEX) for arg in node.args))
        raise UnrecognisedError

    def _size(self, node: Node) -> Sum:
        """An expression whose absolute value is convex."""
        if self._algebra.form(node).terms and self._algebra.sign(node) <= 0:
            raise UnrecognisedError
        return self.of(node, CONVEX)

    def _base(self, node: Node, want: int) -> Sum:
        if want == CONCAVE and self._algebra.sign(node) <= 0:
            raise UnrecognisedError
        return self._size(node) if want == CONVEX else self.of(node, CONCAVE)

    def _powers(self, monomial: Monomial, want: int) -> Sum:
        if not monomial.has_exp and list(monomial.powers.values()) in ([], [1.0]):
            return self._form(self._algebra.written(monomial), want)
        return self._product(
            monomial, [(p, partial(self._base, b)) for b, p in monomial.powers.items()], want
        )

    def _norms(self, monomial: Monomial, want: int) -> Sum:
        """With each sum of powers read as a power of a norm."""
        norms = {base: self._as_norm(base) for base in monomial.powers if base.op == "sum"}
        if not any(norms.values()):
            raise UnrecognisedError
        bases = [norms.get(base) or (1.0, partial(self._base, base)) for base in monomial.powers]
        pairs = zip(monomial.powers.values(), bases, strict=True)
        return self._product(monomial, [(whole(p * degree), write) for p, (degree, write) in pairs], want)

    def _product(self, monomial: Monomial, factors: list[Factor], want: int) -> Sum:
        """Concave if it is a root of a geometric mean; convex as a power of one, or of a perspective."""
        if monomial.has_exp or not self._algebra.is_signed(monomial):
            raise UnrecognisedError
        above, below = [f for f in factors if f[0] > 0], [f for f in factors if f[0] < 0]
        degree = whole(math.fsum(power for power, _ in factors))
        if (want == CONCAVE and not below and degree <= 1) or (want == CONVEX and not above):
            core = _mean(factors)
        elif want == CONVEX and len(above) == 1 and degree >= 1:
            core = above[0][1](CONVEX)
            if below:
                core = atom("ratio", core, _mean(below), exponent=whole(above[0][0] / degree))
        else:
            raise UnrecognisedError
        return core if degree == 1 else atom("power", core, exponent=degree)

    def _as_norm(self, base: Node) -> Factor | None:
        """The sum as a power of a p-norm, which is concave for p < 1."""
        algebra = self._algebra
        if (squares := algebra.norm_entries(base)) is not None:
            return 2.0, partial(self._norm, squares, 2.0)
        terms = algebra.monomials(algebra.form(base))
        degrees = [degree for term in terms if (degree := whole(sum(term.powers.values())))]
        if not degrees or not all(term.scale > 0 and algebra.is_signed(term) for term in terms):
            return None
        order = max(degrees) if 0 < min(degrees) <= 1 else min(degrees)
        if order == 1:
            return None
        return order, partial(
            self._norm, [algebra.written(algebra.raised(t, 1 / order)) for t in terms], order
        )

    def _norm(self, entries: list[Form], order: float, want: int) -> Sum:
        if want != (CONVEX if order > 1 else CONCAVE):
            raise UnrecognisedError
        args = [
            self._base(self._algebra.node(entry), want) if entry.terms else Sum(entry) for entry in entries
        ]
        return atom("norm", *(map(_without_abs, args) if want == CONVEX else args), exponent=order)

    def _as_entropy(self, monomial: Monomial) -> tuple[Node, Form] | None:
        """An affine factor that is not negative, and the sum of logarithms that it multiplies."""
        if monomial.has_exp or list(monomial.powers.values()) != [1.0, 1.0]:
            return None
        factor, other = sorted(monomial.powers, key=lambda base: len(self._algebra.form(base).terms))
        rest = self._algebra.form(other)
        if self._algebra.form(factor).terms or rest.linear or any(term.op != "log" for term in rest.terms):
            return None
        return (factor, rest.scaled(monomial.scale)) if self._algebra.sign(factor) > 0 else None

    def _logarithmic(self, monomial: Monomial, want: int) -> Sum:
        if (found := self._as_entropy(monomial)) is None:
            raise UnrecognisedError
        return self._entropy(*found, want)

    def _entropy(self, factor: Node, logarithms: Form, want: int) -> Sum:
        """b log(a) is b log(b / (b / a)), which is convex if b / a is concave; or the same with 1 / a."""
        algebra, inside = self._algebra, Monomial()
        unit = abs(next(iter(logarithms.terms.values()), 1.0))
        for term, weight in logarithms.terms.items():
            inside *= algebra.raised(algebra.monomial(term.args[0]), whole(weight / unit))
        share = abs(inside.powers.get(factor, 1.0))
        below = algebra.written(algebra.monomial(factor) * algebra.raised(inside, whole(-want / share)))
        first = self.of(factor, CONCAVE)
        entropy = atom("rel_entr", first, self._form(below, CONCAVE))
        return total([entropy.scaled(want * unit * share), first.scaled(logarithms.constant)])

    def _perspective(self, monomial: Monomial, want: int) -> Sum:
        """b exp(e) is b exp(b e / b), which is convex if b e is."""
        if want != CONVEX or len(monomial.powers) != 1 or not monomial.has_exp:
            raise UnrecognisedError
        ((base, power),) = monomial.powers.items()
        if power < 1 or self._algebra.form(base).terms:
            raise UnrecognisedError
        above = self._algebra.times(monomial.exponent, Monomial(1 / power, {base: 1.0}))
        core = atom("exp_ratio", self._form(above, CONVEX), self._base(base, CONCAVE))
        return core if power == 1 else atom("power", core, exponent=power)

    def _exponential(self, monomial: Monomial, want: int) -> Sum:
        if want != CONVEX:
            raise UnrecognisedError
        return atom("exp", self._log_of_product(monomial, CONVEX))

    def _log_of_product(self, monomial: Monomial, want: int) -> Sum:
        return self._form(self._algebra.logarithm(monomial), want)

    def _logarithms(self, argument: Node, want: int) -> Iterator[Callable[[], Sum]]:
        """The ways to write the logarithm of the argument."""
        algebra = self._algebra
        monomial, form = algebra.monomial(argument), algebra.form(argument)
        if monomial.powers != {argument: 1.0}:
            yield partial(self._log_of_product, monomial, want)
        if want == CONCAVE:
            yield lambda: atom("log", self.of(argument, CONCAVE))
        elif argument.op == "sum":
            yield lambda: atom(
                "log_sum_exp", *(self._log_of_product(t, want) for t in algebra.monomials(form))
            )
        for sign in (1, -1) if len(monomial.powers) > 1 or monomial.has_exp else ():
            for other in self._expansions(algebra.raised(monomial, float(sign))):
                yield partial(self._apart, {algebra.call("log", algebra.node(other)): float(sign)}, want)

    def _expanded(self, monomial: Monomial, want: int) -> Sum:
        return _first(partial(self._form, form, want) for form in self._expansions(monomial))

    def _expansions(self, monomial: Monomial) -> Iterator[Form]:
        """Equal sums: with a factor multiplied out, or first written as a multiple of a divisor and a rest.

        So x / (1 + x) becomes 1 - 1 / (1 + x). The argument of a logarithm serves as a divisor too.
        """
        algebra = self._algebra
        divisors = [base for base, power in monomial.powers.items() if power < 0]
        divisors += [t.args[0] for base in monomial.powers for t in algebra.form(base).terms if t.op == "log"]
        for base in [base for base, power in monomial.powers.items() if power == 1]:
            form, rest = algebra.form(base), monomial.without(base)
            if base.op == "sum":
                yield algebra.times(form, rest)
            for divisor in divisors:
                below = algebra.form(divisor)
                shares = [entry / below.linear[k] for k, entry in form.linear.items() if k in below.linear]
                shares += [entry / below.terms[k] for k, entry in form.terms.items() if k in below.terms]
                if shares and divisor is not base:
                    multiple = algebra.written(rest * algebra.monomial(divisor))
                    remainder = algebra.times(added([(1.0, form), (-shares[0], below)]), rest)
                    yield added([(shares[0], multiple), (1.0, remainder)])


def _first(rules: Iterable[Callable[[], Sum]]) -> Sum:
    for rule in rules:
        with suppress(UnrecognisedError):
            return rule()
    raise UnrecognisedError


def _sign(number: float) -> int:
    return 1 if number > 0 else -1


def _mean(factors: list[Factor]) -> Sum:
    degree = math.fsum(power for power, _ in factors)
    bases = [write(CONCAVE) for _, write in factors]
    return atom("mean", *bases, weights=tuple(p / degree for p, _ in factors)) if len(bases) > 1 else bases[0]


def _without_abs(size: Sum) -> Sum:
    if len(size.terms) != 1 or size.terms[0][1].kind != "abs" or size.affine.linear or size.affine.constant:
        return size
    return size.terms[0][1].args[0].scaled(size.terms[0][0])


@np.errstate(all="ignore")  # a distant centre overflows, and is passed over
def recentred(algebra: Algebra, form: Form, want: int) -> Form:
    """An equal form, whose polynomials in one variable are expanded about a point where each power is right.

    So x³ - 6x² on x ≥ 2 becomes (x - 2)³ and an affine rest. That finds every convex cubic, and every quartic
    that is convex on the whole line.
    """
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
