"""Sets in three variables of each kind, each with its own membership test and a hard point to stand on."""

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
