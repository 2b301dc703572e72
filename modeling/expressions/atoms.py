"""What a proof of convexity gives: a sum of atoms that have conic forms."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from iarqp_con.modeling.expressions.forms import Form, added

CONVEX, CONCAVE = 1, -1


@dataclass(frozen=True, eq=False)
class Atom:
    """A convex or concave function. Below, a size is affine, or else convex and never negative.

    kind         value
    exp, log     as named
    abs          |a|
    max          the greatest argument
    power        a ** exponent, where a ≥ 0 unless the exponent is positive and even
    norm         (Σ |argument| ** exponent) ** (1 / exponent): of sizes, or for an exponent below 1 concave
    log_sum_exp  log Σ exp(argument)
    rel_entr     a log(a / b)
    ratio        |a| ** exponent / b ** (exponent - 1), where a is a size and b ≥ 0
    exp_ratio    b exp(a / b), where b ≥ 0
    mean         Π argument ** weight, where the arguments are ≥ 0 and the weights add up to 1
    """

    kind: str
    args: tuple["Sum", ...]
    exponent: float = 1.0
    weights: tuple[float, ...] = ()

    @property
    def curvature(self) -> int:
        is_root = 0 < self.exponent < 1 or (self.kind == "norm" and self.exponent < 0)
        return CONCAVE if is_root or self.kind in ("log", "mean") else CONVEX

    @property
    def argument_curvatures(self) -> list[int]:
        """What each argument must be, if it is not affine."""
        is_concave = self.exponent < 1 or self.kind in ("log", "mean", "rel_entr")
        rest = CONCAVE if is_concave or self.kind in ("ratio", "exp_ratio") else CONVEX
        return [CONCAVE if is_concave else CONVEX, *[rest] * (len(self.args) - 1)]

    @property
    def is_square(self) -> bool:
        """Of an affine form."""
        return self.kind == "power" and self.exponent == 2 and not self.args[0].terms

    @property
    def guarded(self) -> tuple["Sum", ...]:
        """The arguments that the atom's cones keep from being negative."""
        if self.kind in ("log", "mean", "rel_entr") or (self.kind == "power" and self.exponent < 1):
            return self.args
        return self.args[1:] if self.kind in ("ratio", "exp_ratio") else ()


@dataclass(frozen=True, eq=False)
class Sum:
    """An affine form, plus weighted atoms."""

    affine: Form
    terms: list[tuple[float, Atom]] = field(default_factory=list)

    @cached_property
    def size(self) -> int:
        """The atoms in it, counted once for each use."""
        return sum(1 + sum(arg.size for arg in atom.args) for _, atom in self.terms)

    def atoms(self) -> Iterator[Atom]:
        for _, atom in self.terms:
            yield atom
            for arg in atom.args:
                yield from arg.atoms()

    def scaled(self, factor: float, shift: float = 0.0) -> "Sum":
        if (factor, shift) == (1, 0):
            return self
        terms = [(factor * weight, atom) for weight, atom in self.terms]
        return Sum(self.affine.scaled(factor, shift), terms)


def atom(kind: str, *args: Sum, exponent: float = 1.0, weights: tuple[float, ...] = ()) -> Sum:
    return Sum(Form(), [(1.0, Atom(kind, args, exponent, weights))])


def total(parts: Iterable[Sum]) -> Sum:
    parts = list(parts)
    terms = [term for part in parts for term in part.terms if term[0]]
    return Sum(added([(1.0, part.affine) for part in parts]), terms)
