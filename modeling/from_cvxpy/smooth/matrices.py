"""log det M and trace(SᵀM⁻¹S), differentiated as matrices.

CasADi sees each as its tangent at the present point, whose numbers come from one Cholesky factor. What the
tangent lacks of the Hessian is then added, by products of matrices. Higher orders go through the elimination.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, dense
from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.automatic.symbolic import Symbolic
from iarqp_con.objectives.automatic.symbolic_calls import Program
from iarqp_con.operators import SymmetricOperator, add

SMALL_SIDE = 4  # up to which a matrix is quicker to differentiate entry by entry
BATCH = 2**20  # entries of the directions that are multiplied at once


def by_elimination(matrix: Any, sides: Any) -> Any:
    """The trace, or without columns in ``sides`` the logarithm. NaN unless M is positive definite."""
    if isinstance(matrix, ca.MX) and matrix.shape[0] <= SMALL_SIDE:
        symbols = [ca.SX.sym("matrix", *part.shape) for part in (matrix, sides)]
        return ca.Function("elimination", symbols, [by_elimination(*symbols)])(matrix, sides)
    total, rest, width = 0, ca.horzcat(matrix, sides), sides.shape[1]
    for left in range(matrix.shape[0], 0, -1):
        pivot = rest[0, 0] + ca.if_else(rest[0, 0] > 0, 0, np.nan)
        total += ca.sumsqr(rest[0, left:]) / pivot if width else ca.log(pivot)
        if left > 1:
            rest = rest[1:, 1:] - ca.mtimes(rest[1:, 0] / pivot, rest[0, 1:])
    return total


class Tangents:
    """Stands in for ``by_elimination``, and keeps the symbols of each tangent, the innermost first."""

    def __init__(self) -> None:
        self.arguments: list[Any] = []
        self.values: list[Any] = []
        self.symbols: list[Any] = []

    def __call__(self, matrix: Any, sides: Any) -> Any:
        if matrix.shape[0] <= SMALL_SIDE:
            return by_elimination(matrix, sides)
        both = ca.densify(ca.horzcat(matrix, sides))
        value, slope, centre = (ca.MX.sym("tangent", size) for size in (1, both.numel(), both.numel()))
        self.arguments.append(both)
        self.values.append(value)
        self.symbols += [value, slope, centre]
        return value + ca.dot(slope, ca.vec(both) - centre)


class _Expansion:
    """One function at one point. Arguments and slopes are flat: the rows of M, and then those of Sᵀ."""

    def __init__(self, arguments: Array, side: int) -> None:
        matrix, sides = np.split(arguments.reshape(-1, side), [side])
        factor = np.linalg.cholesky(matrix)
        half = np.linalg.inv(factor)
        self._inverse, whitened = half.T @ half, sides @ half.T
        self._solved = solved = whitened @ half
        self.value = np.vdot(whitened, whitened) if len(sides) else 2 * np.log(factor.diagonal()).sum()
        self.slope = np.append(-solved.T @ solved, 2 * solved) if len(sides) else self._inverse.ravel()

    def products(self, moves: Array) -> Array:
        """The Hessian times each row."""
        inverse, solved, side = self._inverse, self._solved, len(self._inverse)
        matrices, sides = np.split(moves.reshape(len(moves), -1, side), [side], axis=1)
        if not len(solved):
            return -(inverse @ matrices @ inverse).reshape(moves.shape)
        changes = (sides - solved @ matrices) @ inverse
        mixed = solved.T @ changes
        return np.hstack([-mixed - mixed.swapaxes(1, 2), 2 * changes]).reshape(moves.shape)

    def hessian(self, jacobian: Matrix, weight: float, most: int) -> Matrix:
        """Through the arguments' Jacobian. It is an operator if they read more than ``most`` variables."""
        (size, n), back = jacobian.shape, weight * jacobian.T
        if len(used := np.flatnonzero(abs(jacobian).sum(axis=0))) > most:
            return SymmetricOperator(n, lambda v: back @ self.products((jacobian @ v)[None])[0])
        if not len(used):
            return sp.csr_array((n, n))
        batches = np.array_split(used, min(len(used), 1 + len(used) * size // BATCH))
        block = np.hstack([back[used] @ self.products(dense(jacobian[:, batch]).T).T for batch in batches])
        block = (block + block.T) / 2
        if len(used) == n:
            return block
        return sp.csr_array((block.ravel(), (used.repeat(len(used)), np.tile(used, len(used)))), (n, n))


class WithMatrices(Symbolic):
    """``exact`` is what a ``Symbolic`` takes. ``linearised`` is the same, built with ``tangents``."""

    def __init__(self, exact: Sequence[Any], linearised: Sequence[Any], tangents: Tangents) -> None:
        super().__init__(*exact)
        total, x, parameters = linearised
        numbers = ca.vertcat(parameters, *tangents.symbols)
        self._linearised = Symbolic(total, x, numbers)
        self._weights = Program(ca.gradient(total, ca.vertcat(*tangents.values)), x, numbers)
        self._terms = [(Program(ca.vec(one), x, numbers), one.shape[0]) for one in tangents.arguments]
        self._count = numbers.numel()

    def _expanded(self, x: Array) -> tuple[Array, list[_Expansion]] | None:
        """The parameters and the tangents' numbers. None outside a function's domain."""
        numbers, end, expansions = np.zeros(self._count), len(self._parameters), []
        numbers[:end] = self._parameters
        for program, side in self._terms:
            arguments = program.value()(x, numbers)
            try:
                expansions.append(here := _Expansion(arguments, side))
            except np.linalg.LinAlgError:
                return None
            first, end = end, end + 1 + 2 * len(arguments)
            numbers[first:end] = np.concatenate([[here.value], here.slope, arguments])
        return numbers, expansions

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        self.counts.nfev += 1
        found = self._expanded(z[: self._n])
        return np.nan if found is None else self._linearised.at(found[0]).value(z)

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        if degree > 2:
            return super().derivatives(z, degree)
        self.counts.njev += 1
        self.counts.nhev += degree - 1
        if (found := self._expanded(x := z[: self._n])) is None:
            return None
        (numbers, expansions), linearised = found, self._linearised.at(found[0])
        linearised.dense_block = self.dense_block
        if (known := linearised.derivatives(z, degree)) is None or degree == 1:
            return known
        hessian, weights = known.hessian, self._weights.value()(x, numbers)
        for (program, _), here, weight in zip(self._terms, expansions, weights, strict=True):
            jacobian = program.jacobian().matrix(x, numbers)
            hessian = add(hessian, here.hessian(jacobian, weight, self.dense_block))
        return Derivatives(known.gradient, hessian) if np.isfinite(hessian @ np.ones(self._n)).all() else None
