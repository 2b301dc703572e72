"""cvxpy expressions as an oracle, built once for all values of the parameters; or as graphs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.index import index, special_index

from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.graph import Node, postorder
from iarqp_con.modeling.from_cvxpy.smooth.atoms import OF_MATRICES, Rule, plain_rule_for, rule_for
from iarqp_con.modeling.from_cvxpy.smooth.entries import Entries, Nodes, Numbers, linear
from iarqp_con.modeling.from_cvxpy.smooth.matrices import Tangents, WithMatrices
from iarqp_con.modeling.from_cvxpy.tree import Pieces, as_array, describe, hidden_arguments
from iarqp_con.modeling.from_cvxpy.variables import Layout
from iarqp_con.objectives.automatic.symbolic import Symbolic
from iarqp_con.objectives.automatic.symbolic_calls import BUILDING

SCALAR_WORK, SCALAR_WORK_PER_NODE = 1_000, 20
"""Up to this many operations, in all or for each node, scalars differentiate faster than arrays."""
MAX_OPERATIONS = 2_000_000
"""The most scalar operations of an expression that is read as graphs."""


class UnreadableError(ModelError):
    """The text completes "... because"."""


class SmoothObjective:
    """Each largest subexpression in parameters alone is an input, so that any atom may be applied to them.

    The coordinates in ``zeros`` are read as the constant 0.
    """

    def __init__(
        self,
        pieces: Pieces,
        layout: Layout,
        expression: Any,
        guards: Sequence[Any],
        zeros: Sequence[int] = (),
    ) -> None:
        self._pieces = pieces
        self._inputs: list[Any] = []
        build, tangents = partial(self._build, layout, expression, guards, zeros), Tangents()
        with BUILDING:
            built = build(tangents)
            self._symbolic = WithMatrices(build(), built, tangents) if tangents.values else Symbolic(*built)

    def at(self, parameters: dict[int, Any]) -> Symbolic:
        """The oracle for these values of the parameters, by identity."""
        parts, parameters = [np.empty(0)], dict(parameters)
        for node in self._inputs:
            value = _number_of(self._pieces, node, parameters)
            flat = as_array(value).ravel()
            parts += [flat.real, flat.imag] if node.is_complex() else [flat.real]
        return self._symbolic.at(np.concatenate(parts))

    def _build(
        self,
        layout: Layout,
        expression: Any,
        guards: Sequence[Any],
        zeros: Sequence[int],
        tangents: Tangents | None = None,
    ) -> tuple[Any, ...]:
        self._inputs.clear()
        x: Any = ca.MX.sym("x", layout.n)
        symbols: list[Any] = []
        works: list[int] = []

        def rule(atom: Any) -> Any:
            works.append(_work_of(atom))
            found: Any = rule_for(atom)
            return partial(found, formula=tangents) if tangents and isinstance(atom, OF_MATRICES) else found

        def constant(node: Any, is_parametric: bool) -> Entries:
            if not is_parametric:
                return Numbers(node.shape, _number_of(self._pieces, node, {}), ca.MX)
            parts = [ca.MX.sym("parameter", node.size) for _ in range(1 + bool(node.is_complex()))]
            self._inputs.append(node)
            symbols.extend(parts)
            return Entries(node.shape, *parts)

        # The zeros are structural, so an infinite slope there is dropped, not multiplied by zero.
        kept = np.delete(np.arange(layout.n), list(zeros))
        read = linear(sp.coo_array((np.ones(len(kept)), (kept, kept)), (layout.n,) * 2), x) if zeros else x
        total, *outside = _columns(self._pieces, layout, read, [expression, *guards], rule, constant)
        if guards:
            total = total + ca.if_else(ca.sum1(ca.vertcat(*outside) > 0) > 0, np.nan, 0)
        parameters: Any = ca.vertcat(ca.MX(0, 1), *symbols)
        is_large = sum(works) > max(SCALAR_WORK, SCALAR_WORK_PER_NODE * len(works))
        if tangents is None or tangents.values or is_large:
            return total, x, parameters
        function = ca.Function("objective", [x, parameters], [total]).expand()
        x, parameters = function.sx_in()
        return function.call([x, parameters], True, False)[0], x, parameters


def graphs_of(pieces: Pieces, layout: Layout, root: Any, parameters: dict[int, Any]) -> list[Node]:
    """The entries of a real, shallow expression, in C order. A variable's key is its column."""
    work, parameters = 0, dict(parameters)

    def rule(atom: Any) -> Rule:
        nonlocal work
        if (found := plain_rule_for(atom)) is None:
            raise UnreadableError(f"it holds {type(atom).__name__}, in {describe(atom)}")
        if (work := work + _work_of(atom)) > MAX_OPERATIONS:
            raise UnreadableError(f"it has more than {MAX_OPERATIONS:,} scalar operations")
        return found

    def constant(node: Any, is_parametric: bool) -> Entries:
        return Numbers(node.shape, _number_of(pieces, node, parameters), Nodes)

    return _columns(pieces, layout, Nodes(layout.nodes), [root], rule, constant)[0].items


def _columns(
    pieces: Pieces,
    layout: Layout,
    x: Any,
    roots: Sequence[Any],
    rule: Callable[[Any], Rule],
    constant: Callable[[Any, bool], Entries],
) -> list[Any]:
    """The real part of each root. ``constant`` gets each largest subexpression that holds no variable."""
    varying: dict[int, Entries] = {}
    fixed: dict[int, Entries] = {}
    parametric: set[int] = set()

    def arguments_of(node: Any) -> Sequence[Any]:
        return [*pieces.children(node), *hidden_arguments(node)]

    def entries(node: Any) -> Entries:
        if id(node) not in varying and id(node) not in fixed:
            fixed[id(node)] = constant(node, id(node) in parametric)
        return varying.get(id(node)) or fixed[id(node)]

    for node in postorder(roots, arguments_of):
        arguments = arguments_of(node)
        if id(node) in layout.places:
            span, parts = layout.part_of(node)
            varying[id(node)] = Entries(node.shape, *([linear(part, x[span]) for part in parts] or [x[span]]))
        elif not varying.keys().isdisjoint(map(id, arguments)) if arguments else node.variables():
            is_stand_in = id(node) in pieces.definitions
            result = entries(arguments[0]) if is_stand_in else rule(node)(node, *map(entries, arguments))
            varying[id(node)] = Entries(node.shape, result.real, result.imag)
        elif isinstance(node, cp.Parameter) or not parametric.isdisjoint(map(id, arguments)):
            parametric.add(id(node))
    return [entries(root).real for root in roots]


def _number_of(pieces: Pieces, node: Any, parameters: dict[int, Any]) -> Any:
    with np.errstate(all="ignore"):
        value = pieces.evaluate(node, parameters)
    value = sp.coo_array(value) if sp.issparse(value) else np.asarray(value)
    if not np.isfinite(value.data if sp.issparse(value) else value).all():
        raise ModelError(f"There is NaN or infinity in {describe(node)}. Mend that value.")
    return value


def _work_of(node: Any) -> int:
    """Roughly the scalar operations of one atom."""
    if type(node) is MulExpression and node.args[0].shape:
        return node.size * node.args[0].shape[-1]
    return max([node.size, *(() if isinstance(node, index | special_index) else (a.size for a in node.args))])
