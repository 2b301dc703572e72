"""An upper bound on φ₂ from one factorisation, and through it on every higher order.

For feasible d and valid multipliers, ΔT(d) = gap − v·d − ½ dᵀHd − Σ y_i r_i(d), where r_i(d) is a slack.
A slack that cannot exceed R_i obeys r_i ≥ r_i² / R_i, which turns each pressing constraint into curvature.
What is left is a trust-region problem, and any shift μ that makes it concave bounds it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, null_space, orth
from scipy.optimize import linprog
from scipy.sparse.csgraph import reverse_cuthill_mckee

from iarqp_con.arrays import EPS, Array, Matrix, dense, norm, row_norms, scale_rows, stack
from iarqp_con.cones import ConeKind, Cones, unpack
from iarqp_con.convex_set import Quadratics
from iarqp_con.subproblems.faces import DenseFace, symmetric_factors
from iarqp_con.subproblems.feasibility import Feasibility
from iarqp_con.subproblems.first_order import Residual, active_normals, auxiliary_gain
from iarqp_con.subproblems.point import Point
from iarqp_con.subproblems.working_set import Duals


@dataclass(frozen=True)
class Parabola:
    """constant + linear·u − ½ uᵀ matrix u, where the displacement is basis @ u."""

    constant: float
    linear: Array
    matrix: Array
    sizes: Array
    """For each diagonal entry, the size of the numbers that it was summed from."""
    basis: Array


@dataclass(frozen=True)
class Expansion:
    """The quadratic Taylor polynomial at a point, with multipliers and what they leave of the gradient."""

    feasibility: Feasibility
    point: Point
    hessian: Matrix
    duals: Duals
    left: Residual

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
        best = np.inf
        for tangent_share in (
            (0.0, 0.5 * delta**0.5) if self.duals.rows[self.point.linear :].any() else (1.0,)
        ):
            if self.feasibility.is_medium and (self.feasibility.is_small or not self._is_sparse()):
                bound = _dense_maximum(self.parabola(delta, tangent_share), delta, loss, budget)
            else:
                bound = self._sparse_maximum(delta, tangent_share, loss, budget, work)
            best = min(best, bound)
            if best <= budget:
                break
        return best

    def _is_sparse(self) -> bool:
        return (
            sp.issparse(self.hessian) and self.point.set.size == self.point.set.n and not self.point.set.cones
        )

    def _squares(
        self, delta: float, tangent_share: float
    ) -> tuple[float, Array, Array, Matrix, Array, Matrix | None]:
        """ΔT ≤ constant + linear·d − ½ dᵀ(H + bend)d − Σ diagonal d² − ‖targets − factor @ d‖²."""
        point, left, n = self.point, self.left, self.point.set.n
        convex_set, v = point.set, left.vector
        size = float(abs(self.hessian).sum(axis=1).max())
        cap = max(1e6 * size, 1e-4 / EPS * 1e-3)  # more weight than this would drown the rest in rounding

        room = np.where(v > 0, point.z - convex_set.lower, convex_set.upper - point.z)
        pressed = (room <= 1e-2 * delta) & (v != 0)
        pressed[n:] &= np.abs(v[n:]) > left.error[n:].max(initial=0.0) * 32
        room, push = np.where(pressed, room, 0.0), np.abs(v) * pressed
        rest = Residual(v * ~pressed, left.error, left.gap, 0.0)
        movable = (convex_set.lower < convex_set.upper)[:n]
        stray = delta * norm(left.error[:n] * movable) + auxiliary_gain(point, rest, proved=True)
        constant = left.gap + float(push @ room) + stray
        linear = -rest.vector * (np.arange(len(v)) < n)
        # Wherever ΔT ≥ 0, the slacks times their multipliers add up to at most this.
        total = constant + delta * norm(linear) + 0.5 * delta * delta * (size + self.extra_loss) + 1e-300

        reach = np.minimum(room + delta, convex_set.upper - convex_set.lower)
        reach[n:] = total / np.maximum(push[n:], 1e-300)
        diagonal = np.minimum(push / np.maximum(reach, 1e-300), cap)
        constant -= float(diagonal @ room**2)
        linear = linear - 2 * diagonal * room * np.sign(v)

        y, bend = self.duals.rows.copy(), None
        if point.count > point.linear:
            known = np.concatenate([np.full(b.count, isinstance(b, Quadratics)) for b in convex_set.curved])
            own = y[point.linear :] * (1 - tangent_share) * known
            y[point.linear :] -= own
            bend = convex_set.curved_hessian(point.z, own) if own.any() else None
        used = ((y != 0) & (point.below != point.above)).nonzero()[0]
        y = y[used]
        slacks = np.maximum(np.where(y > 0, point.above[used], -point.below[used]), 0.0)
        normals, weights = scale_rows(point.matrix[used], np.sign(y)), np.abs(y)
        for cone, dual in zip(convex_set.cones, self.duals.cones, strict=True):
            if not _has_own_square(cone, n):  # the scalar slack ⟨Y, S⟩ of each piece
                sums = sp.csr_array((dual, np.arange(len(dual)), np.arange(0, len(dual) + 1, cone.size)))
                normals = stack([normals, dense(-sums @ cone.matrix)])
                slacks = np.concatenate([slacks, np.maximum(sums @ cone.slack(point.z), 0.0)])
                weights = np.concatenate([weights, np.ones(cone.count)])
        lengths = np.maximum(row_norms(normals), 1e-150)
        reach = slacks + delta * lengths
        if n < len(v):
            reach = np.where(row_norms(normals[:, n:]) > 0, total / weights, reach)
        roots = np.sqrt(np.minimum(weights / reach, cap / lengths**2))
        return constant, linear, diagonal, scale_rows(normals, roots), slacks * roots, bend

    extra_loss: float = 0.0
    """The most that higher terms may take from the curvature, where auxiliary slacks must allow for it."""

    def parabola(self, delta: float, tangent_share: float) -> Parabola:
        """A quadratic that lies above ΔT₂ on the feasible part of the δ-ball."""
        point, n, hull = self.point, self.point.set.n, self.hull()
        constant, linear, diagonal, factor, targets, bend = self._squares(delta, tangent_share)
        basis, factor = hull.basis, dense(factor)
        matrix = dense(self.hessian) if bend is None else dense(self.hessian) + dense(bend)[:n, :n]
        sizes = np.abs(matrix) if bend is None else np.abs(dense(self.hessian)) + np.abs(matrix)
        for cone, dual in zip(point.set.cones, self.duals.cones, strict=True):
            if _has_own_square(cone, n):
                value, slope, curvature = _cone_square(cone, point.z, dual, delta, n)
                constant, matrix, sizes = constant - value, matrix + curvature, sizes + np.abs(curvature)
                linear[:n] -= slope
        if n < point.set.size:
            factor, targets, constant = _free_auxiliaries(hull, factor, targets, constant, linear, diagonal)
        user, factor = basis[:n], factor @ basis
        matrix = user.T @ (matrix @ user + 2 * diagonal[:n, None] * user) + 2 * factor.T @ factor
        spread = np.abs(user)
        sizes = (spread * (sizes @ spread)).sum(axis=0) + np.abs(matrix.diagonal())
        return Parabola(
            constant - float(targets @ targets),
            linear[:n] @ user + 2 * targets @ factor,
            matrix,
            sizes,
            basis,
        )

    def _sparse_maximum(
        self, delta: float, tangent_share: float, loss: float, budget: float, work: float
    ) -> float:
        """Rows border the matrix, so that it stays sparse; the pivots' signs then prove concavity."""
        if not self._is_sparse() and not (
            sp.issparse(self.hessian) and self.point.set.size == self.point.set.n
        ):
            return np.inf
        convex_set = self.point.set
        constant, linear, diagonal, factor, targets, bend = self._squares(delta, tangent_share)
        shift = budget / delta**2
        free = (convex_set.lower < convex_set.upper).nonzero()[0]
        matrix = sp.csr_array(self.hessian if bend is None else self.hessian + bend)
        matrix = (matrix + sp.diags_array(2 * diagonal + shift - loss))[free][:, free]
        linear = (linear + 2 * factor.T @ targets)[free]
        constant += 0.5 * shift * delta**2 - float(targets @ targets)
        margin = float((2 * matrix.diagonal() - (1 + 8 * EPS) * abs(matrix).sum(axis=1)).min(initial=np.inf))
        if margin > 0 and (bound := constant + 0.5 * float(linear @ linear) / margin) <= budget:
            return bound  # Gershgorin's discs suffice
        if _factorisation_work(matrix) > work:
            raise BudgetSpent
        weight = 1e2 * max(float(abs(self.hessian).sum(axis=1).max()), shift) ** 0.5
        equalities = sp.csr_array(convex_set.rows)[
            (convex_set.row_lower == convex_set.row_upper).nonzero()[0]
        ]
        border = sp.vstack([2**0.5 * sp.csr_array(factor), weight * equalities], format="csr")[:, free]
        count = border.shape[0]
        try:
            factors = symmetric_factors(sp.block_array([[matrix, border.T], [border, -sp.eye_array(count)]]))
        except np.linalg.LinAlgError:
            return np.inf
        upper = factors.U
        if (factors.perm_r != factors.perm_c).any() or np.count_nonzero(upper.diagonal() <= 0) != count:
            return np.inf
        backward = 16 * EPS * (abs(factors.L) @ (abs(upper) @ np.ones(upper.shape[0])))[factors.perm_r]
        if backward[len(free) :].max(initial=0.0) > 1e-3:
            return np.inf
        solution = factors.solve(np.concatenate([linear, np.zeros(count)]))[: len(free)]
        rounding = 0.5 * delta**2 * float(backward[: len(free)].max(initial=0.0))
        return constant + 0.51 * abs(float(linear @ solution)) + rounding


class BudgetSpent(Exception):
    """The proof would cost more than the solve warrants."""


def _dense_maximum(parabola: Parabola, delta: float, loss: float, budget: float) -> float:
    """constant + ½ μδ² + ½ linearᵀ(matrix + μI)⁻¹linear, with the diagonal lowered by Cholesky's own error."""
    size, best = len(parabola.linear), np.inf
    if not size:
        return max(parabola.constant, 0.0)
    rounding = 2 * (size + 4) * EPS * parabola.sizes
    for share in (1e-6, 0.5, 0.95):
        shift = 2 * share * budget / delta**2
        matrix = parabola.matrix.copy()
        matrix.flat[:: size + 1] += shift - loss - rounding
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not failed:
            half = lapack.dtrtrs(factor, parabola.linear, lower=True)[0]
            best = min(best, max(parabola.constant + share * budget + 0.5000001 * float(half @ half), 0.0))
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
    hidden = (
        hull.null_space @ null_space(hull.null_space[:n], rcond=1e-9) if hull.null_space.shape[1] else None
    )
    if hidden is not None and hidden.shape[1] and len(factor):
        cancelled = orth(factor @ hidden, rcond=1e-13)
        factor, targets = (
            factor - cancelled @ (cancelled.T @ factor),
            targets - cancelled @ (cancelled.T @ targets),
        )
    return factor, targets, constant


def _has_own_square(cone: Cones, n: int) -> bool:
    symmetric = cone.kind in (ConeKind.SECOND_ORDER, ConeKind.SEMIDEFINITE)
    return (
        symmetric and isinstance(cone.matrix, np.ndarray | sp.sparray) and not abs(cone.matrix[:, n:]).sum()
    )


def _cone_square(cone: Cones, z: Array, dual: Array, delta: float, n: int) -> tuple[float, Array, Array]:
    """Value, slope and Hessian of ⟨Y, S(d) M⁻¹ S(d)⟩, which is at most ⟨Y, S(d)⟩ when 0 ⪯ S(d) ⪯ M.

    For a second-order cone the product is that of its Jordan algebra.
    """
    value, slope, curvature = 0.0, np.zeros(n), np.zeros((n, n))
    slacks = cone.slack(z)
    for start in range(0, len(dual), cone.size):
        piece = slice(start, start + cone.size)
        matrix, slack, y = dense(cone.matrix[piece])[:, :n], slacks[piece], dual[piece]
        columns = np.column_stack([slack, matrix])
        if cone.kind is ConeKind.SEMIDEFINITE:
            parts = unpack(columns.T)
            reach = delta * float(np.linalg.norm(matrix, 2)) + 1e-9 * norm(slack) + 1e-100
            inverse = np.linalg.inv(parts[0] + reach * np.eye(parts.shape[1]))
            form = (unpack(y) @ parts).reshape(n + 1, -1) @ (parts @ inverse).reshape(n + 1, -1).T
            form = 0.5 * (form + form.T)
        else:
            signs = np.append(1.0, -np.ones(cone.size - 1))
            top = slack.copy()
            top[0] += (
                delta * (norm(matrix[0]) + float(np.linalg.norm(matrix[1:], 2))) + 1e-9 * norm(slack) + 1e-100
            )
            inverse = signs * top / float(top @ (signs * top))
            form = np.outer(inverse @ columns, y @ columns)
            form = form + form.T - float(y @ (signs * inverse)) * columns.T @ (signs[:, None] * columns)
        form *= 1 - 1e-6
        value, slope, curvature = value + form[0, 0], slope + 2 * form[0, 1:], curvature + 2 * form[1:, 1:]
    return value, slope, curvature


def _factorisation_work(matrix: Matrix) -> float:
    """The operations of a banded factorisation, with full rows last: more than a sparse one needs."""
    counts = np.diff(matrix.indptr)
    thin = (counts <= 10 * len(counts) ** 0.5).nonzero()[0]
    part = matrix[thin][:, thin] if len(thin) < len(counts) else matrix
    place = np.argsort(reverse_cuthill_mckee(part, symmetric_mode=True)) if len(thin) else thin
    starts = np.minimum(part.indptr[:-1], part.nnz - 1)
    widths = (
        np.maximum(place - np.minimum.reduceat(place[part.indices], starts), 0.0) if part.nnz else 0.0 * thin
    )
    full = len(counts) - len(thin)
    return float(((widths + full) ** 2).sum() + full**3)


def spread_duals(point: Point, left: Residual, duals: Duals, size: float) -> Duals | None:
    """Where multipliers are not unique, ones that press on as many constraints as they can, up to ``size``."""
    normals, indices, signs = active_normals(point)
    width, count = point.set.size, len(signs)
    present = np.maximum(np.concatenate([-left.vector, duals.rows])[indices] * signs, 0.0) / size
    identity = sp.eye_array(count)
    answer = linprog(
        np.concatenate([np.zeros(count), -np.ones(count)]),
        A_ub=sp.hstack([-identity, identity]),
        b_ub=present,
        A_eq=np.hstack([normals, np.zeros((width, count))]),
        b_eq=np.zeros(width),
        bounds=[(-least, 1e6) for least in present] + [(0, 1)] * count,
    )
    if answer.status != 0:
        return None
    change = np.bincount(indices, np.maximum(answer.x[:count], -present) * signs * size, width + point.count)
    rows = duals.rows + change[width:]
    return Duals(np.where(np.isinf(np.where(rows > 0, point.above, point.below)), 0.0, rows), duals.cones)
