"""The solver's coordinates x for cvxpy variables: one for each free real number, and isometric."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix
from iarqp_con.errors import ModelError
from iarqp_con.memory import MAX_VARIABLES
from iarqp_con.modeling.expressions import graph
from iarqp_con.modeling.from_cvxpy.tree import leaf_value

NO_VARIABLES = "The model has no variables. Use some in it, or name them with variables=."


class Coordinates(NamedTuple):
    """Coordinate k is the real or imaginary part of the entry ``entries[k]``, and of its mirror image."""

    entries: Array
    mirrors: Array
    imaginary: Array


class Layout:
    """The variables one after the other. Their entries, flat and in C order, are ``embedding @ x``."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        _check(variables)
        self.variables = list(variables)
        self.coordinates = [_coordinates(variable) for variable in variables]
        self.places = {id(variable): k for k, variable in enumerate(variables)}
        counts = [len(part.entries) for part in self.coordinates]
        self.columns, self.n = np.cumsum([0, *counts]), sum(counts)
        """Where each variable's coordinates begin."""
        self._rows = np.cumsum([0, *(variable.size for variable in variables)])
        entries, mirrors, imaginary = map(np.concatenate, zip(*self.coordinates, strict=True))
        firsts, (paired,) = self._rows[:-1].repeat(counts), (entries != mirrors).nonzero()
        self.scale = np.where(entries != mirrors, 0.5**0.5, 1.0)
        """An entry is its coordinate times this."""
        is_complex = any(variable.is_complex() for variable in variables)
        factors = np.where(imaginary, 1j * self.scale, self.scale) if is_complex else self.scale
        places = np.append(firsts + entries, (firsts + mirrors)[paired]), np.append(np.arange(self.n), paired)
        self.embedding = sp.csr_array(
            (np.append(factors, factors[paired].conj()), places), (self._rows[-1], self.n)
        )
        self._adjoint = self.embedding.conj().T

    @cached_property
    def nodes(self) -> list[graph.Node]:
        """The coordinates as leaves of the graph. Their keys are their columns."""
        return list(map(graph.variable, range(self.n)))

    def part_of(self, variable: cp.Variable) -> tuple[slice, list[Matrix]]:
        """Its columns, and the real and any imaginary part of its embedding; neither, for the identity."""
        k = self.places[id(variable)]
        span = slice(*self.columns[k : k + 2].tolist())
        if not variable.is_complex() and variable.size == span.stop - span.start:
            return span, []
        block = self.embedding[self._rows[k] : self._rows[k + 1], span]
        return span, [block.real, block.imag] if variable.is_complex() else [block.real]

    def owner(self, column: int) -> cp.Variable:
        return self.variables[np.searchsorted(self.columns, column, side="right") - 1]

    def columns_of(self, variables: Sequence[cp.Variable]) -> list[int]:
        chosen = set(map(id, variables))
        is_chosen = [id(variable) in chosen for variable in self.variables]
        return np.flatnonzero(np.repeat(is_chosen, np.diff(self.columns))).tolist()

    def embedding_of_first(self, count: int) -> Matrix | None:
        """The embedding of the first few variables; None if it is the identity."""
        rows = self.embedding[: self._rows[count]]
        if not any(variable.is_complex() for variable in self.variables[:count]):
            rows = rows.real
        is_identity = rows.shape[0] == self.n == self.columns[count] and not np.iscomplexobj(rows)
        return None if is_identity else rows

    def current(self) -> Array:
        """The variables' values, with NaN for those that have none."""
        flat = np.full(self._rows[-1], np.nan, self.embedding.dtype)
        for variable, (first, end) in zip(self.variables, pairwise(self._rows.tolist()), strict=True):
            if (value := leaf_value(variable)) is None:
                continue
            if not np.isfinite(value).all():
                raise ModelError(
                    f"The value of variable {variable.name()}, which is the start, is not finite. "
                    "Give it finite entries, or set it to None."
                )
            flat[first:end] = value.ravel()
        return (self._adjoint @ flat).real.copy()

    def values(self, x: Array) -> list[Array]:
        """Each variable's dense value."""
        flat = self.embedding @ x
        parts = (flat[first:end] for first, end in pairwise(self._rows.tolist()))
        return [
            (part if variable.is_complex() else part.real).reshape(variable.shape).copy()
            for variable, part in zip(self.variables, parts, strict=True)
        ]

    def store(self, x: Array) -> None:
        for variable, value in zip(self.variables, self.values(x), strict=True):
            variable.save_value(sp.diags_array(value.diagonal()) if variable.is_diag() else value)

    def structural_zeros(self) -> list[Any]:
        """Constraints for the patterns of complex variables, which cvxpy's reductions forget."""
        return [
            cp.vec(variable, order="C")[np.setdiff1d(np.arange(variable.size), part.entries)] == 0
            for variable, part in zip(self.variables, self.coordinates, strict=True)
            if variable.is_complex() and (variable.is_diag() or variable.sparse_idx is not None)
        ]

    def probe(self) -> Any:
        """The expression ``scale * x``. Compiled, it shows which of cvxpy's columns each coordinate is."""
        pieces = []
        for variable, part in zip(self.variables, self.coordinates, strict=True):
            flat = cp.vec(variable, order="C")
            if not variable.is_complex():
                pieces.append(flat if len(part.entries) == variable.size else flat[part.entries])
                continue
            for take, chosen in ((cp.real, ~part.imaginary), (cp.imag, part.imaginary)):
                if chosen.any():
                    pieces.append(take(flat)[part.entries[chosen]])
        return cp.hstack(pieces)


def _check(variables: Sequence[cp.Variable]) -> None:
    if not any(variable.size for variable in variables):
        raise ModelError(NO_VARIABLES)
    if (total := sum(variable.size for variable in variables)) > MAX_VARIABLES:
        largest = max(variables, key=lambda variable: variable.size)
        raise ModelError(
            f"The variables have {total:,} entries, {largest.size:,} of them in {largest.name()}, "
            f"and the limit is {MAX_VARIABLES:,}. Solve a smaller model."
        )
    by_id = {variable.id: variable for variable in variables}
    for variable in variables:
        attributes = variable.attributes
        if by_id[variable.id] is not variable:
            raise ModelError(
                f"Two Variable objects share the id of {variable.name()}. Use one of them throughout."
            )
        if attributes["integer"] is not False or attributes["boolean"] is not False:
            raise ModelError(
                f"Variable {variable.name()} is integer or boolean, so the set is not convex. "
                "Relax it to a continuous variable with bounds, or make it a Parameter."
            )
        if (variable.is_complex() and attributes["symmetric"]) or (
            variable.is_imag() and _is_mirrored(variable)
        ):
            raise ModelError(
                f"Variable {variable.name()} is complex and symmetric, or imaginary and Hermitian, and "
                "cvxpy drops that symmetry. Declare it complex=True, and state the symmetry in a constraint."
            )


def _is_mirrored(variable: Any) -> bool:
    return any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian"))


def _coordinates(variable: Any) -> Coordinates:
    attributes, index = variable.attributes, np.arange(variable.size).reshape(variable.shape)
    entries = mirrors = index.ravel()
    is_mirrored = _is_mirrored(variable)
    if variable.sparse_idx is not None:
        entries = mirrors = index[variable.sparse_idx]
    elif attributes["diag"]:
        entries = mirrors = index.diagonal(axis1=-2, axis2=-1).ravel()
    elif is_mirrored:
        rows, columns = np.triu_indices(variable.shape[-1])
        entries, mirrors = index[..., rows, columns].ravel(), index[..., columns, rows].ravel()
    real = np.flatnonzero(np.full(len(entries), not variable.is_imag()))
    imag = np.flatnonzero(variable.is_complex() & ((entries != mirrors) | (not is_mirrored)))
    order = np.append(real, imag)
    return Coordinates(entries[order], mirrors[order], np.arange(len(order)) >= len(real))
