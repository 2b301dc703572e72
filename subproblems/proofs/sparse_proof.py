"""The order-2 bound for large sparse problems.

Rows border the Hessian, so that it stays sparse, and the signs of the pivots then prove concavity.
"""

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Matrix, scale_columns, scale_rows
from iarqp_con.convex_set import ConvexSet
from iarqp_con.memory import TooLarge
from iarqp_con.subproblems.backends.factors import banded_work, symmetric_factors
from iarqp_con.subproblems.proofs.slack_squares import Squares

PENALTY = 1e2  # an equality's weight, relative to the root of the curvature that it must outweigh
GIVEN_UP = 1e-7  # the share of an auxiliary variable's squares that pays for the factorisation's rounding
BORDER_ERROR = 1e-3  # the backward error allowed in the border's unit diagonal; the bound spares 2% for it


class BudgetSpent(Exception):
    """The proof would cost more than the solve warrants."""


def sparse_maximum(
    convex_set: ConvexSet,
    hessian: Matrix,
    squares: Squares,
    delta: float,
    loss: float,
    budget: float,
    work: float,
) -> float:
    """Half of ``budget`` goes to the shift μ. A factorisation may take ``work`` operations at most."""
    shift, factor, targets = budget / delta**2, squares.factor, squares.targets
    is_user = np.arange(convex_set.size) < convex_set.n
    weight = PENALTY * max(float(abs(hessian).sum(axis=1).max()), shift) ** 0.5
    equalities = sp.csr_array(convex_set.rows)[(convex_set.row_lower == convex_set.row_upper).nonzero()[0]]
    border = sp.vstack([2**0.5 * sp.csr_array(factor), weight * equalities], format="csr")
    # The δ-ball does not hold an auxiliary variable. One that is in no square is not in the bound either.
    held = np.where(is_user, 1.0, 2 * squares.diagonal + (border * border).sum(axis=0))
    free = ((convex_set.lower < convex_set.upper) & (held > 0)).nonzero()[0]
    units, matrix = 1 / np.sqrt(held[free]), sp.csr_array(hessian, copy=not is_user.all())
    matrix.resize((convex_set.size,) * 2)
    matrix = matrix if squares.curvature is None else sp.csr_array(matrix + squares.curvature)
    matrix = matrix + sp.diags_array(2 * squares.diagonal + np.where(is_user, shift - loss, -GIVEN_UP * held))
    matrix = matrix[free][:, free] if len(free) < convex_set.size else matrix
    matrix, is_user = scale_rows(scale_columns(matrix, units), units), is_user[free]
    linear = (squares.linear + 2 * factor.T @ targets)[free] * units
    constant = squares.constant + 0.5 * budget - float(targets @ targets)
    margin = float((2 * matrix.diagonal() - (1 + 8 * EPS) * abs(matrix).sum(axis=1)).min(initial=np.inf))
    if margin > 0 and (bound := constant + 0.5 * float(linear @ linear) / margin) <= budget:
        return bound  # Gershgorin's discs suffice
    if banded_work(matrix) > work:
        raise BudgetSpent
    border = scale_columns(border[:, free], units)
    count = border.shape[0]
    try:
        factors = symmetric_factors(sp.block_array([[matrix, border.T], [border, -sp.eye_array(count)]]))
    except np.linalg.LinAlgError:
        return np.inf
    except TooLarge:
        raise BudgetSpent from None
    upper = factors.U
    if (factors.perm_r != factors.perm_c).any() or np.count_nonzero(upper.diagonal() <= 0) != count:
        return np.inf
    backward = 16 * EPS * (abs(factors.L) @ (abs(upper) @ np.ones(upper.shape[0])))[factors.perm_r]
    backward, on_border = np.split(backward, [len(free)])
    if not ((on_border <= BORDER_ERROR).all() and (backward[~is_user] <= GIVEN_UP).all()):
        return np.inf
    solution = factors.solve(np.concatenate([linear, np.zeros(count)]))[: len(free)]
    rounding = 0.5 * delta**2 * float(backward[is_user].max(initial=0.0))
    return constant + 0.51 * abs(float(linear @ solution)) + rounding
