"""A guess at the Hessian from the gradients at successive points."""

import numpy as np

from iarqp_con.arrays import Array, Matrix, norm
from iarqp_con.objectives.operators import SymmetricOperator

DENSE_SIZE = 300
MEMORY = 10

State = dict[str, Array]


class QuasiNewton:
    """Symmetric rank-one updates of a dense matrix, or limited-memory BFGS when there are many variables.

    What a gradient teaches is kept only once a step from its point is taken, so that a bad draw is forgotten.
    """

    def __init__(self) -> None:
        self.state: State = {}
        """What is known with the latest gradient; and under the same names with a prefix, without it."""

    def hessian(self, z: Array, gradient: Array, error: float) -> Matrix:
        """Learns from the gradient at z, and returns the matrix there."""
        x, state = z[: len(gradient)].copy(), self.state
        if state and np.array_equal(state["at"], x):
            kept = {name[4:]: array for name, array in state.items() if name.startswith("old_")}
        else:
            kept = {name: array for name, array in state.items() if not name.startswith("old_")}
        latest = _learn(kept, x, gradient, error)
        self.state = latest | {"at": x} | {f"old_{name}": array for name, array in kept.items()}
        if len(x) > DENSE_SIZE:
            return _limited_memory(float(latest["scale"]), latest["steps"], latest["changes"])
        return latest["matrix"] if "matrix" in latest else latest["scale"] * np.eye(len(x))

    def correct(self, gradient: Array, error: float) -> None:
        """Takes a better gradient for the latest point, so that the next change is not one of errors."""
        if self.state:
            self.state |= {"x": self.state["at"], "gradient": gradient, "error": np.array(error)}


def _learn(known: State, x: Array, gradient: Array, error: float) -> State:
    anchor = {"x": x, "gradient": gradient, "error": np.array(error)}
    if not known:
        pairs = np.empty((0, len(x)))
        return anchor | {
            "scale": np.array(norm(gradient) / max(1.0, norm(x))),
            "steps": pairs,
            "changes": pairs,
        }
    step, change = x - known["x"], gradient - known["gradient"]
    if norm(change) < error + known["error"] or not step.any():
        return known
    return known | anchor | (_update_dense if len(x) <= DENSE_SIZE else _remember)(known, step, change)


def _update_dense(known: State, step: Array, change: Array) -> State:
    matrix = known.get("matrix")
    if matrix is None:
        matrix = abs(step @ change) / (step @ step) * np.eye(len(step))
    residual = change - matrix @ step
    curvature = residual @ step
    if abs(curvature) > 1e-8 * norm(residual) * norm(step):
        matrix = matrix + np.outer(residual, residual) / curvature
    return {"matrix": matrix}


def _remember(known: State, step: Array, change: Array) -> State:
    curvature = step @ change
    if curvature <= 1e-8 * norm(step) * norm(change):
        return {"scale": known["scale"] / 4}
    return {
        "steps": np.vstack([known["steps"][1 - MEMORY :], step]),
        "changes": np.vstack([known["changes"][1 - MEMORY :], change]),
        "scale": np.array(change @ change / curvature),
    }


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
