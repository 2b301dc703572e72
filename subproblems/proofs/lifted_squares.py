"""Squares under ⟨Y, S⟩ for a cone whose slack S holds auxiliary variables, which the δ-ball does not limit.

They hold wherever ⟨Y, S⟩ ≤ total, and are what proves order 2 at the kink of a norm, or along its curve.
"""

import numpy as np

from iarqp_con.arrays import EPS, Array, dense, norm
from iarqp_con.cones import ConeKind, Cones, pack, unpack

STRONG = 1e-6  # a dual's eigenvalues below this share of its largest are dropped, which is valid
LEAST_LENGTH = 1e-100  # a divisor whose square is still a float


def lifted_squares(
    cone: Cones, z: Array, dual: Array, delta: float, n: int, total: float
) -> tuple[Array, Array]:
    """Rows R and values r with ⟨Y, S(d)⟩ ≥ ‖r + R d‖², for second-order and semidefinite cones."""
    affine = np.column_stack([cone.slack(z), dense(cone.matrix)]).reshape(cone.count, cone.size, -1)
    parts = [affine[0, :0]]
    for piece, y in zip(affine, dual.reshape(-1, cone.size), strict=True):
        if y.any() and cone.kind is ConeKind.SEMIDEFINITE:
            parts.append(_semidefinite(piece, y, total))
        elif y.any():
            parts.append(_second_order(piece[1:], y, delta, n, total))
    whole = np.concatenate(parts)
    return whole[:, 1:], whole[:, 0]


def _semidefinite(piece: Array, y: Array, total: float) -> Array:
    """With Y ⪰ LLᵀ, ⟨Y, S⟩ is at least the trace of LᵀSL, and so at least its norm."""
    values, vectors = np.linalg.eigh(unpack(y))
    strong = values > STRONG * values[-1]
    root = vectors[:, strong] * np.sqrt(values[strong])
    return pack(root.T @ unpack(piece.T) @ root).T / total**0.5


def _second_order(tail: Array, y: Array, delta: float, n: int, total: float) -> Array:
    """For S = (t, u), Y = (a, b) and w the part of u across b: ⟨Y, S⟩ ≥ (a − ‖b‖)‖u‖ + ‖b‖‖w‖² / 2‖u‖."""
    pull = norm(y[1:])
    spare = max(y[0] - pull * (1 + 4 * len(y) * EPS), 0.0)
    longest = total / spare if spare else np.inf
    if not tail[:, 1 + n :].any():
        longest = min(longest, norm(tail[:, 0]) + delta * float(np.linalg.norm(tail[:, 1:], 2)))
    unit = y[1:] / (pull or 1.0)
    along = unit @ tail
    across = (tail - np.outer(unit, along)) * (spare + 0.5 * pull) ** 0.5
    return np.vstack([across, along * spare**0.5]) / max(longest, LEAST_LENGTH) ** 0.5
