"""The smooth part of a cvxpy objective as an oracle, built once for all values of the parameters."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.index import index, special_index

from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.graph import postorder
from iarqp_con.modeling.from_cvxpy.smooth.atoms import rule_for
from iarqp_con.modeling.from_cvxpy.smooth.entries import Entries, Numbers, casadi_matrix
from iarqp_con.modeling.from_cvxpy.tree import Pieces, describe, hidden_arguments
from iarqp_con.modeling.from_cvxpy.variables import Layout
from iarqp_con.objectives.automatic.symbolic import Symbolic
from iarqp_con.objectives.automatic.symbolic_calls import BUILDING

SCALAR_WORK, SCALAR_WORK_PER_NODE = 5_000, 20
"""Up to this many operations, in all or for each node, scalars differentiate faster than arrays."""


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
        self._pieces, self.zeros = pieces, list(zeros)
        self._inputs: list[Any] = []
        with BUILDING:
            self._symbolic = Symbolic(*self._build(layout, expression, guards))

    def at(self, parameters: dict[int, Any]) -> Symbolic:
        """The oracle for these values of the parameters, by identity."""
        parts = [np.empty(0)]
        for node in self._inputs:
            value = number_of(self._pieces, node, parameters)
            flat = np.ravel(value.toarray() if sp.issparse(value) else value)
            parts += [flat.real, flat.imag] if node.is_complex() else [flat.real]
        return self._symbolic.at(np.concatenate(parts))

    def _build(self, layout: Layout, expression: Any, guards: Sequence[Any]) -> tuple[Any, Any, Any]:
        x: Any = ca.MX.sym("x", layout.n)
        values = variable_entries(layout, _zeroed(x, self.zeros) if self.zeros else x)
        symbols: list[Any] = []
        parametric: set[int] = set()
        work = nodes = 0
        for node in postorder([expression, *guards], self._arguments):
            arguments = self._arguments(node)
            if id(node) in values:
                continue
            if not any(id(argument) in values for argument in arguments):
                if isinstance(node, cp.Parameter) or not parametric.isdisjoint(map(id, arguments)):
                    parametric.add(id(node))
                continue
            entries = [
                values.get(id(a)) or self._constant(a, id(a) in parametric, symbols) for a in arguments
            ]
            rule = None if id(node) in self._pieces.definitions else rule_for(node)
            result = entries[0] if rule is None else rule(node, *entries)
            values[id(node)] = Entries(node.shape, result.real, result.imag)
            work, nodes = work + work_of(node), nodes + 1

        def column(node: Any) -> Any:
            return (values.get(id(node)) or self._constant(node, id(node) in parametric, symbols)).real

        total = column(expression)
        if guards:
            outside = ca.sum1(ca.vertcat(*map(column, guards)) > 0)
            total = total + ca.if_else(outside > 0, np.nan, 0)
        parameters: Any = ca.MX.sym("parameters", sum(symbol.numel() for symbol in symbols))
        function = ca.Function("objective", [x, ca.vertcat(ca.MX(0, 1), *symbols)], [total])
        if work <= max(SCALAR_WORK, SCALAR_WORK_PER_NODE * nodes):
            function = function.expand()
            x, parameters = function.sx_in()
        return function.call([x, parameters], True, False)[0], x, parameters

    def _arguments(self, node: Any) -> Sequence[Any]:
        return arguments_of(self._pieces, node)

    def _constant(self, node: Any, is_parametric: bool, symbols: list[Any]) -> Entries:
        if not is_parametric:
            return Numbers(node.shape, number_of(self._pieces, node, {}))
        parts = [ca.MX.sym("parameter", node.size) for _ in range(1 + bool(node.is_complex()))]
        self._inputs.append(node)
        symbols += parts
        return Entries(node.shape, *parts)


def arguments_of(pieces: Pieces, node: Any) -> Sequence[Any]:
    return [*pieces.children(node), *hidden_arguments(node)]


def number_of(pieces: Pieces, node: Any, parameters: dict[int, Any]) -> Any:
    with np.errstate(all="ignore"):
        value = pieces.evaluate(node, parameters)
    value = sp.coo_array(value) if sp.issparse(value) else np.asarray(value)
    if not np.isfinite(value.data if sp.issparse(value) else value).all():
        raise ModelError(f"There is NaN or infinity in {describe(node)}. Mend that value.")
    return value


def _zeroed(x: Any, zeros: Sequence[int]) -> Any:
    """The zeros are structural, so an infinite slope there is dropped, not multiplied by zero."""
    kept = np.delete(np.arange(x.numel()), zeros)
    selection = sp.csr_array((np.ones(len(kept)), (kept, kept)), shape=(x.numel(), x.numel()))
    return ca.densify(casadi_matrix(selection) @ x)


def variable_entries(layout: Layout, x: Any) -> dict[int, Entries]:
    values = {}
    columns = ca.vertsplit(x, layout.columns.tolist())
    for variable, coordinates, column in zip(layout.variables, layout.coordinates, columns, strict=True):
        embedding = coordinates.embedding
        if variable.is_complex() or variable.size != column.numel():
            parts = [embedding.real, embedding.imag] if variable.is_complex() else [embedding]
            values[id(variable)] = Entries(
                variable.shape, *(ca.densify(casadi_matrix(p) @ column) for p in parts)
            )
        else:
            values[id(variable)] = Entries(variable.shape, column)
    return values


def work_of(node: Any) -> int:
    """Roughly the scalar operations of one atom."""
    if type(node) is MulExpression and node.args[0].shape:
        return node.size * node.args[0].shape[-1]
    return max([node.size, *(() if isinstance(node, index | special_index) else (a.size for a in node.args))])
