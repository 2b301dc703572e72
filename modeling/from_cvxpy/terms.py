"""Sorts a cvxpy objective into a smooth part, convex terms for the set's epigraph, and domains."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Inequality
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.graph import postorder
from iarqp_con.modeling.from_cvxpy.constraints import Member
from iarqp_con.modeling.from_cvxpy.private import own_domain
from iarqp_con.modeling.from_cvxpy.smooth.atoms import is_polynomial, is_smooth, rule_for
from iarqp_con.modeling.from_cvxpy.tree import PRODUCTS, Pieces, as_array, describe

AT_KINK = 1e-6
"""An argument of ``huber`` is at its kink when this near the threshold, relative to the threshold."""

Visit = tuple[Any, int]
"""A node, and whether the minimised objective increases (1) or decreases (-1) with it; 0 if unknown."""


@dataclass
class Terms:
    """The objective is ``smooth + nonsmooth``, in its own sense. Either is None if there is none."""

    smooth: Any
    nonsmooth: Any
    members: list[Member] = field(default_factory=list)
    """The constraints of indicators, which join the set."""
    domains: list[Member] = field(default_factory=list)
    """The convex ones, which join it too."""
    guards: list[Any] = field(default_factory=list)
    """Expressions that are positive outside the other domains."""
    kinks: list[Any] = field(default_factory=list)
    """The atoms of the smooth part whose second derivative jumps."""
    heights: list[Any] = field(default_factory=list)
    """New variables in the smooth part, each bounded by the nonsmooth expression that it stands for."""
    lifted: list[Any] = field(default_factory=list)
    """Those expressions. A last height has none, if no formula gives the value of the nonsmooth terms."""

    def tight(self, pieces: Pieces, values: dict[int, Any]) -> dict[int, Any]:
        """These values of the leaves, with each height at the value of its expression."""
        known, pairs = dict(values), zip(self.heights, self.lifted, strict=False)
        return values | {id(height): pieces.evaluate(node, known) for height, node in pairs}

    def slack(self, pieces: Pieces, values: dict[int, Any]) -> float:
        """How much the smooth part changes when the heights are made tight."""
        tight, loose = (pieces.evaluate(self.smooth, at) for at in (self.tight(pieces, values), values))
        return float(np.nan_to_num(np.sum(tight - loose).real, posinf=0.0, neginf=0.0))

    def smooth_order(self, pieces: Pieces, values: dict[int, Any]) -> float:
        """The highest order of the derivatives that the smooth part has, at these values of its leaves."""
        for atom in self.kinks:
            argument, threshold = (as_array(pieces.evaluate(node, values)) for node in (atom.args[0], atom.M))
            if (abs(abs(argument) - threshold) < AT_KINK * threshold).any():
                return 1
        return np.inf


def sort_terms(pieces: Pieces, objective: Any, sign: int) -> Terms:
    """For a shallow objective. ``sign`` is -1 if it is maximised."""
    return _Sorter(pieces, objective).sort(sign)


def is_misread(atom: Any) -> bool:
    """cvxpy's DCP rules take x³ to be convex and to imply x ≥ 0. In an objective it is the whole cubic."""
    if not is_polynomial(atom) or atom.args[0].is_nonneg():
        return False
    exponent = int(atom.p.value)
    return exponent & (exponent - 1) != 0


def _has_exact_epigraph(atom: Any) -> bool:
    """cvxpy only approximates some entropies, and gives the value of a nested problem only by solving it."""
    return not isinstance(atom, SuppFuncAtom | PartialProblem) and not getattr(atom, "quad_approx", None)


class _Sorter:
    def __init__(self, pieces: Pieces, objective: Any) -> None:
        self._pieces, self._objective = pieces, objective
        self._members: list[Member] = []
        self._varying: set[int] = set()
        self._rough: set[int] = set()  # nodes with an atom in them that is not smooth
        self._kinked: set[int] = set()  # those of them with an atom that has no rule
        self._misread: set[int] = set()  # nodes whose sign and curvature cvxpy may have wrong
        self._mark(objective)

    def sort(self, sign: int) -> Terms:
        parts: dict[tuple[int, int], tuple[Any, Any]] = {}
        for visit in postorder([(self._objective, sign)], self._below, _key):
            below = [parts[_key(child)] for child in self._below(visit)]
            parts[_key(visit)] = self._through(visit[0], below) if below else self._place(*visit)
        smooth, nonsmooth = parts[id(self._objective), sign]
        terms = Terms(smooth, nonsmooth, self._members)
        if smooth is not None:
            smooth = terms.smooth = self._lifted(smooth, sign, terms)
        if nonsmooth is not None and not self._has_value(nonsmooth):
            height = self._height(nonsmooth, sign, terms)
            smooth = terms.smooth = self._pieces.shallow(height if smooth is None else smooth + height)
            terms.nonsmooth = None
        if smooth is not None:
            self._mark(smooth)
            for node in self._pieces.nodes([smooth]):
                if id(node) in self._varying and not _is_leaf(self._pieces, node):
                    self._check_rule(node)
                    self._add_domain(node, terms)
                    terms.kinks += [node] * isinstance(node, cp.huber)
        return terms

    def _has_value(self, root: Any) -> bool:
        return all(id(n) not in self._varying or _has_exact_epigraph(n) for n in self._pieces.nodes([root]))

    def _height(self, node: Any, direction: int, terms: Terms, **signs: bool) -> Any:
        terms.heights.append(height := cp.Variable(node.shape, name="(a nonsmooth term)", **signs))
        bound = self._pieces.shallow(direction * node <= direction * height, is_in_set=True)
        terms.members.append(Member(bound, lambda: "the objective"))
        return height

    def _lifted(self, smooth: Any, sign: int, terms: Terms) -> Any:
        """With a height for each kinked convex expression that it rises with: minimisers are tight."""
        self._mark(smooth)
        twins: dict[tuple[int, int], Any] = {}
        for visit in postorder([(smooth, sign)], self._around_kinks, _key):
            (node, direction), below = visit, [twins[_key(child)] for child in self._around_kinks(visit)]
            if below:
                is_stand_in = id(node) in self._pieces.definitions
                node = below[0] if is_stand_in else self._pieces.shallow(node.copy(below))
            elif id(node) in self._kinked and self._is_convex(*visit) and self._has_value(node):
                terms.lifted.append(node)
                signs = {"nonneg": True} if node.is_nonneg() else {"nonpos": node.is_nonpos()}
                node = self._height(node, direction, terms, **signs)
            twins[_key(visit)] = node
        return twins[id(smooth), sign]

    def _around_kinks(self, visit: Visit) -> list[Visit]:
        """As ``_below``, and through any monotone atom whose domain a height could not widen."""
        node, direction = visit
        if id(node) not in self._kinked or direction == 0:
            return []
        if id(node) in self._pieces.definitions or _is_linear(node):
            is_sum = any(a.size > node.size and id(a) in self._kinked for a in self._pieces.children(node))
            return [] if is_sum and self._is_convex(*visit) else self._below(visit)
        if self._is_convex(*visit) or id(node) in self._misread or rule_for(node) is None:
            return []
        return _monotone(*visit) if all(map(_is_implied, own_domain(node))) else []

    def _is_convex(self, node: Any, direction: int) -> bool:
        is_convex = (direction > 0 and node.is_convex()) or (direction < 0 and node.is_concave())
        return is_convex and id(node) not in self._misread

    def _mark(self, root: Any) -> None:
        for node in self._pieces.nodes([root]):
            children = [id(child) for child in self._pieces.children(node)]
            if self._varying.isdisjoint(children) and (children or not node.variables()):
                continue
            self._varying.add(id(node))
            is_atom = not _is_leaf(self._pieces, node)
            if not self._rough.isdisjoint(children) or (is_atom and not is_smooth(node)):
                self._rough.add(id(node))
            if not self._kinked.isdisjoint(children) or (is_atom and rule_for(node) is None):
                self._kinked.add(id(node))
            if not self._misread.isdisjoint(children) or is_misread(node):
                self._misread.add(id(node))

    def _below(self, visit: Visit) -> list[Visit]:
        """The arguments to look for nonsmooth terms in: those of a linear atom that holds some."""
        node, direction = visit
        if id(node) not in self._rough or direction == 0 or self._has_no_weight(node):
            return []
        if id(node) in self._pieces.definitions:
            return [(self._pieces.definitions[id(node)], direction)]
        return _monotone(node, direction) if _is_linear(node) else []

    def _has_no_weight(self, node: Any) -> bool:
        """Times zero, a convex term is concave too."""
        return isinstance(node, cp.multiply) and any(a.is_constant() and a.is_zero() for a in node.args)

    def _place(self, node: Any, direction: int) -> tuple[Any, Any]:
        """The smooth and nonsmooth part of a term that is not looked into."""
        if id(node) not in self._rough or not self._is_convex(node, direction):
            return node, None
        if isinstance(node, indicator):
            for constraint in map(self._pieces.shallow, node.args):
                self._members.append(Member(constraint, partial(_name, "the indicator of", constraint)))
            return None, None
        return None, node

    def _through(self, node: Any, parts: list[tuple[Any, Any]]) -> tuple[Any, Any]:
        """Applies a linear atom to the smooth parts of its arguments, and to the nonsmooth parts."""
        if id(node) in self._pieces.definitions:
            return parts[0]
        is_factor = [
            isinstance(node, PRODUCTS) and id(argument) not in self._varying for argument in node.args
        ]

        def apply(chosen: tuple[Any, ...]) -> Any:
            if all(part is None or factor for part, factor in zip(chosen, is_factor, strict=True)):
                return None
            arguments = [
                argument if factor else cp.Constant(np.zeros(argument.shape)) if part is None else part
                for argument, part, factor in zip(node.args, chosen, is_factor, strict=True)
            ]
            return self._pieces.shallow(node.copy(arguments))

        smooth, nonsmooth = zip(*parts, strict=True)
        return apply(smooth), apply(nonsmooth)

    def _check_rule(self, atom: Any) -> None:
        if rule_for(atom) is None or (isinstance(atom, cp.abs) and id(atom) in self._misread):
            raise ModelError(
                f"The objective holds {type(atom).__name__}, in {describe(atom)}, for which there are no "
                "smooth derivatives. Such an atom is taken only in an expression that is convex by cvxpy's "
                "DCP rules, and that the objective rises with (falls, when maximising): a term that is added "
                "to the rest, or a numerator over a denominator of known sign. A Parameter that weights it "
                "must be declared nonneg=True. Otherwise use a smooth form, or a Python function in "
                "objective=."
            )

    def _add_domain(self, atom: Any, terms: Terms) -> None:
        if is_polynomial(atom):
            return
        is_trusted = self._misread.isdisjoint(map(id, atom.args))
        for constraint in map(self._pieces.shallow, own_domain(atom)):
            if not constraint.variables() or (is_trusted and _is_implied(constraint)):
                continue
            if is_trusted and constraint.is_dcp():
                terms.domains.append(Member(constraint, partial(_name, "the domain of", atom)))
            elif isinstance(constraint, Inequality):  # the rules of the matrix atoms guard their own domains
                terms.guards.append(constraint.expr)


def _is_linear(node: Any) -> bool:
    return isinstance(node, AffAtom) and node.is_atom_affine()


def _is_implied(domain: Any) -> bool:
    return isinstance(domain, Inequality) and domain.expr.is_nonpos()


def _monotone(node: Any, direction: int) -> list[Visit]:
    slopes = (1 if node.is_incr(i) else -1 if node.is_decr(i) else 0 for i in range(len(node.args)))
    return [(argument, direction * slope) for argument, slope in zip(node.args, slopes, strict=True)]


def _key(visit: Visit) -> tuple[int, int]:
    return id(visit[0]), visit[1]


def _is_leaf(pieces: Pieces, node: Any) -> bool:
    return isinstance(node, cp.Variable) or id(node) in pieces.definitions


def _name(role: str, item: Any) -> str:
    return f"{role} {describe(item)}"
