"""The optimality conditions on one face, linearised: its constraints, their curvature, and the KKT system."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import minres

from iarqp_con.arrays import (
    EPS,
    Array,
    Matrix,
    dense,
    is_explicit,
    largest,
    norm,
    row_norms,
    scale_columns,
    scale_rows,
    stack,
)
from iarqp_con.operators import SymmetricOperator, add, congruence, in_units
from iarqp_con.subproblems.backends.factors import cholesky, lu_solver, solve_cholesky
from iarqp_con.subproblems.geometry.faces import DAMPING, SparseFace
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.tolerances import TINY

Solver = Callable[[Array, Array], tuple[Array, Array]]
PENALTY, PROXIMAL = 1e7, 1e-8  # relative to the Hessian: they leave dependent rows and flat directions be
HELD = 1e-13  # a row with less than this share of its length on the free variables cannot be moved
PRODUCT_ACCURACY = 1e-12  # the residual at which a solve by products stops, relative to its right-hand side


def pressed_cones(point: Point, gradient: Array, duals: Duals, extents: Array) -> list[Array]:
    """For each piece, the directions in which its dual, against the gradient, outweighs its slack."""
    rate, counts = 1 / max(norm(gradient * extents), TINY), []
    for cone, dual in zip(point.set.cones, duals.cones, strict=True):
        weighted = dual.reshape(-1, cone.size) * (rate * cone.largest_rows(extents) ** 2)[:, None]
        counts.append(cone.shape.vanishing(cone.slack(point.z).reshape(-1, cone.size), weighted))
    return counts


class ActiveSet:
    """Constraints held as equalities: a move d has d[~free] = 0 and normals @ d = 0.

    The ``rows`` come first, then each piece of a cone that ``counts`` holds. A cone's face is taken at its
    entry of ``slacks``, which are the point's own by default.
    """

    def __init__(
        self,
        point: Point,
        duals: Duals,
        free: Array,
        rows: Array,
        counts: Sequence[Array] = (),
        slacks: Sequence[Array] = (),
    ) -> None:
        self.point, self.duals, self.free, self.rows = point, duals, free, rows
        self.pieces: list[tuple[int, slice, Array, Array]] = []
        """Of each piece: its block and entries, its face's normals, and R whose RᵀR is its curvature."""
        normals, roots = [], []
        for block, (cone, held) in enumerate(zip(point.set.cones, counts, strict=True)):
            slack, dual = slacks[block] if slacks else cone.slack(point.z), duals.cones[block]
            for index in held.nonzero()[0].tolist():
                piece = slice(index * cone.size, (index + 1) * cone.size)
                across, root = cone.shape.local_face(index, slack[piece], dual[piece], held[index])
                matrix = cone.matrix[piece]
                normals.append(normal := -across @ matrix)
                if len(across) > 1:  # in a Hermitian matrix's real form, some cancel but for rounding
                    normal[row_norms(normal) <= HELD * row_norms(abs(across) @ abs(matrix))] = 0.0
                roots.append(root @ matrix)
                self.pieces.append((block, piece, across, root))
        self.normals = stack([point.matrix[rows], np.concatenate(normals)]) if normals else point.matrix[rows]
        self._root = np.concatenate(roots) if roots else None

    @classmethod
    def at(cls, point: Point, gradient: Array, duals: Duals) -> "ActiveSet":
        """Those that hold a solution. The gradient is over the user's variables."""
        slope = np.append(gradient, point.set.auxiliary_cost)
        counts = pressed_cones(point, slope, duals, point.extents(point.scale)) if point.set.cones else []
        return cls(point, duals, *point.active(), counts)

    @property
    def multipliers(self) -> Array:
        """One for each normal."""
        cones = (across @ self.duals.cones[block][piece] for block, piece, across, _ in self.pieces)
        return np.concatenate([self.duals.rows[self.rows], *cones])

    def as_duals(self, multipliers: Array) -> Duals:
        duals, start = self.point.no_duals(), len(self.rows)
        duals.rows[self.rows] = multipliers[:start]
        for block, piece, across, _ in self.pieces:
            duals.cones[block][piece] = multipliers[start : start + len(across)] @ across
            start += len(across)
        return duals

    def shifted(self, limits: Array, offsets: Sequence[Array] = ()) -> tuple[Array, Array]:
        """The ``force`` and ``change`` of a solve, when every row's limits and cone's offset move so much."""
        force, changes = np.zeros(self.free.shape + limits.shape[1:]), [limits[self.rows]]
        for block, piece, across, root in self.pieces:
            force -= self.point.set.cones[block].matrix[piece].T @ (root.T @ (root @ offsets[block][piece]))
            changes.append(across @ offsets[block][piece])
        return force, np.concatenate(changes)

    def lagrangian(self, hessian: Matrix) -> Matrix:
        """The Hessian over all the variables, with the curvature of the curved rows and the cones' faces."""
        n, size, point = hessian.shape[0], self.free.size, self.point
        if n < size and isinstance(hessian, np.ndarray):
            hessian = np.pad(hessian, (0, size - n))
        elif n < size:
            hessian = congruence(hessian, sp.eye_array(n, size, format="csr"))
        rows = point.curvature(Duals(np.maximum(self.duals.rows, 0.0))) if point.set.curved else None
        if rows is not None:
            hessian = add(hessian, rows)
        return hessian if self._root is None else add(hessian, self._root.T @ self._root)

    def reduced_curvature(self, basis: Array) -> Array:
        """That curvature alone, in a basis. A tip's is so large that it is reduced before it is squared."""
        root = basis[:0] if self._root is None else self._root @ basis
        rows = self.point.curvature(self.duals)
        return root.T @ root if rows is None else root.T @ root + basis.T @ (rows @ basis)

    def system(self, hessian: Matrix, units: Array) -> "KKT":
        """The exact one. ``units`` are natural lengths of all the variables."""
        return KKT(self.lagrangian(hessian), self.normals, self.free, units, self.point.set.n)


class KKT:
    """hessian @ d + normalsᵀ y = force on the free variables, and normals @ d = change.

    It is factorised once, as the Hessian is stored, and the normals may depend on each other. LinAlgError
    says that it is singular. Only the first ``n`` variables need be determined.

    Given the ``slope`` of the objective in these units, a solve is one step of the proximal method of
    multipliers, for a face that is only a guess. LinAlgError then says that the Hessian is not convex there.
    """

    def __init__(
        self, hessian: Matrix, normals: Matrix, free: Array, units: Array, n: int, slope: float = 0.0
    ) -> None:
        self._hessian, self._normals, self._free = hessian, normals, free.nonzero()[0]
        self._units, self._weights = units[free], np.empty(0)
        block, rows = _restricted(in_units(hessian, units), self._free), scale_columns(normals, units)
        if normals.shape[0]:
            whole, lengths = row_norms(rows), row_norms(rows := rows[:, self._free])
            self._weights = (lengths > HELD * whole) / np.maximum(whole if slope else lengths, TINY)
            rows = scale_rows(rows, self._weights)
        else:
            rows = rows[:, self._free]
        entries = largest(block.data if sp.issparse(block) else block) if is_explicit(block) else 0.0
        self.unit = max(entries, slope) or 1.0
        """The size of the Hessian in these units."""
        ridge = EPS * (self._free >= n)
        if not self._free.size:
            self._solve: Solver = lambda force, change: (force, 0.0 * change)
        elif slope:
            self._solve = _by_penalty(block / self.unit, rows)
        elif is_explicit(block):
            self._solve = _by_factors(block / self.unit, rows, ridge)
        else:
            self._solve = _by_products(block, rows)

    def error(self, force: Array, change: Array) -> float:
        """The size of a right-hand side, as a move in these units."""
        return max(norm(force[self._free] * self._units) / self.unit, norm(change * self._weights))

    def solve(
        self, force: Array, change: Array | None = None, moves: Array | None = None
    ) -> tuple[Array, Array]:
        """d and y, for one right-hand side or for one in each column.

        ``moves`` is d on the variables that are not free, and zero on the others.
        """
        d = np.zeros(force.shape) if moves is None else moves.copy()
        change = np.zeros(self._weights.shape + force.shape[1:]) if change is None else change
        if moves is not None:
            force, change = force - self._hessian @ moves, change - self._normals @ moves
        move, y = self._solve(
            (force[self._free].T * (self._units / self.unit)).T, (change.T * self._weights).T
        )
        d[self._free] = (move.T * self._units).T
        return d, (y.T * (self._weights * self.unit)).T


def _restricted(matrix: Matrix, kept: Array) -> Matrix:
    if kept.size == matrix.shape[0]:
        return matrix
    if is_explicit(matrix):
        return matrix[kept][:, kept]
    return congruence(matrix, sp.eye_array(matrix.shape[0], format="csr")[:, kept])


def _by_factors(hessian: Matrix, rows: Matrix, ridge: Array) -> Solver:
    """The bordered matrix is damped against dependent rows, and a second solve takes that back."""
    size, count = hessian.shape[0], rows.shape[0]
    diagonal = np.concatenate([ridge, [-DAMPING] * count])
    if isinstance(hessian, np.ndarray):
        matrix = np.diag(diagonal)
        matrix[:size, :size] += hessian
        matrix[size:, :size] = dense(rows)
        matrix[:size, size:] = matrix[size:, :size].T
    else:
        rows = sp.csr_array(rows)
        matrix = sp.block_array([[hessian, rows.T], [rows, None]]) + sp.diags_array(diagonal)
    inverse = lu_solver(matrix)

    def solve(force: Array, change: Array) -> tuple[Array, Array]:
        found = inverse(np.concatenate([force, change]))
        if count:
            found = inverse(np.concatenate([force, change - DAMPING * found[size:]]))
        return found[:size], found[size:]

    return solve


def _by_penalty(hessian: Array, rows: Array) -> Solver:
    factor = cholesky(hessian + PENALTY * rows.T @ rows, PROXIMAL)
    if factor is None:
        raise np.linalg.LinAlgError("the Hessian is not convex on the face")

    def solve(force: Array, change: Array) -> tuple[Array, Array]:
        d = solve_cholesky(factor, force + PENALTY * rows.T @ change)
        # The penalty has magnified the rounding, and one more solve removes that.
        y = PENALTY * (rows @ d - change)
        extra = solve_cholesky(factor, force - hessian @ d - rows.T @ y - PROXIMAL * d)
        return d + extra, y + PENALTY * rows @ extra

    return solve


def _by_products(hessian: Matrix, rows: Matrix) -> Solver:
    face = SparseFace(rows, np.ones(hessian.shape[0], bool), np.arange(rows.shape[0]))
    reduced = SymmetricOperator(hessian.shape[0], lambda d: face.tangent(hessian @ face.tangent(d)))

    def solve(force: Array, change: Array) -> tuple[Array, Array]:
        if force.ndim > 1:
            moves, multipliers = zip(*map(solve, force.T, change.T), strict=True)
            return np.transpose(moves), np.transpose(multipliers)
        d = face.correction(change)
        d = d + face.tangent(minres(reduced, face.tangent(force - hessian @ d), rtol=PRODUCT_ACCURACY)[0])
        return d, face.multipliers(hessian @ d - force)

    return solve
