"""The inverse of the Lagrangian's Hessian on the active face, in the forms that SciPy's methods give it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.linalg import LinearOperator, minres

from iarqp_con.arrays import EPS, Array, Matrix, dense, is_explicit
from iarqp_con.derivatives import Derivatives
from iarqp_con.operators import SymmetricOperator
from iarqp_con.subproblems.geometry.crossover import active_face
from iarqp_con.subproblems.geometry.faces import DenseFace, SparseFace
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.tolerances import TINY

EAGER_SIZE = 100
"""Up to this many variables the inverse costs less than an iteration, and every result holds it."""
DENSE_SIZE = 2000
"""Above this many, a product with the inverse is found by iteration, and no matrix is formed."""
PRODUCT_ACCURACY = 1e-12
"""The residual at which that iteration stops, relative to the vector."""


@dataclass(frozen=True)
class Curvature:
    """The objective's second derivatives at a point, and the constraints that hold the point there."""

    point: Point
    derivatives: Derivatives
    duals: Duals
    units: Array | None = None
    """Natural lengths of the user's variables. A basis that mixes unlike units would lose the small ones."""

    @cached_property
    def _lengths(self) -> Array:
        units = np.empty(0) if self.units is None else self.units
        return np.append(units, np.ones(self.point.set.size - len(units)))

    @cached_property
    def _face(self) -> tuple[Matrix, Array, Array]:
        """The rows in natural lengths, the variables that are free, and the rows that are active."""
        (bounds, active), rows = self.point.sides(), self.point.matrix * self._lengths
        return sp.csr_array(rows) if sp.issparse(rows) else rows, bounds == 0, np.flatnonzero(active)

    @cached_property
    def _sparse_face(self) -> SparseFace:
        return SparseFace(*self._face)

    def inverse(self) -> Array:
        """Over the user's variables; NaN if the Hessian is singular on the face."""
        n, size, lengths = self.point.set.n, self.point.set.size, self._lengths
        basis, matrix = DenseFace(*self._face, n).null_space, np.zeros((size, size))
        matrix[:n, :n] = dense(self.derivatives.hessian)
        if (bend := self.point.curvature(self.duals)) is not None:
            matrix += dense(bend)
        if self.point.set.cones:
            normals, roots = self.cone_faces()
            basis, matrix = (
                basis @ null_space(_unit_rows(normals * lengths) @ basis),
                matrix + roots.T @ roots,
            )
        matrix *= lengths * lengths[:, None]
        if size > n:  # an auxiliary variable that nothing holds must not make the matrix singular
            matrix[range(n, size), range(n, size)] += EPS * np.abs(matrix).max()
        moves = basis[:n] * lengths[:n, None]
        try:
            inverse = moves @ np.linalg.solve(basis.T @ matrix @ basis, moves.T)
        except np.linalg.LinAlgError:
            return np.full((n, n), np.nan)
        return (inverse + inverse.T) / 2

    def solve(self, vector: Array) -> Array:
        """The inverse's product with a vector, for a set without cones."""
        tangent, bend, lengths = self._sparse_face.tangent, self.point.curvature(self.duals), self._lengths

        def product(given: Array) -> Array:
            d = lengths * tangent(given)
            return tangent(lengths * (self.derivatives.hessian @ d + (0.0 if bend is None else bend @ d)))

        reduced = SymmetricOperator(len(vector), product)
        return lengths * tangent(minres(reduced, tangent(lengths * vector), rtol=PRODUCT_ACCURACY)[0])

    def cone_faces(self) -> tuple[Array, Array]:
        """The unit normals of the active cones, and R such that the cones add RᵀR to the Hessian."""
        point, cost = self.point, self.point.set.cost
        auxiliary = np.zeros(point.set.size - point.set.n) if cost is None else cost
        face = active_face(
            point, np.append(self.derivatives.gradient, auxiliary), self.duals, point.extents(point.scale)
        )
        normals, roots = [np.empty((0, point.set.size))], [np.empty((0, point.set.size))]
        for cone, dual, counts in zip(point.set.cones, self.duals.cones, face.cones, strict=True):
            slack = cone.slack(point.z)
            for index in counts.nonzero()[0].tolist():
                piece = slice(index * cone.size, (index + 1) * cone.size)
                across, root = cone.shape.local_face(index, slack[piece], dual[piece], counts[index])
                normals.append(across @ cone.matrix[piece])
                roots.append(root @ cone.matrix[piece])
        return _unit_rows(np.concatenate(normals)), np.concatenate(roots)


def _unit_rows(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), TINY)


class InverseHessian(np.ndarray):
    """An array, as BFGS gives, with the methods of the operator that L-BFGS-B gives."""

    def todense(self) -> Array:
        return np.array(self)

    def matvec(self, vector: Any) -> Array:
        return np.asarray(self) @ vector

    __call__ = matmat = rmatvec = rmatmat = matvec

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:  # type: ignore[override]
        return array[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class InverseOperator(LinearOperator):
    """It does its work when it is used, and may then call ``hessp``. No pickle holds it."""

    def __init__(self, curvature: Curvature, embedding: Matrix | None, sign: float) -> None:
        n = curvature.point.set.n
        self._embedding = sp.eye_array(n, format="csr") if embedding is None else embedding
        super().__init__(self._embedding.dtype, (self._embedding.shape[0],) * 2)
        self._curvature, self._sign = curvature, sign

    @cached_property
    def _matrix(self) -> Array:
        with np.errstate(all="ignore"):
            return _to_user(self._curvature.inverse(), self._embedding, self._sign)

    def todense(self) -> Array:
        return self._matrix.copy()

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self._matrix, dtype=dtype)

    def _matvec(self, vector: Array) -> Array:
        convex_set = self._curvature.point.set
        if convex_set.n <= DENSE_SIZE or convex_set.cones or convex_set.size > convex_set.n:
            return self._matrix @ vector
        with np.errstate(all="ignore"):
            pulled = (self._embedding.conj().T @ vector.ravel()).real
            return self._sign * (self._embedding @ self._curvature.solve(pulled))

    def _adjoint(self) -> "InverseOperator":
        return self

    def __deepcopy__(self, memo: Any) -> "InverseOperator":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def inverse_hessian(curvature: Curvature, embedding: Matrix | None, sign: float) -> Any:
    """Over the user's point, flat and in C order, and in the model's own sense. It calls nothing."""
    if curvature.point.set.size > EAGER_SIZE or not is_explicit(curvature.derivatives.hessian):
        return InverseOperator(curvature, embedding, sign)
    return _to_user(curvature.inverse(), embedding, sign).view(InverseHessian)


def _to_user(inverse: Array, embedding: Matrix | None, sign: float) -> Array:
    return sign * (inverse if embedding is None else embedding @ inverse @ embedding.conj().T)
