"""A guess at the Hessian from the gradients at successive points."""

import numpy as np

from iarqp_con.arrays import Array, Matrix, norm
from iarqp_con.operators import SymmetricOperator

DENSE_SIZE = 300
MEMORY = 10
SKEW = 1e-8
"""An update is skipped when its two vectors are this near to a right angle."""

State = dict[str, Array]


class QuasiNewton:
    """Symmetric rank-one updates, which learn negative curvature too; or else limited-memory BFGS.

    BFGS serves for many variables, and for random gradients. Its model is convex, so the step from a bad draw
    is rejected; and what a gradient teaches is kept only once a step from its point has been taken.
    """

    def __init__(self, n: int, is_random: bool) -> None:
        self._n, self._is_limited = n, is_random or n > DENSE_SIZE
        self.state: State = {}
        """What is known with the latest gradient; and under the same names with a prefix, without it."""

    def hessian(self, z: Array, gradient: Array, error: float) -> Matrix:
        """Learns from the gradient at z, and returns the matrix there."""
        x, state = z[: self._n].copy(), self.state
        if state and np.array_equal(state["at"], x):
            kept = {name[4:]: array for name, array in state.items() if name.startswith("old_")}
        else:
            kept = {name: array for name, array in state.items() if not name.startswith("old_")}
        latest = self._learn(kept, x, gradient, error)
        self.state = latest | {"at": x} | {f"old_{name}": array for name, array in kept.items()}
        return self.matrix()

    def matrix(self) -> Matrix:
        """The guess at the latest point."""
        state = self.state
        if "matrix" in state:
            return state["matrix"]
        return _limited_memory(float(state["scale"]), state["steps"], state["changes"])

    def correct(self, gradient: Array, error: float) -> None:
        """Takes a better gradient for the latest point, so that the next change is not one of errors."""
        if self.state:
            self.state |= {"x": self.state["at"], "gradient": gradient, "error": np.array(error)}

    def _learn(self, known: State, x: Array, gradient: Array, error: float) -> State:
        """The first matrix gives a step as long as x. A change that is lost in the errors waits for more."""
        anchor = {"x": x, "gradient": gradient, "error": np.array(error)}
        if not known:
            scale, pairs = np.array(norm(gradient) / max(1.0, norm(x))), np.empty((0, self._n))
            return anchor | {"scale": scale, "steps": pairs, "changes": pairs}
        step, change = x - known["x"], gradient - known["gradient"]
        if not step.any():
            return known
        if norm(change) < error + known["error"]:
            flatter = _flatten(known, step, 2 * (error + float(known["error"])))
            return known | flatter | (anchor if error < known["error"] / 4 else {})
        return known | anchor | (_remember if self._is_limited else _rank_one)(known, step, change)


def _flatten(known: State, step: Array, most_change: float) -> State:
    """A gradient that hardly changed over a long way still shows that the first scale was too high."""
    return {"scale": np.minimum(known["scale"], most_change / norm(step))} if not len(known["steps"]) else {}


def _rank_one(known: State, step: Array, change: Array) -> State:
    matrix = known.get("matrix")
    if matrix is None:
        matrix = abs(step @ change) / (step @ step) * np.eye(len(step))
    residual = change - matrix @ step
    curvature = residual @ step
    if abs(curvature) > SKEW * norm(residual) * norm(step):
        matrix = matrix + np.outer(residual, residual) / curvature
    return {"matrix": matrix}


def _remember(known: State, step: Array, change: Array) -> State:
    """Where the function does not curve upward, the model's curvature along the step falls to a fifth."""
    curvature, scale = step @ change, known["scale"]
    if curvature > SKEW * norm(step) * norm(change):
        scale = np.array(change @ change / curvature)
    else:
        change = 0.2 * (_limited_memory(float(scale), known["steps"], known["changes"]) @ step)
        scale = scale / 2
        if not step @ change > 0:
            return {}
    return {
        "steps": np.vstack([known["steps"][1 - MEMORY :], step]),
        "changes": np.vstack([known["changes"][1 - MEMORY :], change]),
        "scale": scale,
    }


def _limited_memory(scale: float, steps: Array, changes: Array) -> Matrix:
    """The BFGS updates of scale · I, unrolled into a sum of terms of rank one."""
    n = steps.shape[1]
    factors, signs = np.empty((2 * len(steps), n)), np.tile([-1.0, 1.0], len(steps))
    for index, (step, change) in enumerate(zip(steps, changes, strict=True)):
        done = factors[: 2 * index]
        image = scale * step + (signs[: 2 * index] * (done @ step)) @ done
        curvature = step @ image
        factors[2 * index] = image / curvature**0.5 if curvature > 0 else 0.0
        factors[2 * index + 1] = change / (step @ change) ** 0.5
    if n > DENSE_SIZE:
        return SymmetricOperator(n, lambda v: scale * v + (signs * (factors @ v)) @ factors)
    lowered, raised = factors[::2], factors[1::2]
    return scale * np.eye(n) - lowered.T @ lowered + raised.T @ raised
