"""The faces of one cone: the one that a solution lies on, its shape, and the one that a dual exposes."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from iarqp_con.arrays import Array, norm
from iarqp_con.cones import ConeKind, Cones, pack, unpack

EDGE = 1e-9
"""An exponential or power cone is not smooth where a base is this small, relative to the rest."""


def vanishing(cone: Cones, slack: Array, dual: Array) -> Array:
    """For each piece, in how many directions the dual outweighs the slack.

    That is the nullity of a semidefinite slack. For the others it is 0 inside, 1 on the boundary, and the
    cone's size at its tip.
    """
    slacks, duals = slack.reshape(-1, cone.size), dual.reshape(-1, cone.size)
    if cone.kind is ConeKind.SEMIDEFINITE:
        return np.count_nonzero(np.linalg.eigvalsh(unpack(slacks - duals)) < 0, axis=1)
    weights = np.linalg.norm(duals, axis=1)
    is_inside = (cone.depth(slacks) >= weights) | (weights == 0)
    is_tip = np.linalg.norm(slacks, axis=1) < cone.depth(duals, dual=True)
    return np.where(is_inside, 0, np.where(is_tip, cone.size, 1))


def local_face(cone: Cones, index: int, slack: Array, dual: Array, count: int) -> tuple[Array, Array]:
    """Orthonormal rows N and a matrix R for the piece ``index``, in the space of its slack.

    The boundary nearby is N @ slack = 0, and it adds RᵀR to the Hessian of the Lagrangian.
    """
    flat = np.empty((0, cone.size))
    if cone.kind is ConeKind.SEMIDEFINITE:
        values, vectors = np.linalg.eigh(unpack(slack))
        weights, turn = np.linalg.eigh(vectors[:, :count].T @ unpack(dual) @ vectors[:, :count])
        null = vectors[:, :count] @ turn
        bends = np.maximum(weights, 0.0)[:, None] / np.maximum(values[count:], 1e-100)
        return _within(null), np.sqrt(bends).reshape(-1, 1) * _between(null, vectors[:, count:])
    if count == cone.size:
        return np.eye(cone.size), flat
    bases = {ConeKind.SECOND_ORDER: slack[:1], ConeKind.EXPONENTIAL: slack[1:]}.get(cone.kind, slack[:-1])
    if not bases.min() > EDGE * norm(slack) or (cone.kind is ConeKind.SECOND_ORDER and not slack[1:].any()):
        return np.eye(cone.size)[np.abs(slack) <= 1e3 * EDGE * norm(slack)], flat
    normal, root = _smooth_boundary(cone, index, slack)
    weight = max(float(dual @ normal), 0.0) / float(normal @ normal)
    return normal[None, :] / norm(normal), weight**0.5 * root


def _smooth_boundary(cone: Cones, index: int, slack: Array) -> tuple[Array, Array]:
    """Of a concave function that is zero on the boundary: the gradient, and R with RᵀR = −Hessian."""
    if cone.kind is ConeKind.SECOND_ORDER:
        length = norm(slack[1:])
        unit = np.append(0.0, slack[1:] / length)
        root = (np.eye(cone.size) - np.outer(unit, unit))[1:] / length**0.5
        return np.append(1.0, -unit[1:]), root
    if cone.exponents is None:
        _, y, z = slack
        return np.array([-1.0, np.log(z / y) - 1, y / z]), np.array([[0.0, 1.0, -y / z]]) / y**0.5
    powers, bases = cone.exponents[index], slack[:-1]
    mean = float(np.prod(bases**powers))
    root = np.sqrt(mean * powers)[:, None] * (np.eye(len(powers), cone.size) - np.append(powers, 0.0))
    return np.append(mean * powers / bases, -np.copysign(1.0, slack[-1])), root / np.append(bases, 1.0)


def _between(left: Array, right: Array) -> Array:
    """For each pair of columns (u, v), the packed form of (uvᵀ + vuᵀ) / √2."""
    products = np.einsum("ai,bj->ijab", left, right).reshape(-1, len(left), len(left))
    return pack(products + products.swapaxes(1, 2)) * 0.5**0.5


def _within(basis: Array) -> Array:
    """The orthonormal map from a packed S to the packed form of basisᵀ S basis."""
    rows, columns = np.tril_indices(basis.shape[1])
    pairs = _between(basis, basis)[rows * basis.shape[1] + columns]
    return pairs * np.where(rows == columns, 0.5**0.5, 1.0)[:, None]


@dataclass(frozen=True)
class Exposed:
    """The slacks s of one piece with zero @ s = 0, nonnegative @ s ≥ 0, and semidefinite @ s in that cone."""

    zero: Array
    nonnegative: Array
    semidefinite: Array


def exposed_face(cone: Cones, index: int, dual: Array, least: float) -> Exposed:
    """The part of a piece that is orthogonal to ``dual``, of which only what exceeds ``least`` counts."""
    identity, nothing = np.eye(cone.size), np.empty((0, cone.size))
    if cone.kind is ConeKind.SEMIDEFINITE:
        values, vectors = np.linalg.eigh(unpack(dual))
        null = vectors[:, values > least]
        pivots, others = np.split(qr(null.T, mode="r", pivoting=True)[1], [null.shape[1]])
        # Once S @ null = 0, S is semidefinite if its rows and columns ``others`` are. That keeps it sparse.
        null, rest = null @ np.linalg.inv(null[pivots]), np.eye(len(values))[:, np.sort(others)]
        zero, kept = np.concatenate([_within(null), _between(null, rest)]), _within(rest)
        return Exposed(zero, kept, nothing) if len(kept) == 1 else Exposed(zero, nothing, kept)
    pieces = np.zeros((cone.count, cone.size))
    pieces[index] = dual
    depth = cone.depth(pieces, dual=True)[index]
    if depth > least:
        return Exposed(identity, nothing, nothing)
    if depth > 1e-14 * norm(dual):  # neither clearly inside the dual cone nor on its boundary
        raise np.linalg.LinAlgError
    vanishes = np.abs(dual) <= 1e-14 * norm(dual)
    if cone.kind is ConeKind.SECOND_ORDER:
        ray = np.append(norm(dual[1:]), -dual[1:])
    elif cone.exponents is None and vanishes[0]:
        zero = np.array([False, True, dual[2] > least])
        return Exposed(identity[zero], np.diag([-1.0, 1.0, 1.0])[~zero], nothing)
    elif cone.exponents is None:
        ray = np.array([1 - dual[1] / dual[0], 1.0, -dual[0] / dual[2]])
    elif vanishes[-1]:
        zero = np.append(dual[:-1] > least, True)
        return Exposed(identity[zero], identity[~zero], nothing)
    else:
        ray = np.append(cone.exponents[index] / dual[:-1], -1 / dual[-1])
    pivot = int(np.argmax(np.abs(ray) * np.where(np.arange(cone.size) == 0, 2, 1)))
    zero = np.delete(identity - np.outer(ray / ray[pivot], identity[pivot]), pivot, axis=0)
    return Exposed(zero, np.sign(ray[pivot]) * identity[pivot : pivot + 1], nothing)
