"""Walking cvxpy expressions of any depth.

cvxpy's own methods recurse, and visit a shared subexpression once for each path to it. So every expression is
first cut into shallow pieces. A piece is replaced by a stand-in with its shape, sign and curvature, and cvxpy
sees nothing deeper than one piece. The interpreter's recursion limit, which all threads share, is left alone.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import BinaryOperator, DivExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from iarqp_con.arrays import EPS, Array
from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.graph import postorder
from iarqp_con.modeling.from_cvxpy.spellings import plain_spelling, set_spelling
from iarqp_con.tolerances import TINY_ROOT

MAX_DEPTH = 100_000
MAX_ENTRIES = 50_000_000
"""The most entries of any one expression that depends on variables."""
PIECE_DEPTH = 30
BUSHY_DEPTH, BUSHY_PATHS = 12, 300
"""A piece ends sooner when it has this depth and this many nodes, shared ones counted for each path."""
OPAQUE = (indicator, PartialProblem, SuppFuncAtom, cp.perspective)
"""These hold models of their own, and cannot be copied with other arguments."""
PRODUCTS = (BinaryOperator, cp.kron, cp.conv, cp.convolve)
"""Linear in one argument when the other is constant. Other affine atoms are linear in all at once."""
EQUALITIES = Equality | Zero
RELATIONS = EQUALITIES | Inequality | NonNeg


def describe(item: Any) -> str:
    """The user's label of a shallow expression or constraint, or else its text on one line."""
    try:
        text = item.label or item.format_labeled()
    except AttributeError:  # a support function has no label
        text = str(item)
    text = " ".join(text.split())
    return text if len(text) <= 160 else f"{text[:110]} ... {text[-45:]}"


def hidden_arguments(node: Any) -> list[Any]:
    """The constants or parameters of an atom that cvxpy keeps outside its ``args``."""
    return [node.M] if isinstance(node, cp.huber) else [node.A] if isinstance(node, cp.gmatmul) else []


def unique(items: Iterable[Any]) -> list[Any]:
    """By identity, in order: cvxpy's == makes a constraint."""
    return list({id(item): item for item in items}.values())


def as_array(value: Any) -> Array:
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def leaf_value(leaf: Any) -> Any:
    """The value of a variable or parameter as a dense array, or None."""
    value = leaf.value if leaf.sparse_idx is None else leaf.value_sparse
    return None if value is None else as_array(value)


def parameter_values(parameters: Iterable[cp.Parameter]) -> dict[int, Array]:
    """Copies of the present values, by identity."""
    values = {}
    for parameter in parameters:
        if (value := leaf_value(parameter)) is None or np.isnan(value).any():
            fault = "has no value" if value is None else "holds NaN"
            raise ModelError(f"Parameter {parameter.name()} {fault}. Set its .value before solving.")
        values[id(parameter)] = np.asarray(value + 0.0)
    return values


class NoValueError(Exception):
    """The expression holds a problem of its own, and only solving that would give its value."""


def _numeric(atom: Any, arguments: list[Any]) -> Any:
    """On the boundary of its domain, 0 / 0 has the least of its limits, as the atom's cone has."""
    value = atom.numeric(arguments)
    if isinstance(atom, cp.quad_over_lin) and not np.any(arguments[1]):
        return np.where(np.isnan(value), 0.0, value)
    return value


class Pieces:
    """The shallow twins of one model's expressions, and what each stand-in stands for."""

    def __init__(self) -> None:
        self.definitions: dict[int, Any] = {}
        """By the identity of a stand-in."""
        self._links: dict[int, Any] = {}
        self._derived: list[cp.Parameter] = []  # the stand-ins of expressions in parameters, innermost first
        self._twins: dict[int, tuple[Any, Any]] = {}  # with the original, whose identity must stay its own
        self._sizes: dict[int, tuple[int, int, int]] = {}  # depth of the piece, its paths, the whole depth

    def shallow(self, root: Any, is_in_set: bool = False) -> Any:
        """An equivalent expression or constraint that cvxpy's methods can be called on."""
        for node in postorder([root], self._new_arguments):
            if id(node) not in self._twins:
                twin = self._twin(node, set_spelling if is_in_set else plain_spelling)
                self._twins[id(node)] = node, twin
                self._twins[id(twin)] = twin, twin
        return self._twins[id(root)][1]

    def children(self, node: Any) -> Sequence[Any]:
        """The arguments of a node, or the definition of a stand-in."""
        if id(node) in self.definitions:
            return [self.definitions[id(node)]]
        return [] if type(node) in OPAQUE else node.args

    def nodes(self, roots: Iterable[Any]) -> Iterator[Any]:
        return postorder(roots, self.children)

    def variables(self, roots: Iterable[Any]) -> list[cp.Variable]:
        """The user's variables, in cvxpy's order."""
        found = (leaf for node in self.nodes(roots) if not self.children(node) for leaf in node.variables())
        return unique(found)

    def parameters(self, roots: Sequence[Any]) -> list[cp.Parameter]:
        """The user's parameters: those in bounds, exponents, thresholds and perspectives too."""
        holders = []
        for node in self.nodes(roots):
            holders += [node.p] if isinstance(node, Power) else hidden_arguments(node)
            holders += [node.alpha] if isinstance(node, cp.PowCone3D | cp.PowConeND) else []
            if isinstance(node, cp.perspective):
                holders += [one for one in (node.f, node.f_recession) if one is not None]
            holders += [] if self.children(node) else [node]
        return unique(leaf for node in holders for leaf in node.parameters())

    def links(self, roots: Iterable[Any]) -> list[Any]:
        """The constraints that tie the stand-ins under DCP expressions to their definitions."""
        return [self._links[id(node)] for node in self.nodes(roots) if id(node) in self._links]

    def refresh(self) -> None:
        """Gives the stand-ins of expressions in parameters their present values."""
        with np.errstate(all="ignore"):
            for stand_in in self._derived:
                stand_in.save_value(self.definitions[id(stand_in)].value)

    def evaluate(self, root: Any, values: dict[int, Any]) -> Any:
        """From those of its variables and parameters, by identity. Its nodes' are added, for the next."""
        for node in postorder([root], lambda node: () if id(node) in values else self.children(node)):
            if id(node) in values:
                continue
            arguments = [values[id(child)] for child in self.children(node)]
            if id(node) in self.definitions:
                values[id(node)] = arguments[0]
            elif isinstance(node, cp.perspective):
                values[id(node)] = self._perspective(node, values)
            elif arguments:
                value = _numeric(node, [a if sp.issparse(a) else np.asarray(a) for a in arguments])
                values[id(node)] = value if sp.issparse(value) else np.reshape(value, node.shape)
            elif type(node) in OPAQUE and node.variables():
                raise NoValueError
            else:
                values[id(node)] = node.value
        return values[id(root)]

    def _perspective(self, node: Any, leaves: dict[int, Any]) -> Any:
        """At a scale of zero it is the limit, which a scale that is lost in the rounding of x gives."""
        scale = float(np.sum(self.evaluate(node.args[0], leaves)))
        known = {id(leaf): leaves[id(leaf)] for leaf in (*node.f.variables(), *node.f.parameters())}
        if scale <= 0 and node.f_recession is not None:
            return self.evaluate(node.f_recession, leaves)
        if scale <= 0:
            scale = max(
                EPS * max((abs(known[id(v)]).max() for v in node.f.variables()), default=0.0), TINY_ROOT
            )
        scaled = {id(variable): known[id(variable)] / scale for variable in node.f.variables()}
        return scale * self.evaluate(node.f, known | scaled)

    def _new_arguments(self, node: Any) -> Sequence[Any]:
        return [] if id(node) in self._twins else self.children(node)

    def _twin(self, node: Any, spelling: Callable[[Any], Any]) -> Any:
        arguments = [self._twins[id(child)][1] for child in self.children(node)]
        if not arguments:
            self._sizes[id(node)] = 1, 1, 1
            return node
        depths, paths, wholes = zip(*(self._sizes[id(argument)] for argument in arguments), strict=True)
        depth, path_count, whole = max(depths) + 1, sum(paths) + 1, max(wholes) + 1
        if whole > MAX_DEPTH:
            raise ModelError(
                f"An expression is nested more than {MAX_DEPTH:,} deep, which is the limit. "
                "Write the recurrence with vector operations, or pass it as a function in objective=."
            )
        if isinstance(node, cp.real | cp.conj | cp.imag) and not arguments[0].is_complex():
            # cvxpy reduces these only beside complex numbers, and those may all be in the objective.
            return self.shallow(0 * arguments[0]) if isinstance(node, cp.imag) else arguments[0]
        same = all(new is old for new, old in zip(arguments, node.args, strict=True))
        twin = node if same else node.copy(arguments)
        twin_label = getattr(node, "label", None)
        if isinstance(twin, cp.Expression):
            _check_entries(twin)
            twin = spelling(twin)
            if depth > PIECE_DEPTH or (depth > BUSHY_DEPTH and path_count > BUSHY_PATHS):
                twin, depth, path_count = self._stand_in(twin), 1, 1
            elif _is_curved_in_parameters(twin):
                twin, depth, path_count = self._stand_in(twin, describe(twin)), 1, 1
        if twin is not node and twin_label is not None:
            twin.label = twin_label
        self._sizes[id(twin)] = depth, path_count, whole
        return twin

    def _stand_in(self, piece: Any, name: str = "(...)") -> Any:
        if piece.is_constant() and not piece.parameters():
            return cp.Constant(piece.value)
        attributes = {"nonneg": piece.is_nonneg(), "nonpos": piece.is_nonpos()}
        attributes = {"complex": True} if piece.is_complex() else attributes
        leaf = cp.Parameter if piece.is_constant() else cp.Variable
        stand_in: Any = leaf(piece.shape, name=name, **attributes)
        if piece.is_constant():
            link = None
            self._derived.append(stand_in)
        elif piece.is_affine():
            link = stand_in == piece
        elif piece.is_convex():
            link, stand_in = stand_in >= piece, cp.maximum(stand_in, stand_in)
        elif piece.is_concave():
            link, stand_in = stand_in <= piece, cp.minimum(stand_in, stand_in)
        else:
            link, stand_in = None, cp.multiply(stand_in, cp.Variable(piece.shape, nonneg=True))
        stand_in.label = name
        self.definitions[id(stand_in)] = piece
        if link is not None:
            self._links[id(stand_in)] = link
        return stand_in


def _is_curved_in_parameters(node: Any) -> bool:
    """Such a term breaks DPP, and a parameter in its place does not. That has no symmetry, only a sign."""
    if not (node.args and node.is_constant() and node.parameters()) or type(node) in OPAQUE:
        return False
    holds = [bool(argument.parameters()) for argument in node.args]
    is_product = isinstance(node, PRODUCTS) and (holds[1] and (holds[0] or isinstance(node, DivExpression)))
    is_symmetric = node.size > 1 and node.ndim == 2 and node.is_hermitian()
    return (is_product or not isinstance(node, AffAtom)) and not (is_symmetric or node.is_complex())


def _check_entries(node: Any) -> None:
    if node.size > MAX_ENTRIES and not node.is_constant():
        raise ModelError(
            f"{describe(node)} has {node.size:,} entries, and the limit is {MAX_ENTRIES:,}. "
            "Write it without forming the whole array."
        )
