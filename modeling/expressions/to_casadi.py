"""Graphs as CasADi expressions. Operations of the same shape are built together, as one vector."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from iarqp_con.arrays import Array, Matrix, scale_rows
from iarqp_con.modeling.expressions.graph import Columns, Node, constant, operations, stabilised
from iarqp_con.modeling.expressions.sides import Side
from iarqp_con.modeling.intersection import widened
from iarqp_con.objectives.automatic.symbolic import Symbolic
from iarqp_con.objectives.automatic.symbolic_calls import BUILDING, Program, unsimplified

VECTOR_LENGTH = 50
"""With batches this long on average, MX differentiates faster than SX."""

Made = TypeVar("Made", Symbolic, Program)


@dataclass(eq=False, slots=True)
class _Batch:
    """Nodes that apply one operation to entries of the same earlier batches."""

    op: str
    exponent: float | None = None
    is_logarithmic: bool = False
    """Whether a value can be infinite in the mild way of a logarithm, so that zero times it is zero."""
    sources: tuple["_Batch", ...] = ()
    indices: list[list[int]] = field(default_factory=list)
    """For each source, the entries that are read."""
    rows: list[list[int]] = field(default_factory=list)
    weights: list[list[float]] = field(default_factory=list)
    """For sums, where each entry that is read is added, and with what weight."""
    size: int = 0
    value: Any = None


class Expressions:
    """The roots of some graphs, as CasADi vectors in the symbols ``x`` and ``parameters``.

    In ``values``, x * log(x) is 0 at 0. Differentiate ``smooth``, where it is undefined: the derivative of
    the special case would be a false zero.
    """

    def __init__(self, roots: Sequence[Node], columns: Columns, n: int) -> None:
        self.constants: list[Node] = []
        """The node that each parameter stands for."""
        self._columns = columns
        self._numbers: list[float] = []
        self._leaves = _Batch("variable"), _Batch("parameter"), _Batch("number")
        self._batches: dict[tuple[Any, ...], _Batch] = {}
        self._places: dict[Node, tuple[_Batch, int]] = {}
        for node in operations(*roots):
            self._places[node] = self._file_sum(node) if node.op == "sum" else self._file(node)
        places = [self._place(root) for root in roots]
        with BUILDING:
            self._build(n, places)
        del self._places, self._batches

    def _place(self, node: Node) -> tuple[_Batch, int]:
        place = self._places.get(node)
        if place is not None:
            return place
        variables, parameters, numbers = self._leaves
        if node.op == "variable":
            return variables, self._columns[node.data]
        if node.source is None:
            self._numbers.append(node.data)
            return numbers, len(self._numbers) - 1
        self.constants.append(node)
        place = self._places[node] = parameters, len(self.constants) - 1
        return place

    def _file(self, node: Node) -> tuple[_Batch, int]:
        args, exponent = node.args, None
        if node.op == "power" and args[1].op == "constant" and args[1].data % 1 == 0:
            args, exponent = args[:1], args[1].data
        places = [self._place(arg) for arg in args]
        sources = tuple([source for source, _ in places])
        batch = self._batch(node.op, exponent, sources)
        for indices, (_, index) in zip(batch.indices, places, strict=True):
            indices.append(index)
        batch.size += 1
        return batch, batch.size - 1

    def _file_sum(self, node: Node) -> tuple[_Batch, int]:
        places = [self._place(arg) for arg in node.args]
        positions: dict[_Batch, int] = {}
        for source, _ in places:
            positions.setdefault(source, len(positions))
        batch = self._batch("sum", None, tuple(positions))
        for (source, index), weight in zip(places, node.data, strict=True):
            position = positions[source]
            batch.indices[position].append(index)
            batch.rows[position].append(batch.size)
            batch.weights[position].append(weight)
        batch.size += 1
        return batch, batch.size - 1

    def _batch(self, op: str, exponent: float | None, sources: tuple[_Batch, ...]) -> _Batch:
        key = op, exponent, sources
        batch = self._batches.get(key)
        if batch is None:
            passes_on = sources if op in ("sum", "product") else sources[:1] if op == "quotient" else ()
            is_logarithmic = op in ("log", "log10") or any(source.is_logarithmic for source in passes_on)
            batch = self._batches[key] = _Batch(op, exponent, is_logarithmic, sources)
            for lists in (batch.indices, batch.rows, batch.weights):
                lists.extend([] for _ in sources)
        return batch

    def _build(self, n: int, roots: list[tuple[_Batch, int]]) -> None:
        kind: Any = ca.MX if len(self._places) > VECTOR_LENGTH * len(self._batches) else ca.SX
        self.x, self.parameters = kind.sym("x", n), kind.sym("parameters", len(self.constants))
        numbers = ca.DM(self._numbers)
        for leaf, vector in zip(self._leaves, (self.x, self.parameters, numbers), strict=True):
            leaf.value = vector
        self.smooth = self.values = self._stacked(kind, roots, extended=False)
        if any(batch.op == "product" and batch.is_logarithmic for batch in self._batches.values()):
            self.values = self._stacked(kind, roots, extended=True)

    def _stacked(self, kind: Any, roots: list[tuple[_Batch, int]], extended: bool) -> Any:
        for batch in self._batches.values():
            operands = list(map(_entries, (source.value for source in batch.sources), batch.indices))
            batch.value = _sums(batch, operands) if batch.op == "sum" else _applied(batch, operands, extended)
        starts: dict[_Batch, int] = {}
        length = 0
        for batch, _ in roots:
            if batch not in starts:
                starts[batch], length = length, length + batch.value.numel()
        stacked = kind(ca.vertcat(*(batch.value for batch in starts)))
        return _entries(stacked, [starts[batch] + index for batch, index in roots])


def _entries(vector: Any, indices: list[int]) -> Any:
    if len(indices) == vector.numel() and indices == list(range(len(indices))):
        return vector
    if len(indices) == 1:  # far quicker than converting a list
        return vector.nz[indices[0]]
    return ca.vec(vector[indices])


def _sums(batch: _Batch, operands: list[Any]) -> Any:
    parts = []
    for operand, rows, weights in zip(operands, batch.rows, batch.weights, strict=True):
        if len(rows) == batch.size and len(set(weights)) == 1:
            parts.append(operand if weights[0] == 1 else weights[0] * operand)
        else:
            pattern = ca.Sparsity(batch.size, len(rows), list(range(len(rows) + 1)), rows)
            parts.append(ca.mtimes(ca.DM(pattern, weights), operand))
    return sum(parts[1:], parts[0])


def _applied(batch: _Batch, operands: list[Any], extended: bool) -> Any:
    if batch.exponent is not None:
        return _whole_power(operands[0], int(batch.exponent))
    if batch.op == "product":
        return _product(operands, [extended and source.is_logarithmic for source in batch.sources])
    if batch.op in ("abs", "max"):
        return ca.fabs(*operands) if batch.op == "abs" else reduce(ca.fmax, operands)
    if batch.op == "quotient":
        return operands[0] / operands[1]
    if batch.op in ("sqrt", "power"):
        return unsimplified(getattr(ca, batch.op)(unsimplified(operands[0]), *operands[1:]))
    return getattr(ca, batch.op)(*operands)


def _product(factors: list[Any], logarithmic: list[bool]) -> Any:
    if not any(logarithmic):
        return factors[0] * factors[1]
    other, logarithm = factors if logarithmic[1] else factors[::-1]
    vanishes = ca.logic_and(other == 0, ca.fabs(logarithm) == np.inf)
    return other * ca.if_else(vanishes, 0, logarithm)


def _whole_power(base: Any, exponent: int) -> Any:
    """By squaring, since the general rule's high derivatives are 0 * inf at zero."""
    power = base
    for bit in f"{abs(exponent):b}"[1:]:
        power = power * power * base if bit == "1" else power * power
    return power if exponent > 0 else 1 / power


class Compiler:
    """Keeps one program for each role, for as long as only the numbers in its graphs change."""

    def __init__(self, columns: Columns, n: int) -> None:
        self._columns, self.n = columns, n
        self._known: dict[str, tuple[Any, Any, list[Any]]] = {}

    def __call__(
        self, role: str, kind: type[Made], roots: list[Node], is_derived: bool
    ) -> tuple[Made, Array]:
        """A ``Symbolic`` or a ``Program``, and its parameters.

        If the graphs are derived from others, then any of their numbers may depend on a model's parameters.
        """
        shape, numbers = roots, None
        if is_derived:
            roots, shape, numbers = _lifted(stabilised(roots))
        if role not in self._known or self._known[role][0] != shape:
            built = Expressions(roots if is_derived else stabilised(roots), self._columns, self.n)
            made = kind(built.smooth, built.x, built.parameters, built.values)
            self._known[role] = shape, made, built.constants
        _, made, constants = self._known[role]
        return made, np.array([leaf.data if numbers is None else numbers[leaf.source] for leaf in constants])


def _lifted(roots: Sequence[Node]) -> tuple[list[Node], list[Any], list[float]]:
    """Equal graphs in which each number is a parameter; what is left of them without the numbers; those."""
    twins: dict[Node, tuple[Node, Any]] = {}
    shape: list[Any] = []
    numbers: list[float] = []

    def parameter(number: float) -> Node:
        numbers.append(number)
        return constant(number, len(numbers) - 1)

    def twin(node: Node) -> tuple[Node, Any]:
        if node.op == "constant":
            return parameter(node.data), None
        return twins[node] if node.args else (node, (node.data,))

    for node in operations(*roots):
        args, places = map(list, zip(*map(twin, node.args), strict=True))
        weights = node.data and [float(weight != 0) for weight in node.data]
        if node.op == "sum":
            args = [Node("product", (parameter(w), arg)) for w, arg in zip(node.data, args, strict=True)]
        elif node.op == "power" and node.args[1].op == "constant":
            args[1], places[1] = constant(node.args[1].data), str(node.args[1].data)
        twins[node] = Node(node.op, args, weights), len(shape)
        shape.append((node.op, places, weights))
    lifted, places = map(list, zip(*map(twin, roots), strict=True))
    return lifted, [*shape, places], numbers


@dataclass(frozen=True)
class AssumedConvex:
    """Constraints ``sign * (body - limit) ≤ 0`` that are convex on the user's word: a ``Curved`` block."""

    bodies: Program
    parameters: Array
    signs: Array
    limits: Array
    n: int

    @property
    def count(self) -> int:
        return len(self.limits)

    def values(self, z: Array) -> Array:
        values = self.signs * (self.bodies.value()(z[: self.n], self.parameters) - self.limits)
        return np.where(np.isfinite(values), values, np.nan)

    def terms(self, z: Array) -> Array:
        sensitivity = np.nan_to_num(abs(self.jacobian(z)) @ np.abs(z), posinf=0.0)
        return sensitivity + np.abs(np.nan_to_num(self.values(z))) + 2 * np.abs(self.limits)

    def jacobian(self, z: Array) -> Matrix:
        matrix = self.bodies.jacobian().matrix(z[: self.n], self.parameters)
        return widened(scale_rows(matrix, self.signs), (self.count, len(z)))

    def hessian(self, z: Array, weights: Array) -> Matrix:
        matrix = self.bodies.weighted_hessian().matrix(z[: self.n], self.parameters, self.signs * weights)
        return widened(matrix, (len(z), len(z)))


def assumed_block(compiler: Compiler, sides: list[Side], is_derived: bool = False) -> AssumedConvex:
    bodies, parameters = compiler("assumed", Program, [side.inequality.body for side in sides], is_derived)
    signs, limits = np.array([(side.sign, side.limit) for side in sides]).T
    return AssumedConvex(bodies, parameters, signs, limits, compiler.n)


@dataclass(frozen=True, eq=False)
class Completion:
    """Adds to each defined variable of a point the value of its definition. It can be pickled."""

    definitions: Program
    parameters: Array
    columns: list[int]

    def values(self, x: Array) -> Array:
        return self.definitions.value()(x, self.parameters)

    def __call__(self, x: Array) -> Array:
        x = x.copy()
        x[self.columns] += self.values(x)
        return x
