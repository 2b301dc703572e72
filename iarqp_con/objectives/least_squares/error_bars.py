"""The covariance of a fit on its active face, and which parameters the data leave open.

It is s²(JᵀJ)⁻¹; or for a robust loss with the derivative ψ, the sandwich A⁻¹BA⁻¹ of A = Jᵀ diag(ψ′) J and
B = Jᵀ diag(ψ²) J. The Jacobian then comes with its rows multiplied by ``Weights.factors``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space, qr
from scipy.sparse.csgraph import structural_rank

from iarqp_con.arrays import (
    EPS,
    Array,
    Matrix,
    any_of,
    dense,
    is_explicit,
    largest,
    row_norms,
    scale_columns,
    scale_rows,
)
from iarqp_con.objectives.least_squares.losses import Weights
from iarqp_con.objectives.least_squares.matrices import column_norms
from iarqp_con.operators import SymmetricOperator
from iarqp_con.subproblems.backends.secular import eigen_of_square
from iarqp_con.subproblems.geometry.kkt import KKT
from iarqp_con.tolerances import TINY

DENSE_SIZE = 2000  # variables, above which the covariance is an operator
DEPENDENT = 1e-10  # of a unit normal: what is left of one that others imply, or of a variable they hold
SINGULAR = 100 * EPS  # a singular value of unit columns that rounding explains
LEAK, LARGEST_LEAK = 10.0, 0.1
"""A parameter takes part in an undetermined direction if its share is this many times what the Jacobian's
error could put there, or this much of the whole."""
RIDGE = 1e-13  # on the products of unit columns, where no singular values are found
BLOCK = 64  # right-hand sides at a time


@dataclass(frozen=True)
class Face:
    """The moves d of all variables, auxiliary ones last, with d[~free] = 0 and normals @ d = 0."""

    free: Array
    normals: Matrix


@dataclass(frozen=True)
class Spread:
    """(JᵀJ)⁻¹ or the sandwich on a face, over the user's parameters."""

    matrix: Any
    diagonal: Array
    """Zero for a parameter that the face holds, and infinite for one that the data do not determine."""
    dimensions: int
    is_tied: Array
    """Whether an active constraint makes the parameter move with others."""
    root: Array | None = None
    """F, such that FFᵀ inverts the Hessian on the moves that the data determine. A large fit has none."""


def spread(
    jacobian: Matrix, misses: Array, face: Face, embedding: Matrix | None, robust: Weights | None = None
) -> Spread:
    """``misses`` are the Jacobian's errors, as in a ``Fit``."""
    jacobian, n = _entries(jacobian), jacobian.shape[1]
    if n > DENSE_SIZE:
        scores = robust and scale_rows(jacobian, robust.scatter(n / jacobian.shape[0]) / robust.factors)
        lift = sp.csr_array(sp.eye_array(n) if embedding is None else embedding)
        return _by_factors(jacobian, face, lift, scores)
    root = _root(jacobian)
    norms = row_norms(root.T)
    norms[norms == 0] = largest(norms) or 1.0
    basis, is_tied = face_basis(face, norms)
    values, turn = eigen_of_square(root @ basis) if basis.shape[1] else (np.empty(0), basis[:0])
    values, axes = np.sqrt(values), basis @ turn
    blurs = SINGULAR * max(largest(values), 1.0) + row_norms(
        axes.T * misses if misses.ndim == 1 else (misses @ axes).T
    )
    is_seen = values > blurs
    factor = outer = axes[:, is_seen] / values[is_seen]
    if robust is not None:
        factor, outer = _sandwich(jacobian, factor, robust)
    if embedding is not None:
        axes, factor, outer = embedding @ axes, embedding @ factor, embedding @ outer
        is_tied = abs(embedding) @ is_tied > 0
    matrix = outer @ outer.conj().T
    if any_of(~is_seen):
        deviations, whole = row_norms(abs(factor)), row_norms(abs(axes))
        leaks = np.minimum(LEAK * deviations[:, None] * blurs[~is_seen], LARGEST_LEAK * whole[:, None])
        is_open, moves = (np.abs(axes[:, ~is_seen]) > leaks).any(axis=1), whole > 0
        matrix[np.outer(is_open, moves) | np.outer(moves, is_open)] = np.inf
    return Spread(matrix, matrix.diagonal().real.copy(), basis.shape[1], is_tied, factor)


def _sandwich(jacobian: Matrix, factor: Array, robust: Weights) -> tuple[Array, Array]:
    """Roots of A⁻¹ and of A⁻¹BA⁻¹, from a root of the inverse that leaves out negative ψ′."""
    starts = range(0, factor.shape[1], BLOCK)
    leverages = sum(row_norms(jacobian @ factor[:, start : start + BLOCK]) ** 2 for start in starts)
    scores, concave = (
        _root(scale_rows(jacobian, rows / robust.factors)) @ factor
        for rows in (robust.scatter(leverages), np.sqrt(np.maximum(-np.asarray(robust.exact), 0.0)))
    )
    kept, turn = np.linalg.eigh(np.eye(factor.shape[1]) - concave.T @ concave)
    turn = turn / np.sqrt(np.where(kept > 0, kept, 1.0))  # A is indefinite only away from a minimiser
    return factor @ turn, factor @ turn @ (scores @ turn).T


def _root(jacobian: Matrix) -> Array:
    """A dense R with RᵀR = JᵀJ, from so few rows at a time that a large sparse J is never dense."""
    rows = max(4 * jacobian.shape[1], DENSE_SIZE**2 // jacobian.shape[1])
    root = dense(jacobian[:rows])
    for start in range(rows, jacobian.shape[0], rows):
        root = np.asarray(np.linalg.qr(np.vstack([root, dense(jacobian[start : start + rows])]), mode="r"))
    return root


def _entries(jacobian: Matrix) -> Matrix:
    if is_explicit(jacobian):
        return jacobian
    n = jacobian.shape[1]
    return sp.vstack([sp.csr_array((jacobian @ np.eye(1, n, j)[0])[None]) for j in range(n)]).T.tocsr()


def face_basis(face: Face, norms: Array) -> tuple[Array, Array]:
    """The face's moves in the user's variables, orthonormal once multiplied by the norms; and those tied."""
    n, normals = len(norms), dense(face.normals) * face.free
    if not normals.size:
        return np.diag(1 / norms)[:, face.free[:n]], np.zeros(n, bool)
    sizes = np.maximum(column_norms(normals), TINY)
    normals = scale_rows(normals / sizes, 1 / np.maximum(row_norms(normals / sizes), TINY))
    if normals[:, n:].any():  # keep the combinations that no auxiliary variable can absorb
        normals = null_space(normals[:, n:].T, DEPENDENT).T @ normals
    linked = column_norms(normals[:, :n]) > DEPENDENT
    motions = null_space(normals[:, :n][:, linked], DEPENDENT) if linked.any() else np.empty((0, 0))
    is_tied = linked.copy()
    is_tied[linked] = row_norms(motions) > DEPENDENT
    alone = np.flatnonzero(face.free[:n] & ~linked)
    basis = np.zeros((n, len(alone) + motions.shape[1]))
    basis[alone, np.arange(len(alone))] = 1.0
    if is_tied.any():
        scaled = scale_rows(motions[is_tied[linked]], (norms / sizes[:n])[is_tied])
        order = np.argsort(-row_norms(scaled))  # the largest rows first, so that the small keep their digits
        basis[np.flatnonzero(is_tied)[order], len(alone) :] = qr(
            scaled[order], mode="economic", pivoting=True
        )[0]
    return basis / norms[:, None], is_tied


def _by_factors(jacobian: Matrix, face: Face, embedding: Matrix, scores: Matrix | None) -> Spread:
    """By the face's KKT system, slightly regularised. A variance that the ridge sets is infinite.

    A sandwich has B = scoresᵀ scores, and its A leaves out negative ψ′.
    """
    n, size = jacobian.shape[1], len(face.free)
    norms = np.append(column_norms(jacobian), np.zeros(size - n))
    units = face.free / np.where(norms > 0, norms, norms.max() or 1.0)
    wide = scale_columns(sp.csr_array(jacobian) @ sp.eye_array(n, size), units)
    normals = scale_columns(sp.csr_array(face.normals), units)
    normals.eliminate_zeros()
    system = KKT(
        sp.csr_array(wide.T @ wide + RIDGE * sp.eye_array(size)), normals, face.free, np.ones(size), n
    )
    lift = scale_columns(embedding, units[:n]) @ sp.eye_array(n, size, format="csr")
    parts = [lift.real, lift.imag] if np.iscomplexobj(lift) else [lift]
    if scores is not None:
        scores = scale_columns(sp.csr_array(scores) @ sp.eye_array(n, size), units)
    diagonal = sum(_variances(system, sp.csr_array(part), n, scores) for part in parts)
    held = _rank(normals) - _rank(normals[:, n:])
    is_tied = (abs(embedding) @ column_norms(normals)[:n] > 0) & (diagonal > 0)

    def product(vector: Array) -> Array:
        solved = system.solve((lift.conj().T @ vector).real)[0]
        return (lift @ (solved if scores is None else system.solve(scores.T @ (scores @ solved))[0])).real

    matrix = SymmetricOperator(lift.shape[0], product)
    return Spread(matrix, np.asarray(diagonal), int(face.free[:n].sum()) - held, is_tied)


def _variances(system: KKT, lift: Matrix, n: int, scores: Matrix | None) -> Array:
    found = []
    for start in range(0, lift.shape[0], BLOCK):
        rows = lift[start : start + BLOCK]
        solved = system.solve(rows.toarray().T)[0]
        variances = (rows @ solved).diagonal()
        is_held = variances <= LEAK**3 * RIDGE * row_norms(rows) ** 2
        is_open = RIDGE * column_norms(solved[:n]) ** 2 > LARGEST_LEAK * variances
        variances = variances if scores is None else column_norms(scores @ solved) ** 2
        found.append(np.where(is_held, 0.0, np.where(is_open, np.inf, variances)))
    return np.concatenate(found)


def _rank(matrix: Matrix) -> int:
    return int(structural_rank(sp.csr_matrix(matrix))) if matrix.nnz else 0
