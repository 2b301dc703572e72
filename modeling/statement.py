"""The constraints as the user stated them, reduced to numbers by which a checkpoint knows its problem.

Nothing here depends on how a model is translated. The numbers are part of the checkpoint's format: to change
a probe or a code is to refuse every file that has been written.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array
from iarqp_con.convex_set import ConvexSet

SIZES = (1.0, 100.0, -3.0)
"""Of the probes of a model. A constraint that is undefined or flat at one may be seen at another."""
OFFSETS = (0.0, 1e-2, -1e-2)
"""Where a function of the user's is called, relative to the start: it may be costly or fragile far away."""
ATTRIBUTES = (
    "nonneg",
    "nonpos",
    "pos",
    "neg",
    "imag",
    "complex",
    "symmetric",
    "hermitian",
    "diag",
    "PSD",
    "NSD",
)
UNEVALUATED = "perspective", "SuppFuncAtom"  # cvxpy's atoms whose values need a solve, or touch the model


class Statement(NamedTuple):
    entries: Array
    """Three numbers, such as (lower, value, upper), for each constraint at each probe, in any order."""
    polyhedron: ConvexSet | None = None
    """The set, if the user gave it as arrays that every release took as they were."""


def of_scipy(
    bounds: tuple[Array, Array],
    blocks: Sequence[Any],
    callbacks: Sequence[Any],
    conic: Sequence[Any],
    x: Array,
) -> Statement:
    """``blocks`` have a matrix and limits, ``callbacks`` values and limits; ``conic`` are cvxpy's."""
    (lower, upper), probe = bounds, irregular(x.size)
    parts = [(lower, probe, upper), *((one.lower, one.matrix @ probe, one.upper) for one in blocks)]
    centre = np.clip(x.ravel(), lower, upper)
    points = [
        np.clip(centre + size * probe * np.where(centre, centre, 1.0), lower, upper) for size in OFFSETS
    ]
    for callback in callbacks:
        values = np.array([callback.values(point) for point in (*points, centre)])
        is_repeatable = np.array_equal(values[0], values[-1], equal_nan=True)
        parts.append((callback.lower, values[:-1] if is_repeatable else 0.0, callback.upper))
    if conic:
        variable = next(variable for constraint in conic for variable in constraint.variables())
        return Statement(np.vstack([_stacked(parts), of_cvxpy(conic, [variable], x).entries]))
    rows = sp.vstack([sp.csr_array((0, x.size)), *(sp.csr_array(one.matrix) for one in blocks)], "csr")
    low, high = (np.concatenate([[], *(getattr(one, side) for one in blocks)]) for side in ("lower", "upper"))
    is_verbatim = not callbacks and 1 not in np.diff(rows.indptr)  # a row with one entry may become a bound
    return Statement(_stacked(parts), ConvexSet(x.size, *bounds, rows, low, high) if is_verbatim else None)


def of_cvxpy(constraints: Sequence[Any], variables: Sequence[Any], x: Array) -> Statement:
    """x is not needed, since an expression can be evaluated anywhere."""
    ends = np.cumsum([variable.size for variable in variables], dtype=int)
    probes = list(map(_shaped, variables, np.split(irregular(ends.max(initial=0)), ends[:-1])))
    parts: list[tuple] = []
    for variable, probe in zip(variables, probes, strict=True):
        lower, upper = (_cvxpy_value(side, {}) for side in variable.attributes["bounds"] or (None, None))
        stated = [name for name in ATTRIBUTES if variable.attributes.get(name)]
        parts += [(lower, probe.real + _code(*stated), upper)]
    for size in SIZES:
        values = {id(variable): size * probe for variable, probe in zip(variables, probes, strict=True)}
        for constraint in constraints:
            kind, more = _code(type(constraint).__name__), getattr(constraint, "alpha", None)
            sides = [_cvxpy_value(side, values) for side in (*constraint.args, more) if side is not None]
            if type(constraint).__name__ in ("Equality", "Inequality"):
                parts.append((*sides, kind))
            else:
                parts += [(side.ravel(), irregular(side.size) + k, kind) for k, side in enumerate(sides)]
    return Statement(_stacked(parts))


def of_pyomo(constraints: Sequence[Any], variables: Sequence[Any], x: Array) -> Statement:
    """x is not needed, since an expression can be evaluated anywhere."""
    probe = irregular(len(variables))
    limits = [(one.value,) * 2 if one.fixed else one.bounds for one in variables]
    entries = [(lower, value, upper) for (lower, upper), value in zip(limits, probe, strict=True)]
    written = [(one.lb, one.body, one.ub) for one in constraints]
    for size in SIZES:
        values = dict(zip(map(id, variables), (size * probe).tolist(), strict=True))
        for lower, body, upper in written:
            entries.append((lower, _evaluated(body, values, _pyomo_arguments, _pyomo_node), upper))
    return Statement(np.array(entries, float))


def irregular(count: int) -> Array:
    """Numbers between 0.5 and 1.5 with no linear relation among them, the same on every machine."""
    return 0.5 + 1e3 * np.sqrt(np.arange(count) + 0.3) % 1


def _code(*names: str) -> float:
    return zlib.crc32(" ".join(names).encode()) / 2**32


def _stacked(parts: Iterable[tuple]) -> Array:
    """A complex number counts as a real one that mixes its parts."""
    triples = (np.stack(np.broadcast_arrays(*part), axis=-1).reshape(-1, 3) for part in parts)
    entries = np.vstack([np.empty((0, 3)), *triples])
    return entries.real + np.pi * entries.imag


def _evaluated(root: Any, values: dict[int, Any], arguments: Callable, apply: Callable) -> Any:
    """Fills ``values``, by identity and without recursion. What is undefined is NaN."""
    stack: list[tuple[Any, Iterator]] = [(root, iter(arguments(root)))]
    while id(root) not in values:
        node, waiting = stack[-1]
        if (child := next((one for one in waiting if id(one) not in values), None)) is not None:
            stack.append((child, iter(arguments(child))))
            continue
        stack.pop()
        values[id(node)], values[~id(node)] = np.nan, node  # while it is held, no other node has its identity
        with suppress(Exception):  # each operation has its own way to fail outside its domain
            values[id(node)] = apply(node, [values[id(one)] for one in arguments(node)])
    return values[id(root)]


def _shaped(variable: Any, numbers: Array) -> Array:
    probe = numbers.reshape(variable.shape)
    probe = probe + 1j / probe if variable.is_complex() else probe
    if probe.ndim >= 2 and variable.is_hermitian():  # and positive definite
        return probe + np.swapaxes(probe, -1, -2).conj() + 5 * probe.shape[-1] * np.eye(probe.shape[-1])
    return probe


def _cvxpy_value(root: Any, values: dict[int, Any]) -> Array:
    value = _evaluated(root, values, _cvxpy_arguments, _cvxpy_node) if hasattr(root, "args") else root
    return value.toarray() if sp.issparse(value) else np.asarray(np.nan if value is None else value)


def _cvxpy_arguments(node: Any) -> Sequence[Any]:
    return node.args if hasattr(node, "numeric") and type(node).__name__ not in UNEVALUATED else ()


def _cvxpy_node(node: Any, arguments: list[Any]) -> Any:
    if not arguments:
        return np.nan if node.args or node.variables() else node.value
    value = node.numeric([one if sp.issparse(one) else np.asarray(one) for one in arguments])
    return value if sp.issparse(value) else np.reshape(value, node.shape)


def _pyomo_arguments(node: Any) -> Sequence[Any]:
    return node.args if hasattr(node, "is_expression_type") and node.is_expression_type() else ()


def _pyomo_node(node: Any, arguments: list[Any]) -> float:
    return float(node._apply_operation(arguments) if arguments else node() if callable(node) else node)
