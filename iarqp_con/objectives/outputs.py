"""Checks on what callbacks return, whatever the variables are."""

from functools import lru_cache
from math import isfinite
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix

IMAGINARY = 1e-8  # an imaginary part up to this, relative to the real one, is rounding
ASYMMETRY = 1e4 * EPS  # likewise for the gap between two triangles, relative to the largest entry
GROSS_ASYMMETRY = 0.05
"""Relative to the largest entry. Less is taken for the error of a numerical derivative, and averaged out."""
ONLY_ROUNDING = 1e-9
"""A derivative that should be zero may consist of rounding errors alone, which have no symmetry."""


def numbers(output: Any, name: str, allow_complex: bool = False) -> Array:
    """A new array of doubles in C order."""
    if type(output) is np.ndarray and output.dtype.char == "d":
        return output.copy()
    try:
        array = np.asarray(output.toarray() if sp.issparse(output) else output)
        if array.dtype.kind in "SU" or (array.dtype.kind == "O" and any(e is None for e in array.flat)):
            raise TypeError
        if array.dtype.kind != "c":
            return array.astype(float, order="C")
    except (TypeError, ValueError):
        found = "None" if output is None else f"a {type(output).__name__} that is not an array of numbers"
        hint = " If fun returns its gradient too, pass jac=True." if isinstance(output, tuple) else ""
        raise ValueError(f"{name} returned {found}. Make it return real numbers.{hint}") from None
    if allow_complex:
        return array.astype(complex, order="C")
    if np.abs(array.imag).max(initial=0.0) > IMAGINARY * max(1.0, np.abs(array.real).max(initial=0.0)):
        raise ValueError(
            f"{name} returned complex numbers. Return their real part, if that is what you mean."
        )
    return array.real.astype(float, order="C")


def scalar(output: Any, name: str) -> float:
    array = numbers(output, name)
    if array.size != 1:
        raise ValueError(
            f"{name} returned an array of shape {array.shape}, but the objective is one number. "
            f"Return a scalar: a sum of squares of residuals, say."
        )
    return array.item()


def precision(output: Any) -> float:
    """The relative spacing of the output's numbers if they are coarser than doubles, and otherwise zero."""
    dtype = (output if type(output) is np.ndarray else np.asarray(output)).dtype
    return float(np.finfo(dtype).eps) if dtype.kind == "f" and dtype.itemsize < 8 else 0.0


def all_finite(array: Array) -> bool:
    return isfinite(np.vdot(array, array).real) or bool(np.isfinite(array).all())


def symmetrised(matrix: Matrix, name: str, error: float) -> Matrix:
    """The symmetric part of a matrix that is symmetric but for small errors, and any stated ``error``."""
    if _is_symmetric(matrix):
        return matrix
    gap, largest = abs(matrix - matrix.T).max(), abs(matrix).max()
    is_gross = gap > max(GROSS_ASYMMETRY * largest, ONLY_ROUNDING) + 2 * error
    if is_gross or (gap > ASYMMETRY * max(largest, 0.1) and _is_triangular(matrix)):
        raise ValueError(
            f"{name} returned a matrix that is not symmetric. Return the whole Hessian, not one triangle: "
            f"from a triangle T, that is T + T.T - diag(T.diagonal())."
        )
    mean = 0.5 * (matrix + matrix.T)
    return sp.csr_array(mean) if sp.issparse(mean) else mean


def symmetrised_tensor(entries: Array, name: str, error: float) -> Array:
    """The same for a tensor. One swap and one rotation of the axes generate every permutation."""
    others = entries.swapaxes(0, 1), np.moveaxis(entries, 0, -1)
    gap = max(np.abs(entries - other).max(initial=0.0) for other in others)
    largest = np.abs(entries).max(initial=0.0)
    if gap <= 16 * EPS * largest:
        return entries
    if gap > max(GROSS_ASYMMETRY * largest, ONLY_ROUNDING) + 2 * error:
        raise ValueError(
            f"{name} returned a tensor that is not symmetric. Fill in every permutation of the indices."
        )
    for last in range(1, entries.ndim):
        entries = sum((entries.swapaxes(axis, last) for axis in range(last)), entries) / (last + 1)
    return entries


def _is_symmetric(matrix: Matrix) -> bool:
    """A quick test, which rounding errors may fail. A sparse matrix is judged by a product each way."""
    if isinstance(matrix, np.ndarray):
        return matrix.tobytes() == matrix.tobytes("F") if len(matrix) < 64 else (matrix == matrix.T).all()
    probe = _irregular_vector(matrix.shape[0])
    right = matrix @ probe
    return bool(np.abs(right - probe @ matrix).max(initial=0.0) <= 16 * EPS * np.abs(right).max(initial=0.0))


def _is_triangular(matrix: Matrix) -> bool:
    rows, columns = matrix.nonzero()
    return bool((rows <= columns).all() or (rows >= columns).all())


@lru_cache(maxsize=4)
def _irregular_vector(size: int) -> Array:
    return np.random.default_rng(0).standard_normal(size)
