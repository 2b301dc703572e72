"""An upper bound on φ₂ from one factorisation, and through it on every higher order.

With the slacks as squares, a trust-region problem is left. Any shift μ that makes it concave bounds it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space, orth

from iarqp_con.arrays import EPS, Array, Matrix, dense, largest
from iarqp_con.subproblems.backends.clock import halt_if_late
from iarqp_con.subproblems.backends.factors import cholesky, solve_cholesky
from iarqp_con.subproblems.geometry.faces import DenseFace
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.first_order import Residual, upper_bound
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import SMALL, Duals, can_cross_over
from iarqp_con.subproblems.proofs.slack_squares import (
    SYMMETRIC,
    Squares,
    add_own_squares,
    is_narrow,
    slack_squares,
)
from iarqp_con.subproblems.proofs.sparse_proof import sparse_maximum

SHIFT_SHARES = (1e-6, 0.5, 0.95)  # of the budget, spent on the shift: a definite matrix needs next to none
SOLVE_ERROR = 2e-7  # allowed for in a triangular solve, relative to its answer
HIDDEN = 1e-9  # a unit move that changes the user's variables by less is an auxiliary one
CANCELLED = 1e-13  # the rank of what such moves cancel, relative to the most: erring upwards is valid


@dataclass(slots=True)
class Parabola:
    """constant + linear·u − ½ uᵀ matrix u, in the basis of the hull."""

    constant: float
    linear: Array
    matrix: Array
    sizes: Array
    """For each diagonal entry, the size of the numbers that it was summed from."""


@dataclass(slots=True)
class Expansion:
    """The quadratic Taylor polynomial at a point, with multipliers and what they leave of the gradient."""

    feasibility: Feasibility
    point: Point
    hessian: Matrix
    duals: Duals
    left: Residual
    largest_loss: float
    """The most curvature that the terms above order 2 can take away."""

    def hull(self) -> DenseFace:
        """The null space of the stated equalities."""
        convex_set = self.point.set
        equal = (convex_set.row_lower == convex_set.row_upper).nonzero()[0]
        return self.feasibility.dense_face(self.point, convex_set.lower < convex_set.upper, equal)

    def upper(self, delta: float, loss: float, budget: float, work: float) -> float:
        """A bound on the maximum of ΔT₂(d) + ½ loss ‖d‖², which tries to stay under ``budget``.

        A sparse factorisation is made only if it should take less than ``work`` operations.
        """
        if budget <= 0:
            return np.inf
        is_sparse, best = self._is_sparse(), np.inf
        is_affordable = self.feasibility.is_medium or (
            isinstance(self.hessian, np.ndarray) and self.point.z.size**3 <= work
        )
        is_curved = self.point.set.curved and self.duals.rows[self.point.linear :].any()
        for tangent_share in (0.0, 0.5 * delta**0.5) if is_curved else (1.0,):
            if is_sparse:
                squares = self._squares(delta, tangent_share, only_narrow=True)
                bound = sparse_maximum(self.point.set, self.hessian, squares, delta, loss, budget, work)
                best = min(best, bound)
            elif is_affordable:
                best = min(best, _dense_maximum(self.parabola(delta, tangent_share), delta, loss, budget))
            if best <= budget:
                break
        return best

    def by_discs(self) -> float:
        """The bound for δ = 1 that needs no factorisation: φ₁, and the curvature that Gershgorin allows."""
        spread = abs(self.hessian).sum(axis=1) * (1 + 8 * EPS) - 2 * np.maximum(self.hessian.diagonal(), 0.0)
        downward = max(float(spread.max(initial=0.0)), 0.0) + self.largest_loss
        return upper_bound(self.point, self.left, proved=True) + 0.5 * downward

    def _is_sparse(self) -> bool:
        """Whether the Hessian and the squares are, or else dense algebra is out of reach."""
        feasibility, convex_set = self.feasibility, self.point.set
        is_lifted = convex_set.size > convex_set.n
        if not sp.issparse(self.hessian) or (is_lifted and feasibility.is_small):
            return False
        is_wide = any(
            feasibility.is_small or (c.kind in SYMMETRIC and not is_narrow(c)) for c in convex_set.cones
        )
        return not (is_wide and (feasibility.is_medium or (is_lifted and can_cross_over(convex_set))))

    def _squares(self, delta: float, tangent_share: float, only_narrow: bool) -> Squares:
        size = largest(abs(self.hessian).sum(axis=1)) + self.largest_loss
        squares = slack_squares(self.point, self.duals, self.left, delta, size, tangent_share)
        add_own_squares(squares, self.point, self.duals, delta, only_narrow)
        return squares

    def parabola(self, delta: float, tangent_share: float) -> Parabola:
        """A quadratic that lies above ΔT₂ on the feasible part of the δ-ball."""
        n, hull = self.point.set.n, self.hull()
        squares = self._squares(delta, tangent_share, only_narrow=False)
        constant, linear, diagonal = squares.constant, squares.linear, squares.diagonal
        factor, targets, matrix = dense(squares.factor), squares.targets, dense(self.hessian)
        sizes = abs(matrix)
        if squares.curvature is not None:
            curvature = dense(squares.curvature)[:n, :n]
            matrix, sizes = matrix + curvature, sizes + abs(curvature)
        if n < linear.size:
            factor, targets, constant = _free_auxiliaries(hull, factor, targets, constant, linear, diagonal)
        matrix = matrix + np.diag(2 * diagonal[:n])
        if hull.is_whole:
            sizes = sizes.diagonal()
        else:
            halt_if_late(matrix.size)
            # Without rows the basis is a few columns of the identity.
            user = hull.basis[:n] if hull.rows.size or n <= SMALL else sp.csr_array(hull.basis[:n])
            factor, spread = factor @ hull.basis, abs(user)
            matrix, linear = user.T @ matrix @ user, linear[:n] @ user
            sizes = (spread * (sizes @ spread)).sum(axis=0)
        if targets.size:
            halt_if_late(matrix.size)
            matrix, linear = matrix + 2 * factor.T @ factor, linear + 2 * targets @ factor
        constant -= float(targets.dot(targets))
        return Parabola(constant, linear, matrix, sizes + abs(matrix.diagonal()))


def _dense_maximum(parabola: Parabola, delta: float, loss: float, budget: float) -> float:
    """constant + ½ μδ² + ½ linearᵀ(matrix + μI)⁻¹linear, less Cholesky's own error on the diagonal."""
    size, best = len(parabola.linear), np.inf
    if not size:
        return max(parabola.constant, 0.0)
    rounding = 2 * (size + 4) * EPS * parabola.sizes
    for share in SHIFT_SHARES:
        factor = cholesky(parabola.matrix, 2 * share * budget / delta**2 - loss - rounding)
        if factor is not None:
            half = solve_cholesky(factor, parabola.linear, half=True)
            gain = 0.5 * (1 + SOLVE_ERROR) * float(half @ half)
            best = min(best, max(parabola.constant + share * budget + gain, 0.0))
            if best <= budget:
                break
    return best


def _free_auxiliaries(
    hull: DenseFace, factor: Array, targets: Array, constant: float, linear: Array, diagonal: Array
) -> tuple[Array, Array, float]:
    """Moves the squares on auxiliary bounds into the factor, and keeps what no auxiliary move can cancel."""
    n, size = hull.n, len(linear)
    held = n + diagonal[n:].nonzero()[0]
    roots = np.sqrt(diagonal[held])
    extra = linear[held] / (2 * roots)
    factor = np.concatenate([factor, np.eye(size)[held] * roots[:, None]])
    targets, constant = np.concatenate([targets, extra]), constant + float(extra @ extra)
    moves = hull.null_space
    if moves.size and (hidden := moves @ null_space(moves[:n], rcond=HIDDEN)).size and len(factor):
        cancelled = orth(factor @ hidden, rcond=CANCELLED)
        factor, targets = (part - cancelled @ (cancelled.T @ part) for part in (factor, targets))
    return factor, targets, constant
