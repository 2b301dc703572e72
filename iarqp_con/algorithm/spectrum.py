"""The model near a point whose Hessian has a weak curvature, in lengths that make its diagonal even.

Curvatures are relative to f's level. Those that rounding hides are raised to it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from iarqp_con.algorithm.constants import FIRM, UNRESOLVED, VALLEY_SIZE, WEAK
from iarqp_con.algorithm.iterate import LEARNT, Iterate
from iarqp_con.arrays import Array, dense, largest, row_norms
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.geometry.kkt import ActiveSet, pressed_cones
from iarqp_con.subproblems.geometry.point import EMPTY, Point
from iarqp_con.tolerances import TINY


def is_learnt(iterate: Iterate) -> bool:
    return iterate.derivatives.kind in LEARNT and not iterate.run.oracle.is_sum_of_squares


def firm_face(iterate: Iterate, lengths: Array, size: float) -> tuple[Array, Array]:
    """The free variables and the rows of the constraints that hold firmly. The others may hide a way down."""
    point, here, least = iterate.point, iterate.here, FIRM * size
    (bounds, rows), lengths = point.sides(), np.append(lengths, np.ones(point.set.size - len(lengths)))
    is_free = (bounds != 2) & ~(-bounds * here.left.vector * lengths > least)
    if not point.count:
        return is_free, np.empty(0, int)
    is_firm = (
        (rows == 2)
        | iterate.run.feasibility.tight
        | (abs(here.duals.rows) * (point.magnitudes @ lengths) > least)
    )
    return is_free, np.flatnonzero(_is_near(point, lengths) & is_firm)


def _is_near(point: Point, lengths: Array) -> Array:
    """The rows that are active, but for the slack that an interior method leaves."""
    slack = np.minimum(point.above, -point.below)
    return (point.sides()[1] != 0) | (slack < FIRM**2 * (point.magnitudes @ lengths))


@dataclass
class Spectrum:
    iterate: Iterate
    hessian: Array
    level: float
    units: Array
    face: ActiveSet
    """Of the constraints that hold firmly."""
    pressed: list[Array]

    @classmethod
    def of(cls, iterate: Iterate, scale: Scale, is_doubted: bool) -> "Spectrum | None":
        """None if the Hessian has no weak curvature, unless it is doubted; or if it is too large."""
        hessian, point, level = iterate.derivatives.hessian, iterate.point, scale.level(iterate.total)
        if type(hessian) is not np.ndarray or point.z.size > VALLEY_SIZE or not level:
            return None
        diagonal, duals, n = abs(hessian.diagonal()), iterate.here.duals, len(hessian)
        lengths = np.where(diagonal > 0, np.sqrt(level / diagonal), scale.lengths)
        lengths = np.minimum(lengths, scale.lengths) if is_learnt(iterate) else lengths
        even = hessian * lengths * (lengths / level)[:, None]
        if (not is_doubted and cholesky(even, -WEAK) is not None) or not np.isfinite(even).all():
            return None
        units = np.append(lengths, point.sizes[n:]) if point.z.size > n else lengths
        pressed = pressed_cones(point, iterate.taylor.slope, duals, units) if point.set.cones else []
        face = ActiveSet(point, duals, *firm_face(iterate, lengths, level), pressed)
        return cls(iterate, hessian, level, units, face, pressed)

    def on_face(self) -> tuple[Array, Array]:
        """The curvatures on the firm face, in falling order, and a row for each one's move."""
        return self._along(_moves_on(self.face, self.units, len(self.hessian)))

    def newton_step(self) -> Array | None:
        """Within the tangents of the constraints that are near, if some are inequalities.

        An engine works in scaled variables, where it cannot tell which to release along a valley. Here the
        multipliers are those of least residual in the norm of the inverse Hessian.
        """
        point, size, tight = self.face.point, len(self.units), self.iterate.run.feasibility.tight
        bounds, rows = point.sides()[0], _is_near(point, self.units).nonzero()[0]
        face = ActiveSet(point, self.face.duals, bounds == 0, rows, self.pressed)
        sides = np.where(tight, 2, np.where(point.above < -point.below, 1, -1))[rows]
        sides = np.concatenate([bounds[bounds != 0], sides, np.sign(face.multipliers[len(rows) :])])
        curvatures, moves = self._along(np.diag(self.units)) if (abs(sides) == 1).any() else (EMPTY, EMPTY)
        if not len(curvatures):
            return None
        moves = moves / curvatures[:, None] ** 0.5
        normals = np.vstack([np.eye(size)[bounds != 0], dense(face.normals)]) @ moves.T
        normals /= np.maximum(row_norms(normals), TINY)[:, None]
        normals = np.vstack([normals[sides >= 0], -normals[sides != 1]])
        slopes = moves @ self.iterate.taylor.slope / self.level
        try:
            left = slopes + nnls(normals.T, -slopes)[0] @ normals
        except (RuntimeError, ValueError):  # it has cycled, or the slopes overflow
            return None
        return -left @ moves if abs(slopes @ left) < 2 * left @ left else None  # equal, but for rounding

    def _along(self, basis: Array) -> tuple[Array, Array]:
        root, n = self.iterate.derivatives.root, len(self.hessian)
        is_squared = root is None or not self.face.point.set.is_polyhedron or basis.shape[1] > n
        if root is None or is_squared:
            reduced = (
                basis[:n].T @ self.hessian @ basis[:n] + self.face.reduced_curvature(basis)
            ) / self.level
        else:
            reduced = root @ basis[:n] / self.level**0.5
        if not (reduced.size and np.isfinite(reduced).all()):
            return EMPTY, EMPTY
        if is_squared:
            values, axes = np.linalg.eigh(reduced)
            return np.maximum(values, UNRESOLVED * max(1.0, largest(values)))[::-1], (basis @ axes).T[::-1]
        _, sizes, turned = np.linalg.svd(reduced, full_matrices=False)
        return np.maximum(sizes, UNRESOLVED) ** 2, turned @ basis.T


def _moves_on(face: ActiveSet, units: Array, n: int) -> Array:
    """Columns that span the face's moves of the user's variables, and are orthonormal in their units."""
    basis = np.eye(len(units))[:, face.free]
    if face.normals.shape[0] and basis.size:
        normals = dense(face.normals) * units @ basis
        basis = basis @ null_space(normals / np.maximum(row_norms(normals), TINY)[:, None])
    if n < len(units) and basis.size:
        _, sizes, turned = np.linalg.svd(basis[:n], full_matrices=False)
        basis = basis @ (turned[sizes > WEAK**2].T / sizes[sizes > WEAK**2])
    return basis * units[:, None]
