"""The inverse of the Lagrangian's Hessian on the active face, in the forms that SciPy's methods give it."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from iarqp_con.algorithm.run import Run
from iarqp_con.arrays import Array, ExtendedArray, Matrix, dense, is_explicit
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import with_users_errors
from iarqp_con.objectives.estimated import LEARNT
from iarqp_con.objectives.least_squares.error_bars import DENSE_SIZE
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.operators import SymmetricOperator
from iarqp_con.subproblems.geometry.kkt import KKT, ActiveSet
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals

EAGER_SIZE = 100
"""Up to this many variables the inverse costs less than an iteration, and every result holds it."""


@dataclass(slots=True)
class FaceHessian:
    """The objective's second derivatives at a point, and the constraints that hold the point there."""

    point: Point
    derivatives: Derivatives
    duals: Duals
    units: Array | None = None
    """Natural lengths of the user's variables. A system that mixes unlike units would lose the small ones."""

    def system(self, hessian: Matrix) -> KKT:
        units = np.ones(self.point.z.size)
        if self.units is not None:
            units[: self.units.size] = self.units
        return ActiveSet.at(self.point, self.derivatives.gradient, self.duals).system(hessian, units)

    def inverse(self) -> Array:
        """Over the user's variables; NaN if the Hessian is singular on the face."""
        n = self.point.set.n
        try:
            inverse = self.system(dense(self.derivatives.hessian)).solve(np.eye(self.point.z.size, n))[0][:n]
        except np.linalg.LinAlgError:
            return np.full((n, n), np.nan)
        return (inverse + inverse.T) / 2


class InverseHessian(ExtendedArray):
    """An array, as BFGS gives, with the methods of the operator that L-BFGS-B gives."""

    def todense(self) -> Array:
        return np.array(self)

    def matvec(self, vector: Any) -> Array:
        return np.asarray(self) @ vector

    __call__ = matmat = rmatvec = rmatmat = matvec


class InverseOperator(LinearOperator):
    """It does its work when it is used, and may then call ``hessp``. No pickle holds it.

    With an ``oracle``, the Hessian is then measured by differences of its gradient. Above ``DENSE_SIZE``
    variables a product is found by iteration, and no matrix is formed.
    """

    def __init__(
        self, curvature: FaceHessian, embedding: Matrix | None, sign: float, oracle: Oracle | None = None
    ) -> None:
        n = curvature.point.set.n
        self._embedding = sp.eye_array(n, format="csr") if embedding is None else embedding
        super().__init__(self._embedding.dtype, (self._embedding.shape[0],) * 2)
        self._curvature, self._sign, self._oracle = curvature, sign, oracle

    @cached_property
    def _matrix(self) -> Array:
        with np.errstate(all="ignore"):
            curvature = self._curvature if self._oracle is None else _measured(self._curvature, self._oracle)
            return _to_user(curvature.inverse(), self._embedding, self._sign)

    @cached_property
    def _system(self) -> KKT:
        hessian: Matrix = self._curvature.derivatives.hessian
        return self._curvature.system(SymmetricOperator(hessian.shape[0], lambda vector: hessian @ vector))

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
            return self._sign * (self._embedding @ self._system.solve(pulled)[0])

    def _adjoint(self) -> "InverseOperator":
        return self

    def __deepcopy__(self, memo: Any) -> "InverseOperator":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def inverse_hessian(curvature: FaceHessian, embedding: Matrix | None, sign: float, run: Run) -> Any:
    """Over the user's point, flat and in C order, and in the model's own sense. It calls nothing.

    A large quasi-Newton matrix knows only the last few steps, so it is measured anew, or else withheld.
    """
    convex_set, derivatives = curvature.point.set, curvature.derivatives
    if convex_set.size <= EAGER_SIZE and is_explicit(derivatives.hessian):
        return _to_user(curvature.inverse(), embedding, sign).view(InverseHessian)
    if derivatives.kind not in LEARNT:
        return InverseOperator(curvature, embedding, sign)
    is_cheap = convex_set.n <= (DENSE_SIZE if run.oracle.order else EAGER_SIZE)
    if not is_cheap or run.oracle.is_random or run.options.executor is not None:
        return None
    return InverseOperator(curvature, embedding, sign, run.oracle)


@with_users_errors
def _measured(curvature: FaceHessian, oracle: Oracle) -> FaceHessian:
    """The run is over, so its limits are lifted."""
    oracle.counts.maxfev = oracle.counts.deadline = inf
    working, n = replace(curvature.derivatives, hessian=None), curvature.point.set.n
    found = oracle.conclusive(curvature.point.z, working, 2, ())
    return replace(curvature, derivatives=found or replace(working, hessian=np.full((n, n), np.nan)))


def _to_user(inverse: Array, embedding: Matrix | None, sign: float) -> Array:
    return sign * (inverse if embedding is None else embedding @ inverse @ embedding.conj().T)
