"""The proof that a constraint is convex, as a ball, a cone or a sum of atoms; and an objective's kinks."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from iarqp_con.modeling.expressions.algebra import Algebra, UnrecognisedError
from iarqp_con.modeling.expressions.atoms import CONCAVE, CONVEX, Sum
from iarqp_con.modeling.expressions.curvature import Recogniser
from iarqp_con.modeling.expressions.forms import (
    Form,
    Product,
    added,
    as_node,
    as_norm,
    as_products,
    as_squares,
    flatten,
)
from iarqp_con.modeling.expressions.graph import Node, build, is_kinked, operations
from iarqp_con.modeling.expressions.intervals import Bounds, Interval
from iarqp_con.modeling.expressions.rewrites import spellings
from iarqp_con.modeling.linear_set import INWARD

CONE_TRIALS = 8
"""How many terms of an indefinite quadratic are tried as the axis of a cone."""
SAME_PLANE = 1e-13
"""Two sides of an equality are one plane if their coefficients agree to this, relative to their sizes."""


@dataclass(frozen=True, slots=True)
class Ball:
    """Σ squares² + affine ≤ 0. The side's multiplier is this one's times ``factor``."""

    squares: list[Form]
    affine: Form
    factor: float = 1.0


@dataclass(frozen=True, slots=True)
class Cone:
    """‖entries‖ ≤ height. The side is the difference of the two, or of their squares."""

    height: Form
    entries: list[Form]
    is_squared: bool


Shape = Ball | Cone | Sum


@dataclass(frozen=True, eq=False, slots=True)
class Side:
    """sign * (body - limit) ≤ 0. With the sign 0 it is a part of the body's domain."""

    inequality: "Inequality"
    sign: float
    limit: float
    shape: Any
    """A Ball, Cone or Sum; None if no proof was found."""
    spelling: Node | None = None
    """What the shape holds at or below zero, if that is not the side as it was written."""
    is_equality: bool = False
    """Whether the shape, which is then affine, is held at zero."""


@dataclass(eq=False, slots=True)
class Inequality:
    """lower ≤ body ≤ upper, where ``form`` is ``flatten(body)``. Messages call it ``owner.name``."""

    owner: Any
    body: Node
    form: Form
    lower: float
    upper: float
    _sides: list[Side] | None = None
    _bounds: dict[int, Interval] = field(default_factory=dict)

    def sides(self, bounds: Bounds) -> list[Side]:
        """Those that can fail, and the body's domain. They are kept while the bounds that they used stay."""
        if self._sides is None or any(bounds(key) != used for key, used in self._bounds.items()):
            self._bounds = {}
            self._sides = self._proved(lambda key: self._bounds.setdefault(key, bounds(key)))
        return self._sides

    def _proved(self, bounds: Bounds) -> list[Side]:
        limits = [pair for pair in ((1.0, self.upper), (-1.0, self.lower)) if math.isfinite(pair[1])]
        if not (self.form.terms or self.body.singular):
            is_equality = self.lower == self.upper
            affine = [(s, limit, Sum(self.form.scaled(s, -s * limit))) for s, limit in limits]
            return [Side(self, *side, is_equality=is_equality) for side in affine[: 1 if is_equality else 2]]
        sides = [Side(self, s, limit, _ball(self.form.scaled(s, -s * limit))) for s, limit in limits]
        if all(side.shape is not None for side in sides):
            return self._joined(sides)
        try:
            proof = Proof(bounds, [self.body])
        except UnrecognisedError:
            return sides
        found = [side if side.shape else proof.side(side) for side in sides]
        sides = self._joined([side for side in found if side is not None])
        return sides + proof.domain(self, [side.shape for side in sides])

    def _joined(self, sides: list[Side]) -> list[Side]:
        """Two sides of one plane are an equality."""
        if self.lower == self.upper and len(sides) == 2 and _are_opposite(sides[0].shape, sides[1].shape):
            return [replace(sides[0], is_equality=True)]
        return sides


class Proof:
    """What is known of some expressions over the bounds. It raises unless their domain is shown convex.

    If ``is_partial``, it keeps the parts of the domain that are, and passes over the rest.
    """

    def __init__(self, bounds: Bounds, roots: Sequence[Node], is_partial: bool = False) -> None:
        self.algebra = algebra = Algebra(bounds)
        self.forms = algebra.read(roots)
        self._conditions: dict[Node, Shape] = {}
        for node in sorted(algebra.conditions, key=lambda node: bool(algebra.form(node).terms)):
            try:
                self._require(self._deciding_factor(node) if algebra.conditions[node] else node)
            except UnrecognisedError:
                if not is_partial:
                    raise
        if not (is_partial or all(map(algebra.sign, algebra.denominators))):
            raise UnrecognisedError
        self.recogniser = Recogniser(algebra)

    def side(self, side: Side) -> Side | None:
        """The side of the first expression, with its shape if one is found. None if it always holds."""
        algebra, form = self.algebra, self.forms[0].scaled(side.sign, -side.sign * side.limit)
        with suppress(UnrecognisedError):
            if algebra.range(algebra.node(form))[1] <= 0:
                return None
            with suppress(UnrecognisedError):
                return replace(side, shape=_shape(self.recogniser, algebra, form))
            with suppress(UnrecognisedError):
                form = algebra.collected(form)
            if algebra.sign(algebra.node(form)) < 0 or form == Form():
                return None
            shape, spelling = _search(self.recogniser, algebra, form)
            if len(spelling.linear) == 1 and not spelling.terms:
                shape = Sum(spelling.scaled(1.0, INWARD * abs(spelling.constant)))
            return replace(side, shape=shape, spelling=algebra.node(spelling))
        return side

    def domain(self, inequality: Inequality, shapes: Sequence[Shape | None]) -> list[Side]:
        """The conditions that the shapes' own atoms do not keep."""
        atoms = [atom for shape in shapes if isinstance(shape, Sum) for atom in shape.atoms()]
        kept = {arg for atom in atoms for arg in atom.guarded}
        return [
            Side(inequality, 0.0, 0.0, shape)
            for node, shape in self._conditions.items()
            if self.recogniser.known.get((node, CONCAVE)) not in kept
        ]

    def _require(self, node: Node) -> None:
        algebra = self.algebra
        if algebra.range(node)[0] < 0 and algebra.sign(node) <= 0:
            self._conditions[node] = _search(Recogniser(algebra), algebra, algebra.form(node).scaled(-1.0))[0]
            algebra.assume(node)

    def _deciding_factor(self, node: Node) -> Node:
        """A product that must be positive, with one factor of unknown sign, asks only for that sign."""
        algebra = self.algebra
        if node.op != "product" or algebra.sign(node):
            return node
        monomial = algebra.monomial(node)
        open_bases = [base for base, power in monomial.powers.items() if power % 2 and not algebra.sign(base)]
        if len(open_bases) != 1:
            return node
        return algebra.node(algebra.form(open_bases[0]).scaled(math.copysign(1.0, monomial.scale)))


def _search(recogniser: Recogniser, algebra: Algebra, form: Form) -> tuple[Shape, Form]:
    """The first spelling of form ≤ 0 that has a shape."""
    for spelling in spellings(algebra, form):
        with suppress(UnrecognisedError):
            return _ball(spelling) or _shape(recogniser, algebra, spelling), spelling
    if len(form.terms) == 1 and not form.linear and algebra.range(algebra.node(form))[0] > 0:
        return Sum(Form(1.0)), form  # it never holds
    raise UnrecognisedError


def _ball(form: Form) -> Ball | Sum | None:
    """It is affine if the products cancel."""
    products = as_products(form)
    if (found := as_squares(products) if products else None) is None:
        return None
    affine = added([(1.0, form.affine), (1.0, found[1])])
    return Ball(found[0], affine) if found[0] else Sum(affine)


def _shape(recogniser: Recogniser, algebra: Algebra, form: Form) -> Shape:
    """What form ≤ 0 is, as it stands."""
    if (products := as_products(form)) and (cone := _squared_cone(products, form, algebra)) is not None:
        return cone
    total = recogniser.of(algebra.node(form), CONVEX)
    if len(total.terms) != 1:
        return total
    weight, norm = total.terms[0]
    if (norm.kind, norm.exponent) != ("norm", 2) or any(arg.terms for arg in norm.args):
        return total
    entries, height = [arg.affine.scaled(weight) for arg in norm.args], total.affine.scaled(-1.0)
    if height.linear:
        return Cone(height, entries, is_squared=False)
    radius = height.constant
    return Ball(entries, Form(-radius * abs(radius)), 2 * radius)


def _squared_cone(products: list[Product], affine: Form, algebra: Algebra) -> Cone | None:
    """‖u‖² ≤ y z, with y and z of one sign, which is ‖(u, (y - z) / 2)‖ ≤ (y + z) / 2. Often y is z."""
    candidates = [k for k, (weight, first, second) in enumerate(products) if weight < 0 or first != second]
    candidates.sort(key=lambda k: products[k][1] != products[k][2])
    for k in candidates[:CONE_TRIALS]:
        weight, first, second = products[k]
        first_sign, second_sign = (algebra.sign(algebra.node(factor)) for factor in (first, second))
        if weight * first_sign * second_sign >= 0:
            continue
        entries = as_norm(products[:k] + products[k + 1 :], affine)
        if entries is not None:
            half = abs(weight) ** 0.5 / 2
            y, z = first.scaled(first_sign * half), second.scaled(second_sign * half)
            if y != z:
                entries.append(added([(1.0, y), (-1.0, z)]))
            return Cone(added([(1.0, y), (1.0, z)]), entries or [Form()], is_squared=True)
    return None


def _are_opposite(first: Shape | None, second: Shape | None) -> bool:
    if not (isinstance(first, Sum) and isinstance(second, Sum)) or first.terms or second.terms:
        return False
    one, other = first.affine, second.affine
    if not one.linear or one.linear.keys() != other.linear.keys():
        return False
    pairs = [
        *((entry, other.linear[key]) for key, entry in one.linear.items()),
        (one.constant, other.constant),
    ]
    ratio = pairs[0][0] / pairs[0][1]
    return ratio < 0 and all(math.isclose(a, ratio * b, rel_tol=SAME_PLANE) for a, b in pairs)


class Parts(NamedTuple):
    """sign * objective = sign * smooth + rough, and ``cost`` is ``rough`` in atoms, within ``domain``."""

    smooth: Node
    rough: Node | None = None
    cost: Sum | None = None
    domain: tuple[Side, ...] = ()
    has_kinks: bool = True


def split_objective(owner: Any, root: Node, sign: float, bounds: Bounds) -> Parts:
    """It raises ``UnrecognisedError`` if the terms with kinks are not shown to be convex."""
    if not is_kinked(root):
        return Parts(root, has_kinks=False)
    root = _without_false_kinks(root, bounds)
    form = flatten(root)
    terms = {node: sign * weight for node, weight in form.terms.items() if is_kinked(node)}
    smooth = as_node(
        Form(form.constant, form.linear, {n: w for n, w in form.terms.items() if n not in terms})
    )
    if not terms:
        return Parts(smooth)
    rough = as_node(Form(terms=terms))
    proof = Proof(bounds, [rough])
    cost = proof.recogniser.of(proof.algebra.node(proof.forms[0]), CONVEX)
    holder = Inequality(owner, rough, Form(), -math.inf, math.inf)
    return Parts(smooth, rough, cost, tuple(proof.domain(holder, [cost])))


def _without_false_kinks(root: Node, bounds: Bounds) -> Node:
    """An absolute value is smooth if its argument has one sign, or if it is raised to an even power."""
    nodes, signs = operations(root), {}
    kinks = [node for node in nodes if node.op == "abs"]
    with suppress(UnrecognisedError):
        algebra = Algebra(bounds)
        for node, form in zip(kinks, algebra.read([node.args[0] for node in kinks]), strict=True):
            signs[node] = algebra.sign(algebra.node(form))
    twins: dict[Node, Node] = {}
    for node in nodes:
        args = [twins.get(arg, arg) for arg in node.args]
        if node.op == "power" and args[0].op == "abs" and args[1].op == "constant" and args[1].data % 2 == 0:
            args[0] = args[0].args[0]
        if signs.get(node):
            twins[node] = build("sum", args, [float(signs[node])])
        elif any(new is not old for new, old in zip(args, node.args, strict=True)):
            twins[node] = build(node.op, args, node.data)
    return twins.get(root, root)
