"""cvxpy expressions as graphs, one for each entry. CasADi's scalar program is the way between the two."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import casadi as ca
import cvxpy as cp
import numpy as np
from cvxpy.atoms.matrix_frac import MatrixFrac

from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions import graph
from iarqp_con.modeling.expressions.graph import Node, build, constant, postorder
from iarqp_con.modeling.from_cvxpy.smooth.atoms import plain_rule_for
from iarqp_con.modeling.from_cvxpy.smooth.entries import Entries, Numbers
from iarqp_con.modeling.from_cvxpy.smooth.objective import arguments_of, number_of, variable_entries, work_of
from iarqp_con.modeling.from_cvxpy.tree import Pieces, describe
from iarqp_con.modeling.from_cvxpy.variables import Layout
from iarqp_con.objectives.automatic.symbolic_calls import BUILDING

MAX_OPERATIONS = 2_000_000
"""The most scalar operations of the expressions that are read together."""
BRANCHING = cp.huber, cp.log_det, cp.tr_inv, MatrixFrac, cp.nlp.normcdf
"""Their rules choose between formulas, which no graph can."""
FUNCTIONS = {getattr(ca, f"OP_{name.upper()}"): name for name in graph.SMOOTH - {"log10"}}
FUNCTIONS |= {ca.OP_FABS: "abs", ca.OP_MUL: "product", ca.OP_DIV: "quotient", ca.OP_FMAX: "max"}
FUNCTIONS |= {ca.OP_POW: "power", ca.OP_CONSTPOW: "power"}
WEIGHTS = {ca.OP_ADD: (1.0, 1.0), ca.OP_SUB: (1.0, -1.0), ca.OP_NEG: (-1.0,), ca.OP_TWICE: (2.0,)}


class UnreadableError(ModelError):
    """The text completes "... because"."""


def graphs_of(
    pieces: Pieces, layout: Layout, roots: Sequence[Any], parameters: dict[int, Any]
) -> list[list[Node]]:
    """For each real, shallow root, its entries in C order. A variable's key is its column."""
    with BUILDING:
        x = ca.MX.sym("x", layout.n)
        values, work = variable_entries(layout, x), 0

        def entries(node: Any) -> Entries:
            return values.get(id(node)) or Numbers(node.shape, number_of(pieces, node, parameters))

        for node in postorder(roots, lambda node: arguments_of(pieces, node)):
            arguments = arguments_of(pieces, node)
            if id(node) in pieces.definitions and id(arguments[0]) in values:
                values[id(node)] = values[id(arguments[0])]
            elif id(node) not in values and (
                any(id(argument) in values for argument in arguments) if arguments else node.variables()
            ):
                if isinstance(node, BRANCHING) or (rule := plain_rule_for(node)) is None:
                    raise UnreadableError(f"it holds {type(node).__name__}, in {describe(node)}")
                if (work := work + work_of(node)) > MAX_OPERATIONS:
                    raise UnreadableError(f"it has more than {MAX_OPERATIONS:,} scalar operations")
                result = rule(node, *map(entries, arguments))
                values[id(node)] = Entries(node.shape, result.real, result.imag)
        columns = [ca.densify(entries(root).real) for root in roots]
        return _read(ca.Function("entries", [x], columns).expand())


@dataclass(slots=True)
class _Sum:
    """A sum that the one instruction which uses it may go on adding to."""

    terms: list[Node]
    weights: list[float]


def _read(function: Any) -> list[list[Node]]:
    steps: list[tuple[int, list[int], Any]] = []
    registers: dict[int, int] = {}
    for k in range(function.n_instructions()):
        op, inputs, outputs = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if op in (ca.OP_CONST, ca.OP_INPUT):
            steps.append((op, [], function.instruction_constant(k) if op == ca.OP_CONST else inputs[1]))
        else:
            steps.append((op, [registers[register] for register in inputs], outputs))
        if op != ca.OP_OUTPUT:
            registers[outputs[0]] = k
    uses = Counter(source for _, sources, _ in steps for source in sources)
    roots: list[list[Any]] = [[None] * function.nnz_out(i) for i in range(function.n_out())]
    values: dict[int, Node | _Sum] = {}
    for k, (op, sources, data) in enumerate(steps):
        operands = [values[source] for source in sources]
        if op == ca.OP_OUTPUT:
            roots[data[0]][data[1]] = _node(operands[0])
        elif op in WEIGHTS:
            total = _added(operands, WEIGHTS[op])
            values[k] = total if uses[k] == 1 else _node(total)
        else:
            values[k] = _operation(op, list(map(_node, operands)), data)
    return roots


def _added(operands: list[Node | _Sum], weights: Sequence[float]) -> _Sum:
    total = _Sum([], [])
    for operand, weight in zip(operands, weights, strict=True):
        part = operand if isinstance(operand, _Sum) else _Sum([operand], [1.0])
        if weight == 1 and not total.terms:
            total = part
        else:
            total.terms += part.terms
            total.weights += [weight * entry for entry in part.weights]
    return total


def _node(value: Node | _Sum) -> Node:
    return build("sum", value.terms, value.weights) if isinstance(value, _Sum) else value


def _operation(op: int, args: list[Node], data: Any) -> Node:
    if not args:
        return constant(data) if op == ca.OP_CONST else graph.variable(data)
    if op == ca.OP_LT and args[1].op == "constant" and args[1].data == inf:  # from ``unsimplified``
        return constant(1.0)
    if op == ca.OP_MUL and (ones := [arg.op == "constant" and arg.data == 1 for arg in args]) != [False] * 2:
        return args[int(np.argmin(ones))]
    match op:
        case ca.OP_SQ:
            return build("power", [args[0], constant(2.0)])
        case ca.OP_INV:
            return build("quotient", [constant(1.0), args[0]])
        case ca.OP_LOG1P:
            return build("log", [build("sum", [args[0], constant(1.0)], [1.0, 1.0])])
    if op not in FUNCTIONS:
        raise UnreadableError("it holds an operation that chooses between formulas")
    return build(FUNCTIONS[op], args)
