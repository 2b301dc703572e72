"""The passage between the solver's variables and the arrays that callbacks see and return."""

from math import inf, nan, prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix
from iarqp_con.derivatives import Tensor
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.outputs import all_finite, numbers, scalar, symmetrised, symmetrised_tensor
from iarqp_con.operators import SymmetricOperator, congruence
from iarqp_con.tensors import DenseTensor, EmbeddedTensor, transformed

DOUBLES = (float, np.float64)


class Frame:
    """Gives callbacks fresh arrays of the user's shape, and turns what they return into the solver's forms.

    A complex point u is handled as the real vector (Re u, Im u). Outputs are copied. One that is not finite
    raises ``EvaluationError``, and one that makes no sense raises ``ValueError`` with the callback's name.
    """

    def __init__(self, embedding: Matrix | None, shape: tuple[int, ...]) -> None:
        self.shape = tuple(shape)
        self.size = prod(shape)
        self.is_complex = embedding is not None and np.iscomplexobj(embedding)
        self.embedding = None if embedding is None else sp.csr_array(embedding)
        self.stretch = 1.0
        """A bound on the norm of the embedding."""
        if self.embedding is not None:
            if self.is_complex:
                self.embedding = sp.vstack([self.embedding.real, self.embedding.imag], format="csr")
            self._transposed = sp.csr_array(self.embedding.T)
            self.stretch = float(abs(self._transposed @ self.embedding).sum(axis=1).max(initial=0.0)) ** 0.5
        self.real_size = 2 * self.size if self.is_complex else self.size
        self.n: int = self.size if embedding is None else embedding.shape[1]
        self._is_plain = embedding is None and len(self.shape) == 1

    def flat(self, z: Array) -> Array:
        """The user's point as a new real vector."""
        return z[: self.n].copy() if self.embedding is None else self.embedding @ z[: self.n]

    def shaped(self, flat: Any) -> Any:
        """A real vector, of NumPy or JAX, as the user sees it."""
        if self.is_complex:
            flat = flat[: self.size] + 1j * flat[self.size :]
        return flat if len(self.shape) == 1 else flat.reshape(self.shape)

    def real(self, array: Array) -> Array:
        """The inverse of ``shaped``."""
        return np.concatenate([array.real.ravel(), array.imag.ravel()]) if self.is_complex else array.ravel()

    def point(self, z: Array) -> Array:
        return z[: self.n].copy() if self._is_plain else self.shaped(self.flat(z))

    def pull_vector(self, flat: Array) -> Array:
        """A gradient with respect to the user's real vector, as one with respect to x."""
        if not all_finite(flat):
            raise EvaluationError("A derivative is not finite.")
        return flat if self.embedding is None else self._transposed @ flat

    def pull_matrix(self, matrix: Matrix) -> Matrix:
        return matrix if self.embedding is None else congruence(matrix, self.embedding)

    def pull_tensor(self, tensor: Tensor) -> Tensor:
        return tensor if self.embedding is None else EmbeddedTensor(tensor, self.embedding, self.stretch)

    def value(self, output: Any, name: str = "fun") -> float:
        """NaN stands for every value that is not finite."""
        value = float(output) if type(output) in DOUBLES else scalar(output, name)
        return value if -inf < value < inf else nan

    def gradient(self, output: Any, name: str = "jac") -> Array:
        """Reads a gradient, or the product of a Hessian with a vector."""
        array = numbers(output, name, self.is_complex)
        if self._is_plain and array.shape == self.shape and array @ array < inf:
            return array
        if _squeezed(array.shape) not in (_squeezed(self.shape), _squeezed((self.size,))):
            raise ValueError(
                f"{name} returned an array of shape {array.shape}, but x has shape {self.shape}. "
                f"Return one entry for each variable, in that shape or flat."
            )
        return self.pull_vector(self.real(array))

    def hessian(self, output: Any, error: float = 0.0) -> Matrix:
        """An ``error`` that the callback is allowed may show as asymmetry."""
        name = "hess"
        if sp.issparse(output):
            kind = numbers(np.zeros(1, output.dtype), name, self.is_complex).dtype
            matrix = sp.csr_array(output, dtype=kind, copy=True)
            matrix.sum_duplicates()
            entries = matrix.data
        elif hasattr(output, "matvec"):
            return self._operator(output, name)
        else:
            matrix = entries = numbers(output, name, self.is_complex)
        if self.is_complex or matrix.shape != (self.size, self.size):
            matrix = self._square(matrix, name)
        if not all_finite(entries):
            raise EvaluationError(f"{name} is not finite.")
        return symmetrised(self.pull_matrix(matrix), name, error)

    def tensor(self, output: Any, order: int, error: float = 0.0) -> Tensor:
        name = f"higher[{order - 3}]"
        entries = self._cube(numbers(output, name), order, name)
        if not all_finite(entries):
            raise EvaluationError(f"{name} is not finite.")
        if self.embedding is not None:
            entries = np.ascontiguousarray(transformed(entries, self._transposed))
        return DenseTensor(symmetrised_tensor(entries, name, error))

    def _operator(self, operator: Any, name: str) -> Matrix:
        if tuple(operator.shape) != (self.size, self.size):
            raise self._wrong_shape(operator.shape, 2, name)
        return SymmetricOperator(
            self.n, lambda s: self.gradient(operator.matvec(self.point(s).ravel()), name)
        )

    def _square(self, matrix: Matrix, name: str) -> Matrix:
        """For complex variables, a matrix of their own size acts on them by the complex product."""
        if self.is_complex and matrix.shape in ((self.size, self.size), self.shape * 2):
            matrix = matrix.reshape(self.size, self.size)
            blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
            return sp.block_array(blocks, format="csr") if sp.issparse(matrix) else np.block(blocks)
        return self._cube(matrix.real, 2, name)

    def _cube(self, array: Any, order: int, name: str) -> Any:
        """The array with one axis of the flat variables for each order."""
        flat = (self.real_size,) * order
        allowed = [flat] if self.is_complex else [flat, self.shape * order]
        if _squeezed(array.shape) not in map(_squeezed, allowed):
            raise self._wrong_shape(array.shape, order, name)
        return array.reshape(flat)

    def _wrong_shape(self, shape: tuple[int, ...], order: int, name: str) -> ValueError:
        parts = ", real parts and then imaginary parts" if self.is_complex else ""
        return ValueError(
            f"{name} returned shape {tuple(shape)}, but a derivative of order {order} has shape "
            f"{(self.real_size,) * order}. Return that shape, with the variables flattened in C order{parts}."
        )


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)
