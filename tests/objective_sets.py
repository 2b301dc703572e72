"""Sets in three variables of each kind, each with its own membership test and a hard point to stand on."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np


@dataclass(frozen=True)
class Shape:
    constraints: Callable
    """From a cvxpy variable."""
    holds: Callable
    corner: tuple
    normals: tuple = ()
    """Of the affine hull."""

    def written(self):
        return self.constraints(cp.Variable(3))

    def guarded(self, callback):
        """The callback, failing the test if it is called outside the set."""

        def inside(x, *rest):
            assert self.holds(x), x
            return callback(x, *rest)

        return inside

    def phi(self, x, gradient):
        """φ₁ by a conic solver, to about 1e-8."""
        y = cp.Variable(3)
        constraints = [*self.constraints(y), cp.norm(y - x) <= 1]
        return cp.Problem(cp.Maximize(gradient @ (x - y)), constraints).solve(cp.CLARABEL)

    def projector(self):
        normals = np.reshape(self.normals, (-1, 3))
        return np.eye(3) - np.linalg.pinv(normals) @ normals


def _matrix(x, block):
    return block([[1 + x[0], x[1]], [x[1], 1 + x[2]]])


WEDGE = np.array([[1.0, -2, 0], [-2, 1, 0], [1, 1, -3], [-1, -1, 1]])

SHAPES = {
    "box": Shape(lambda x: [x >= 0, x <= 1], lambda x: (x >= 0).all() and (x <= 1).all(), (0, 1, 0)),
    "fixed": Shape(
        lambda x: [x >= [0, 0.5, 0], x <= [1, 0.5, 1]],
        lambda x: (x >= 0).all() and (x <= 1).all() and x[1] == 0.5,
        (0, 0.5, 0.3),
        ((0, 1, 0),),
    ),
    "simplex": Shape(
        lambda x: [x >= 0, cp.sum(x) == 1],
        lambda x: (x >= 0).all() and abs(x.sum() - 1) <= 1e-9,
        (1, 0, 0),
        ((1, 1, 1),),
    ),
    "implied": Shape(
        lambda x: [x[0] <= x[1], x[1] <= x[2], x[2] <= x[0], x <= 1, x >= -1],
        lambda x: np.ptp(x) <= 1e-9 and (np.abs(x) <= 1).all(),
        (1, 1, 1),
        ((1, -1, 0), (0, 1, -1)),
    ),
    "wedge": Shape(
        lambda x: [WEDGE @ x <= 0, x <= 2], lambda x: (WEDGE @ x <= 0).all() and (x <= 2).all(), (0, 0, 0)
    ),
    "ball": Shape(lambda x: [cp.norm(x) <= 1], lambda x: x @ x <= 1, (1, 0, 0)),
    "one-norm": Shape(lambda x: [cp.norm1(x) <= 1], lambda x: np.abs(x).sum() <= 1, (0, -1, 0)),
    "second-order": Shape(
        lambda x: [cp.norm(x[1:]) <= 0.5 * x[0], x[0] <= 2],
        lambda x: np.linalg.norm(x[1:]) <= 0.5 * x[0] <= 1,
        (0, 0, 0),
    ),
    "semidefinite": Shape(
        lambda x: [_matrix(x, cp.bmat) >> 0, x <= 1],
        lambda x: np.linalg.eigvalsh(_matrix(x, np.array))[0] >= 0 and (x <= 1).all(),
        (-1, 0, -1),
    ),
    "exponential": Shape(lambda x: [cp.sum(cp.exp(x)) <= 3], lambda x: np.exp(x).sum() <= 3, (0, 0, 0)),
}


WAVES = np.array([[1.0, -2, 0.5], [0.3, 1, 1], [-1, 0, 2]])
TRUTH = [
    lambda x: np.sin(WAVES @ x + 1).sum(),
    lambda x: np.cos(WAVES @ x + 1) @ WAVES,
    lambda x: np.einsum("a,ai,aj->ij", -np.sin(WAVES @ x + 1), WAVES, WAVES),
    lambda x: np.einsum("a,ai,aj,ak->ijk", -np.cos(WAVES @ x + 1), WAVES, WAVES, WAVES),
]
"""A nonconvex function, and its derivatives."""


def hashed_noise(x):
    """Between -1 and 1, and the same at the same point."""
    return zlib.crc32(x.tobytes()) / 2**31 - 1
