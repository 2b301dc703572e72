"""The units in which a matrix's entries are all near one (Curtis and Reid, 1972)."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from iarqp_con.arrays import Array, Matrix, triplets

FAINT = 1e-2  # the weight of the wish that a unit be 1, relative to an entry's; it settles only what is open
WEAK = 0.1  # the same for a hint, which may be a bound that was never meant to be reached
WIDEST = 300  # units lie within 2^±WIDEST, so that their squares are finite


def column_units(matrix: Matrix, constants: Array, hints: Array, groups: Array | None = None) -> Array:
    """Powers of two u for which the entries of each row of matrix · u, and its constant, are most alike.

    That is by least squares on their logarithms, so other units for rows or columns give the same answer.
    A positive hint is a guess at u. Rows with one number in ``groups`` count as one row.
    """
    (rows, columns, entries), (height, width) = triplets(matrix), matrix.shape
    groups = np.arange(height) if groups is None else groups
    kept, fixed, weights = entries != 0, np.flatnonzero(constants), np.where(hints > 0, WEAK, FAINT)
    logs = np.log2(np.abs(np.append(entries[kept], constants[fixed])))
    target = np.append(-logs, weights * np.log2(np.where(hints > 0, hints, 1.0)))
    # An entry's equation has its row's unknown and its column's; a constant's and a hint's have one of them.
    equations = np.append(np.arange(len(target)), np.arange(np.count_nonzero(kept)))
    unknowns = np.concatenate([width + groups[np.append(rows[kept], fixed)], np.arange(width), columns[kept]])
    factors = np.append(np.ones(len(logs)), weights)[equations]
    scales = 1 / np.sqrt(np.maximum(np.bincount(unknowns, factors**2, width + height), FAINT**2))
    system = sp.csr_array((factors * scales[unknowns], (equations, unknowns)), (len(target), width + height))
    found = scales * lsqr(system, target, iter_lim=200)[0]
    return np.exp2(np.clip(np.round(found[:width]), -WIDEST, WIDEST))
