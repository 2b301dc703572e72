"""The expressions of one proof in a normal form: sums of monomials, with the signs that bounds give them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

from iarqp_con.modeling.expressions import graph, intervals
from iarqp_con.modeling.expressions.forms import Form, added, as_norm, as_products, flatten
from iarqp_con.modeling.expressions.graph import Node, postorder
from iarqp_con.modeling.expressions.intervals import Bounds, Interval

MAX_FACTORS = 500
MAX_LOGARITHM = 600
"""Of a constant factor, so that it is clear of overflow."""
SAME_NUMBER = 1e-15
"""An exponent this near a whole number, relative to its size, differs from it only by rounding."""
WORK, LEAST_WORK = 50, 20_000
"""A proof handles at most the first many terms for each operation that it was given, plus the second."""


class UnrecognisedError(Exception):
    """No rule shows the expression to have the curvature that is wanted."""


@dataclass(frozen=True)
class Monomial:
    """scale * Π base ** power * exp(exponent). A base whose sign is known is turned so as to be positive."""

    scale: float = 1.0
    powers: dict[Node, float] = field(default_factory=dict)
    exponent: Form = field(default_factory=Form)

    def __mul__(self, other: "Monomial") -> "Monomial":
        powers = dict(self.powers)
        for base, power in other.powers.items():
            powers[base] = whole(powers.get(base, 0.0) + power)
        scale = self.scale * other.scale
        if len(powers) > MAX_FACTORS or not 0 < abs(scale) < math.inf:
            raise UnrecognisedError
        exponent = added([(1.0, self.exponent), (1.0, other.exponent)]) if other.has_exp else self.exponent
        return Monomial(scale, {base: power for base, power in powers.items() if power}, exponent)

    @property
    def has_exp(self) -> bool:
        return bool(self.exponent.constant) or not self.exponent.is_constant

    def without(self, base: Node) -> "Monomial":
        return self * Monomial(1.0, {base: -self.powers[base]})


def whole(number: float) -> float:
    """The whole number that it was meant to be, as in 3 * (1 / 3), or else itself."""
    nearest = float(round(number))
    return nearest if abs(number - nearest) <= SAME_NUMBER * max(abs(nearest), 1.0) else number


def exponential(number: float) -> float:
    if not abs(number) < MAX_LOGARITHM:
        raise UnrecognisedError
    return math.exp(number)


class Algebra:
    """Here equal expressions are one node. Roots and quotients are powers, and all logarithms are natural.

    Each simplification holds where what was read is defined: that is, where ``conditions`` hold.
    """

    def __init__(self, bounds: Bounds) -> None:
        self.conditions: dict[Node, bool] = {}
        """What must not be negative, the innermost first, and whether it must not be zero either."""
        self.denominators: list[Node] = []
        self.size = 0
        """The operations that were read."""
        self._bounds, self._work = bounds, 0
        self._nodes: dict[object, Node] = {}
        self._forms: dict[Node, Form] = {}
        self._norms: dict[Node, list[Form] | None] = {}
        self._assumed: dict[Node, Interval] = {}
        self._ranges: dict[Node, Interval] = {}
        self._monomials: dict[Node, Monomial] = {}
        self._bases: dict[object, tuple[Node, float]] = {}

    def read(self, roots: Sequence[Node]) -> list[Form]:
        """The normal forms of nodes of any graph."""
        self.size += sum(len(node.args) for node in graph.operations(*roots))
        flat: dict[Node, Form] = {}
        twins: dict[Node, Form] = {}

        def operands(node: Node) -> Sequence[Node]:
            form = flat[node] = flatten(node)
            self.spend(len(form.terms))
            return node.args if node in form.terms else list(form.terms)

        for node in postorder(roots, operands):
            form = flat[node]
            if node in form.terms:
                twins[node] = self._operation(node.op, [twins[arg] for arg in node.args])
            else:
                parts = [(weight, twins[term]) for term, weight in form.terms.items()]
                twins[node] = added([(1.0, form.affine), *parts])
        return [twins[root] for root in roots]

    def spend(self, work: int) -> None:
        self._work += work
        if self._work > WORK * self.size + LEAST_WORK:
            raise UnrecognisedError

    def node(self, form: Form) -> Node:
        if not form.constant and len(form.linear) + len(form.terms) == 1:
            if 1 in form.terms.values():
                return next(iter(form.terms))
            if 1 in form.linear.values():
                return self._variable(next(iter(form.linear)))
        if (key := _key(form)) not in self._nodes:
            self.spend(1 + len(form.terms))
            parts = [*map(self._variable, form.linear), *form.terms, graph.constant(form.constant)]
            weights = [*form.linear.values(), *form.terms.values(), 1.0]
            if not math.isfinite(sum(weights) + form.constant):
                raise UnrecognisedError
            node = self._nodes[key] = graph.total(parts, weights) if len(parts) > 1 else parts[0]
            self._forms[node] = form
        return self._nodes[key]

    def form(self, node: Node) -> Form:
        return self._forms.get(node) or Form(terms={node: 1.0})

    def call(self, op: str, *args: Node) -> Node:
        """An operation on nodes of this algebra, with no new condition."""
        if (key := (op, *args)) not in self._nodes:
            self.spend(1)
            self._nodes[key] = Node(op, args)
        return self._nodes[key]

    def assume(self, node: Node) -> None:
        """From now on the node counts as not negative."""
        form, (low, high) = self.form(node), (0.0, math.inf)
        if len(form.linear) == 1 and not form.terms:
            ((key, weight),) = form.linear.items()
            node, end = self._variable(key), -form.constant / weight
            low, high = (end, math.inf) if weight > 0 else (-math.inf, end)
        for one, ends in ((node, (low, high)), (self.node(form), (0, math.inf))):
            self._assumed[one] = _meet(self._assumed.get(one, intervals.LINE), ends)
        self._ranges, self._monomials, self._bases = {}, {}, {}

    def range(self, root: Node) -> Interval:
        if root not in self._ranges:
            for node in postorder([root], lambda node: () if node in self._ranges else node.args):
                if node not in self._ranges:
                    self._ranges[node] = _meet(self._range(node), self._assumed.get(node, intervals.LINE))
        return self._ranges[root]

    def sign(self, node: Node) -> int:
        """1 if it is never negative, -1 if it is never positive, and otherwise 0."""
        low, high = self.range(node)
        if low < 0 < high and node.op == "sum":
            for sign in (1, -1):
                if self.norm_entries(self.node(self.form(node).scaled(sign))) is not None:
                    return sign
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def norm_entries(self, node: Node) -> list[Form] | None:
        """Affine forms whose squares add up to the node, if there are any."""
        if node not in self._norms:
            products = as_products(self.form(node))
            self._norms[node] = as_norm(products, self.form(node)) if products else None
        return self._norms[node]

    def monomial(self, root: Node) -> Monomial:
        if root not in self._monomials:
            for node in postorder([root], self._factors):
                if node not in self._monomials:
                    self._monomials[node] = self._monomial(node)
        return self._monomials[root]

    def monomials(self, form: Form) -> list[Monomial]:
        """One for each variable and term, and one for the constant."""
        weighted = [*((self._variable(key), w) for key, w in form.linear.items()), *form.terms.items()]
        self.spend(len(form.terms))
        parts = [self.monomial(node) * Monomial(weight) for node, weight in weighted]
        return [*parts, Monomial(form.constant)] if form.constant else parts

    def is_signed(self, monomial: Monomial) -> bool:
        """Whether it has the sign of its scale."""
        return all(power % 2 == 0 or self.sign(base) > 0 for base, power in monomial.powers.items())

    def raised(self, monomial: Monomial, power: float) -> Monomial:
        """To a power that is not whole, only for a monomial that is not negative where it is used."""
        if power % 1 and not (monomial.scale > 0 and self.is_signed(monomial)):
            return Monomial(1.0, {self.node(self.written(monomial)): power})
        exponential(power * math.log(abs(monomial.scale)))
        result = Monomial(monomial.scale**power, {}, monomial.exponent.scaled(power))
        for base, inner in monomial.powers.items():
            outer = whole(inner * power)
            is_folded = inner % 2 == 0 and outer % 2 and self.sign(base) <= 0
            result *= Monomial(1.0, {self.call("abs", base) if is_folded else base: outer})
        return result

    def written(self, monomial: Monomial) -> Form:
        pairs = sorted(monomial.powers.items(), key=lambda pair: pair[0].position)
        factors = [base if p == 1 else self.call("power", base, self.node(Form(p))) for base, p in pairs]
        if monomial.has_exp:
            factors.append(self.call("exp", self.node(monomial.exponent)))
        if not factors:
            return Form(monomial.scale)
        return self.form(reduce(lambda a, b: self.call("product", a, b), factors)).scaled(monomial.scale)

    def logarithm(self, monomial: Monomial) -> Form:
        """As a sum of logarithms. Each factor must be positive."""
        if monomial.scale < 0 or any(self.sign(base) <= 0 for base in monomial.powers):
            raise UnrecognisedError
        terms = {self.call("log", base): power for base, power in monomial.powers.items()}
        return added([(1.0, Form(math.log(monomial.scale), {}, terms)), (1.0, monomial.exponent)])

    def times(self, form: Form, factor: Monomial) -> Form:
        """Multiplied out."""
        return added([(1.0, self.written(term * factor)) for term in self.monomials(form)])

    def collected(self, form: Form) -> Form:
        """With like terms added up, as (0.3 x) y z and x y z are, if there are any."""
        other = self.times(form, Monomial()) if len(form.terms) > 1 else form
        return other if len(other.terms) < len(form.terms) else form

    def _variable(self, key: int) -> Node:
        if key not in self._nodes:
            node = self._nodes[key] = graph.variable(key)
            self._forms[node] = Form(0.0, {key: 1.0})
        return self._nodes[key]

    def _operation(self, op: str, args: list[Form]) -> Form:
        first, second = args[0], args[-1]
        if all(arg.is_constant for arg in args):
            return self.form(self.node(Form(graph.applied(op, [arg.constant for arg in args]) or 0.0)))
        match op:
            case "product" if first.is_constant or second.is_constant:
                return added([(first.constant, second) if first.is_constant else (second.constant, first)])
            case "quotient":
                return self._operation("product", [first, self._operation("power", [second, Form(-1.0)])])
            case "sqrt":
                return self._operation("power", [first, Form(0.5)])
            case "log10":
                return self._operation("log", args).scaled(1 / math.log(10))
            case "cosh":
                return added([(0.5, self._operation("exp", [first.scaled(sign)])) for sign in (1.0, -1.0)])
            case "power" if not second.is_constant:
                logarithm = self._operation("log", [first])
                return self._operation("exp", [self._operation("product", [second, logarithm])])
        self._note_domain(op, first, second.constant)
        return self.form(self.call(op, *map(self.node, args)))

    def _note_domain(self, op: str, argument: Form, exponent: float) -> None:
        low, high = intervals.LINE
        if op == "power" and exponent % 1:
            low = 0.0
        elif op == "power" and exponent < 0:
            self.denominators.append(self.node(argument))
        elif op == "tan":
            self.denominators.append(self.call("cos", self.node(argument)))
        elif op in intervals.MONOTONE:
            low, high = intervals.MONOTONE[op].domain
        for sign, end in ((1.0, low), (-1.0, high)):
            if math.isfinite(end):
                condition = self.node(argument.scaled(sign, -sign * end))
                self.conditions[condition] = self.conditions.get(condition, False) or op == "log"

    def _range(self, node: Node) -> Interval:
        if node.op == "variable":
            return self._bounds(node.data)
        if node.op == "constant":
            return node.data, node.data
        ranges = [self._ranges[arg] for arg in node.args]
        if node.op == "sum":
            return intervals.weighted_sum(0.0, zip(node.data, ranges, strict=True))
        if node.op == "max":
            return max(low for low, _ in ranges), max(high for _, high in ranges)
        if node.op == "power":
            return intervals.raised(ranges[0], node.args[1].data)
        if node.op != "product":
            return intervals.image(node.op, ranges[0])
        merged = self.monomial(node)  # x * x is never negative
        factors = [intervals.raised(self.range(base), power) for base, power in merged.powers.items()]
        factors.append(intervals.image("exp", self.range(self.node(merged.exponent))))
        return _meet(intervals.times(*ranges), reduce(intervals.times, factors, (merged.scale, merged.scale)))

    def _factors(self, node: Node) -> Sequence[Node]:
        if node in self._monomials:
            return ()
        if node.op == "sum":
            return node.args[:1] if len(node.args) == 2 and not self.form(node).constant else ()
        return {"product": node.args, "power": node.args[:1]}.get(node.op, ())

    def _monomial(self, node: Node) -> Monomial:
        factors = [self._monomials[factor] for factor in self._factors(node)]
        if node.op == "constant" and node.data:
            return Monomial(node.data)
        if node.op == "product":
            return factors[0] * factors[1]
        if node.op == "power":
            return self.raised(factors[0], node.args[1].data)
        if node.op == "sum" and factors:
            return factors[0] * Monomial(node.data[0])
        if node.op == "exp":
            return self._exponential(self.form(node.args[0]))
        if node.op == "abs" and (sign := self.sign(node.args[0])):
            return self.monomial(node.args[0]) * Monomial(float(sign))
        return self._base(node)

    def _exponential(self, exponent: Form) -> Monomial:
        """Logarithms in the exponent are powers."""
        others = {term: weight for term, weight in exponent.terms.items() if term.op != "log"}
        result = Monomial(1.0, {}, Form(exponent.constant, exponent.linear, others))
        for term, weight in exponent.terms.items():
            if term.op == "log":
                result *= self.raised(self.monomial(term.args[0]), weight)
        return result

    def _base(self, node: Node) -> Monomial:
        """Sums that are multiples of one another share a base."""
        form = self.form(node)
        if form.is_constant:
            raise UnrecognisedError
        lead = form.linear[min(form.linear)] if form.linear else next(iter(form.terms.values()))
        if (key := _key(form, lead)) not in self._bases:
            sign = self.sign(node) or 1
            self._bases[key] = self.node(form.scaled(sign)), sign * lead
        base, unit = self._bases[key]
        return Monomial(lead / unit, {base: 1.0})


def _key(form: Form, unit: float = 1.0) -> object:
    weights = frozenset((item, w / unit) for part in (form.linear, form.terms) for item, w in part.items())
    return form.constant / unit, weights


def _meet(first: Interval, second: Interval) -> Interval:
    """Where they do not meet there is no point to speak of, and the second is as true as any."""
    low, high = max(first[0], second[0]), min(first[1], second[1])
    return (low, high) if low <= high else second
