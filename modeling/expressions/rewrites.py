"""Other inequalities with the same solutions, for a convex set that is written with a nonconvex function."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from iarqp_con.modeling.expressions import intervals
from iarqp_con.modeling.expressions.algebra import Algebra, Monomial, UnrecognisedError, exponential, whole
from iarqp_con.modeling.expressions.forms import Form, added
from iarqp_con.modeling.expressions.graph import Node

MAX_SPELLINGS = 40
"""The most spellings of one inequality that are tried."""
MAX_TERMS = 6
"""The most terms, and the most factors, that are each tried as a divisor."""

Rule = Callable[[Algebra, Form], Iterator[Form]]


def spellings(algebra: Algebra, form: Form) -> Iterator[Form]:
    """Forms that are at most zero exactly where this one is, itself first and then the nearest."""
    every = _inverted, _without_logarithms, _cleared, _balanced, _divided
    following: dict[Rule, Sequence[Rule]] = {
        _cleared: (_inverted, _without_logarithms, _balanced),
        _balanced: every[:3],
        _divided: (),
    }
    found: list[tuple[Form, Sequence[Rule]]] = [(form, every)]
    seen = {algebra.node(form)}
    yield form
    for current, rules in found:
        for rule in rules:
            with suppress(UnrecognisedError):
                for other in rule(algebra, current):
                    if (node := algebra.node(other)) not in seen:
                        seen.add(node)
                        found.append((other, following.get(rule, every)))
                        yield other
                    if len(found) >= MAX_SPELLINGS:
                        return


def _inverted(algebra: Algebra, form: Form) -> Iterator[Form]:
    """w f(u) + c ≤ 0 as a bound on u, for a monotone f."""
    if form.linear or len(form.terms) != 1:
        return
    ((term, weight),) = form.terms.items()
    level, side = -form.constant / weight, math.copysign(1.0, weight)
    function = intervals.monotone(term.op, algebra.range(term.args[0]))
    if function is not None:
        low, high = intervals.image(term.op, function.domain)
        with np.errstate(all="ignore"):
            end = float(function.inverse(level))
        if low <= level <= high and math.isfinite(end):
            yield algebra.form(term.args[0]).scaled(1.0, -end).scaled(side * function.direction)
        return
    monomial = algebra.monomial(term)
    if len(monomial.powers) == 1 and not monomial.has_exp:
        ((base, power),) = monomial.powers.items()
        level, side = level / monomial.scale, side * math.copysign(1.0, monomial.scale)
        if power > 1 and power % 2 == 1:
            yield algebra.form(base).scaled(side, -side * math.copysign(abs(level) ** (1 / power), level))


def _without_logarithms(algebra: Algebra, form: Form) -> Iterator[Form]:
    """Σ w log(a) + rest ≤ 0 is Π a ** w * exp(rest) ≤ 1."""
    logarithms = {term: weight for term, weight in form.terms.items() if term.op == "log"}
    if not logarithms:
        return
    unit = max(map(abs, logarithms.values()))
    rest = added([(1 / unit, form), (-1 / unit, Form(form.constant, {}, logarithms))])
    ratio = Monomial(exponential(form.constant / unit), {}, rest)
    for term, weight in logarithms.items():
        ratio *= algebra.raised(algebra.monomial(term.args[0]), whole(weight / unit))
    yield from _at_most_one(algebra, ratio)


def _cleared(algebra: Algebra, form: Form) -> Iterator[Form]:
    """Times its denominators: all of them, and each alone."""
    powers: dict[Node, float] = {}
    for term in algebra.monomials(Form(terms=form.terms)):
        for base, power in term.powers.items():
            if power < 0 and (power % 2 == 0 or algebra.sign(base) > 0):
                powers[base] = max(powers.get(base, 0.0), -power)
    if 0 < len(powers) <= MAX_TERMS:
        for chosen in (powers, *({base: power} for base, power in powers.items())):
            factor = Monomial(1.0, chosen)
            if algebra.is_signed(factor):
                yield algebra.times(form, factor)


def _balanced(algebra: Algebra, form: Form) -> Iterator[Form]:
    """One term against the rest, when their signs differ: both sides may be raised to a power."""
    for term, weight in _odd_ones(form):
        rest = added([(1.0, form), (-weight, Form(terms={term: 1.0}))])
        if rest == Form():
            continue
        pair = algebra.monomial(term) * Monomial(weight), algebra.monomial(algebra.node(rest))
        left, right = sorted(pair, key=lambda side: -side.scale)
        shared = [base for base, power in left.powers.items() if min(power, right.powers.get(base, 0)) > 0]
        may_vanish = any(algebra.range(base)[0] <= 0 for base in shared)
        if left.scale > 0 > right.scale and not may_vanish and all(map(algebra.is_signed, pair)):
            yield from _at_most_one(algebra, left * algebra.raised(right * Monomial(-1.0), -1.0))


def _odd_ones(form: Form) -> list[tuple[Node, float]]:
    """The terms of either sign, if there are few of that sign."""
    groups = ([pair for pair in form.terms.items() if sign * pair[1] > 0] for sign in (1, -1))
    return [pair for group in groups if len(group) <= MAX_TERMS for pair in group]


def _at_most_one(algebra: Algebra, ratio: Monomial) -> Iterator[Form]:
    """ratio ≤ 1, with a geometric mean on the right; or in logarithms, if there is an exponential."""
    if ratio.scale < 0 or not algebra.is_signed(ratio):
        return
    if ratio.has_exp:
        if all(algebra.sign(base) > 0 for base in ratio.powers):
            yield algebra.logarithm(ratio)
        return
    above = {base: power for base, power in ratio.powers.items() if power > 0}
    below = {base: -power for base, power in ratio.powers.items() if power < 0}
    if degree := sum((below or above).values()):
        sides = (1.0, above), (1 / ratio.scale, below)
        left, right = (Monomial(*side) for side in (sides if above else ((ratio.scale, above), (1.0, below))))
        left, right = (algebra.raised(side, whole(1 / degree)) for side in (left, right))
        yield added([(1.0, algebra.written(left)), (-1.0, algebra.written(right))])


def _divided(algebra: Algebra, form: Form) -> Iterator[Form]:
    """By a term or a factor of one, unless the inequality may hold where that is zero."""
    terms = algebra.monomials(form)
    nonlinear = algebra.monomials(Form(terms=form.terms))[:MAX_TERMS]
    bases = list(dict.fromkeys(base for term in nonlinear for base in term.powers))[:MAX_TERMS]
    divisors = [Monomial(1.0, term.powers, term.exponent) for term in nonlinear]
    for divisor in divisors + [Monomial(1.0, {base: 1.0}) for base in bases]:
        if not all(algebra.sign(base) > 0 for base in divisor.powers):
            continue
        for base in divisor.powers:
            staying = [(1.0, algebra.written(term)) for term in terms if term.powers.get(base, 0) <= 0]
            if max(algebra.range(base)[0], algebra.range(algebra.node(added(staying)))[0]) <= 0:
                break
        else:
            yield algebra.times(form, algebra.raised(divisor, -1.0))
