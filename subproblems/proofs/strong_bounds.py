"""Bounds for degenerate points, where one factorisation proves nothing. They work on the unit ball in u."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from iarqp_con.arrays import Array, dense, norm
from iarqp_con.convex_set import Quadratics
from iarqp_con.derivatives import Tensor
from iarqp_con.subproblems.proofs import sum_of_squares as sos
from iarqp_con.subproblems.proofs.enumeration import face_count, global_maximum
from iarqp_con.subproblems.proofs.second_order import Expansion
from iarqp_con.subproblems.steps.model import Model

RESOLVED = 1e-9  # the least budget that a conic solve can prove, relative to the polynomial
PARALLEL = 1e-9  # a row that changes by less along the hull, relative to its length, is constant there
WEAK, NEAR = 1e-3, 1e-2  # a side hardly presses below these shares of the curvature and of δ


@dataclass
class StrongBounds:
    """Each call returns a valid bound, infinite when the budget allows none, and displacements to try."""

    expansion: Expansion
    taylor: Model
    faces_left: int = 100_000
    relaxations_left: int = 3

    def bound(self, delta: float, loss: float, budget: float) -> tuple[float, list[Array]]:
        """``loss`` is the curvature that stands for the terms above order 2, where a method needs that."""
        point, feasibility = self.expansion.point, self.expansion.feasibility
        if point.set.size > point.set.n or not feasibility.is_medium:
            return np.inf, []
        basis = self.expansion.hull().basis * delta
        rows, limits, is_weak = self._reachable_rows(basis)
        dimension, best, hints, is_exact = basis.shape[1], np.inf, [], False
        linear, matrix = -self.taylor.slope @ basis, basis.T @ (self.expansion.hessian @ basis)
        absorbed = loss * delta**2 * np.eye(dimension)
        # Equalities hold only to rounding, and the basis is orthogonal to them only to rounding.
        rounding = self.expansion.left.gap_rounding + 2 * delta * norm(self.expansion.left.error)
        if np.isfinite(loss) and self._spend(len(rows), dimension):
            best, u = global_maximum(linear, matrix - absorbed, rows, limits)
            best, hints = best + rounding, [basis @ u]
            is_exact = not (point.set.curved or point.set.cones or loss)
        if np.isfinite(loss) and best > budget and not is_exact and self._spend(is_weak.sum(), dimension):
            parabola = self.expansion.parabola(delta, 0.5 * delta**0.5)
            scaled = parabola.matrix * delta**2 - absorbed
            value, u = global_maximum(parabola.linear * delta, scaled, rows[is_weak], limits[is_weak])
            best, hints = min(best, max(parabola.constant + value, 0.0)), [*hints, basis @ u]
        degree = 2 + len(self.taylor.higher)
        affordable = self.relaxations_left and sos.is_affordable(dimension, degree, len(rows))
        is_resolved = budget > RESOLVED * (norm(linear) + float(np.abs(matrix).max(initial=0.0)))
        if best > budget and not is_exact and affordable and is_resolved:
            self.relaxations_left -= 1
            value, points = self._relax(basis, linear, matrix, rows, limits)
            best, hints = min(best, value + rounding), [*hints, *(basis @ u for u in points)]
        return best, hints

    def _spend(self, rows: int, dimension: int) -> bool:
        cost = face_count(rows, dimension) * max(1, dimension**2 // 36) if rows <= 200 else np.inf
        if cost > 0.5 * self.faces_left:
            return False
        self.faces_left -= int(cost)
        return True

    def _reachable_rows(self, basis: Array) -> tuple[Array, Array, Array]:
        """The distinct sides that the ball reaches, as unit rows on u; and which hardly press."""
        point, left = self.expansion.point, self.expansion.left
        normals = np.concatenate([basis, dense(point.matrix @ basis)])
        whole = np.concatenate([np.ones(len(basis)), np.broadcast_to(point.lengths, point.above.shape)])
        y = np.concatenate([-left.vector, self.expansion.duals.rows]) * whole
        limits = np.hstack([point.set.upper - point.z, point.above, point.z - point.set.lower, -point.below])
        rows, y, whole = np.concatenate([normals, -normals]), np.concatenate([y, -y]), np.tile(whole, 2)
        lengths, delta = np.linalg.norm(rows, axis=1), norm(basis[:, 0]) if basis.shape[1] else 0.0
        keep = (lengths > PARALLEL * delta * whole) & (limits < lengths)
        rows, limits = rows[keep] / lengths[keep, None], np.maximum(limits[keep], 0.0) / lengths[keep]
        size = float(np.abs(dense(self.expansion.hessian)).max(initial=0.0))
        is_weak = (y[keep] <= WEAK * size) & (limits < NEAR)
        order = np.argsort(limits, kind="stable")
        first = order[np.unique(rows[order].round(13) + 0.0, axis=0, return_index=True)[1]]
        return rows[first], limits[first], is_weak[first]

    def _relax(
        self, basis: Array, linear: Array, matrix: Array, rows: Array, limits: Array
    ) -> tuple[float, list[Array]]:
        point, dimension = self.expansion.point, basis.shape[1]
        objective = sos.quadratic(0.0, linear, -matrix)
        for tensor in self.taylor.higher:
            objective |= _coefficients(tensor, basis)
        constraints = [sos.quadratic(limit, -row) for row, limit in zip(rows, limits, strict=True)]
        first = point.linear
        for block in point.set.curved:
            for i in range(block.count if isinstance(block, Quadratics) and block.count <= 20 else 0):
                slope = dense(point.matrix[[first + i]])[0] @ basis
                curvature = basis.T @ (block.hessian(point.z, np.eye(block.count)[i]) @ basis)
                size = (slack := point.above[first + i]) + norm(slope) + float(np.linalg.norm(curvature))
                constraints.append(sos.quadratic(slack / size, -slope / size, -curvature / size))
            first += block.count
        return sos.moment_bound(objective, constraints, dimension, self.expansion.feasibility.deadline)


def _coefficients(tensor: Tensor, basis: Array) -> sos.Polynomial:
    def decrement(u: Array) -> float:
        d = basis @ u
        return -float(tensor.vector(d) @ d) / factorial(tensor.order)

    return sos.fit_form(decrement, basis.shape[1], tensor.order)
