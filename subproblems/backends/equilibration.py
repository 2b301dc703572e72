"""The units in which a matrix's entries are all near one (Curtis and Reid, 1972)."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from iarqp_con.arrays import Array, Matrix

FAINT = 1e-2  # the weight of the wish that a unit be 1, relative to an entry's; it settles only what is open
WEAK = 0.1  # the same for a hint, which may be a bound that was never meant to be reached
WIDEST = 300  # units lie within 2^±WIDEST, so that their squares are finite


def column_units(matrix: Matrix, constants: Array, hints: Array, groups: Array | None = None) -> Array:
    """Powers of two u for which the entries of each row of matrix · u, and its constant, are most alike.

    That is by least squares on their logarithms, so other units for rows or columns give the same answer.
    A positive hint is a guess at u. Rows with one number in ``groups`` count as one row.
    """
    entries, (height, width) = sp.coo_array(matrix), matrix.shape
    groups = np.arange(height) if groups is None else groups
    kept, fixed = entries.data != 0, np.flatnonzero(constants)
    owners = groups[np.append(entries.row[kept], fixed)]
    columns, count = entries.col[kept], len(owners)
    of_columns = sp.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (count, width))
    of_rows = sp.csr_array((np.ones(count), (np.arange(count), owners)), (count, height))
    weights = np.where(hints > 0, WEAK, FAINT)
    system = sp.block_array([[of_columns, of_rows], [sp.diags_array(weights), None]], format="csr")
    logs = np.log2(np.abs(np.append(entries.data[kept], constants[fixed])))
    target = np.append(-logs, weights * np.log2(np.where(hints > 0, hints, 1.0)))
    scales = 1 / np.sqrt(np.maximum((system * system).sum(axis=0), FAINT**2))
    found = scales * lsqr(system * scales, target, iter_lim=200)[0]
    return np.exp2(np.clip(np.round(found[:width]), -WIDEST, WIDEST))
