"""The solver's coordinates x for cvxpy variables: one for each free real number, and isometric."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix
from iarqp_con.errors import ModelError
from iarqp_con.modeling.from_cvxpy.tree import leaf_value

MAX_VARIABLES = 5_000_000
"""The most entries of all the variables together."""


@dataclass(frozen=True)
class Coordinates:
    """Coordinate k is the real or imaginary part of the entry ``entries[k]``, over ``scale[k]``."""

    entries: Array
    imaginary: Array
    scale: Array
    embedding: Matrix


class Layout:
    """The variables one after the other. Their entries, flat and in C order, are ``embedding @ x``."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        _check(variables)
        self.variables = list(variables)
        self.coordinates = [_coordinates(variable) for variable in variables]
        self.embedding = sp.csr_array(sp.block_diag([part.embedding for part in self.coordinates]))
        self.scale = np.concatenate([part.scale for part in self.coordinates])
        self.n = len(self.scale)
        self.columns = np.cumsum([0, *(len(part.scale) for part in self.coordinates)])
        """Where each variable's coordinates begin."""
        self._rows = np.cumsum([0, *(variable.size for variable in variables)])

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
        x = np.full(self.n, np.nan)
        for variable, part, first in zip(self.variables, self.coordinates, self.columns, strict=False):
            value = leaf_value(variable)
            if value is None:
                continue
            if not np.isfinite(value).all():
                raise ModelError(
                    f"The value of variable {variable.name()}, which is the start, is not finite. "
                    "Give it finite entries, or set it to None."
                )
            x[first : first + len(part.scale)] = (part.embedding.conj().T @ value.ravel()).real
        return x

    def values(self, x: Array) -> list[Array]:
        """Each variable's dense value."""
        parts = np.split(self.embedding @ x, self._rows[1:-1])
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
        raise ModelError("The model has no variables. Use some in it, or name them with variables=.")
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
    imaginary = np.arange(len(real) + len(imag)) >= len(real)
    entries, mirrors = entries[np.r_[real, imag]], mirrors[np.r_[real, imag]]
    paired = np.flatnonzero(entries != mirrors)
    scale = np.where(entries != mirrors, 0.5**0.5, 1.0)
    factors = np.where(imaginary, 1j * scale, scale) if variable.is_complex() else scale
    places = np.r_[entries, mirrors[paired]], np.r_[np.arange(len(entries)), paired]
    embedding = sp.csr_array(
        (np.r_[factors, factors[paired].conj()], places), shape=(variable.size, len(entries))
    )
    return Coordinates(entries, imaginary, scale, embedding)
