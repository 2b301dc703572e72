"""A guess at the Hessian from the gradients at successive points."""

import numpy as np

from iarqp_con.arrays import Array, Matrix, norm
from iarqp_con.objectives.operators import SymmetricOperator

DENSE_SIZE = 300
MEMORY = 10


class QuasiNewton:
    """Symmetric rank-one updates of a dense matrix, or limited-memory BFGS when there are many variables."""

    def __init__(self) -> None:
        self.state: dict[str, Array] = {}

    def hessian(self, x: Array, gradient: Array) -> Matrix:
        """Learns from the gradient at x, and returns the matrix there."""
        state, n = self.state, len(x)
        if not state:
            scale = norm(gradient) / max(1.0, norm(x))
            state.update(scale=np.array(scale), steps=np.empty((0, n)), changes=np.empty((0, n)))
        elif (step := x - state["x"]).any():
            (self._update_dense if n <= DENSE_SIZE else self._remember)(step, gradient - state["gradient"])
        state.update(x=x.copy(), gradient=gradient)
        if n > DENSE_SIZE:
            return _limited_memory(float(state["scale"]), state["steps"], state["changes"])
        return state["matrix"] if "matrix" in state else state["scale"] * np.eye(n)

    def correct(self, gradient: Array) -> None:
        """Takes a better gradient for the latest point, so that the next change is not one of errors."""
        if self.state:
            self.state["gradient"] = gradient

    def _update_dense(self, step: Array, change: Array) -> None:
        matrix = self.state.get("matrix")
        if matrix is None:
            matrix = abs(step @ change) / (step @ step) * np.eye(len(step))
        residual = change - matrix @ step
        curvature = residual @ step
        if abs(curvature) > 1e-8 * norm(residual) * norm(step):
            matrix = matrix + np.outer(residual, residual) / curvature
        self.state["matrix"] = matrix

    def _remember(self, step: Array, change: Array) -> None:
        state, curvature = self.state, step @ change
        if curvature > 1e-8 * norm(step) * norm(change):
            state["steps"] = np.vstack([state["steps"][1 - MEMORY :], step])
            state["changes"] = np.vstack([state["changes"][1 - MEMORY :], change])
            state["scale"] = np.array(change @ change / curvature)
        else:
            state["scale"] = state["scale"] / 4


def _limited_memory(scale: float, steps: Array, changes: Array) -> Matrix:
    """The BFGS updates of scale · I, unrolled into a sum of terms of rank one."""
    factors, signs = np.empty((2 * len(steps), steps.shape[1])), np.tile([-1.0, 1.0], len(steps))
    for index, (step, change) in enumerate(zip(steps, changes, strict=True)):
        done = factors[: 2 * index]
        image = scale * step + (signs[: 2 * index] * (done @ step)) @ done
        curvature = step @ image
        factors[2 * index] = image / curvature**0.5 if curvature > 0 else 0.0
        factors[2 * index + 1] = change / (step @ change) ** 0.5
    return SymmetricOperator(steps.shape[1], lambda v: scale * v + (signs * (factors @ v)) @ factors)
