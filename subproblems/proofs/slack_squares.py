"""Turns the constraints that press on a point into curvature.

For feasible d and valid multipliers, ΔT₂(d) = gap − v·d − ½ dᵀHd − Σ y_i r_i(d), where r_i(d) is a slack.
A slack that cannot exceed R_i obeys r_i ≥ r_i² / R_i, so a concave quadratic term can replace each y_i r_i.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, any_of, dense, largest, norm, row_norms, scale_rows, stack
from iarqp_con.cones import ConeKind, Cones, unpack
from iarqp_con.convex_set import Quadratics
from iarqp_con.subproblems.geometry.first_order import Residual, auxiliary_gain
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals, can_cross_over
from iarqp_con.subproblems.proofs.lifted_squares import LEAST_LENGTH, lifted_squares, piece_sums, tail_norms
from iarqp_con.tolerances import TINY

SYMMETRIC = (ConeKind.SECOND_ORDER, ConeKind.SEMIDEFINITE)
HEAVIEST, HEAVY = 1e6, 5e8  # a square's most weight, relative to the curvature or absolute: more drowns it
PRESSED = 1e-2  # a bound within this share of δ gets a square
INFLATION = 1e-9  # added to a cone's slack, relative to it, so that it has an inverse
NARROW = 100  # entries of its matrix that a piece may have, on average, for its square to count as sparse
SCALAR, LIFTED = 0.02, 0.97  # the shares of a cone's multiplier for its two squares; rounding gets the rest
SPARE = 1e-6  # the share of a cone's square that is given up for the rounding of that inverse


@dataclass(slots=True)
class Squares:
    """ΔT₂ ≤ constant + linear·d − ½ dᵀ(H + curvature)d − Σ diagonal d² − ‖targets − factor @ d‖².

    It holds with or without the cones that have a square of their own.
    """

    constant: float
    linear: Array
    diagonal: Array
    factor: Matrix
    targets: Array
    curvature: Matrix | None


def slack_squares(
    point: Point, duals: Duals, left: Residual, delta: float, size: float, tangent_share: float
) -> Squares:
    """``size`` bounds the curvature. A quadratic's tangent gets ``tangent_share`` of its multiplier.

    The tangent gets a square and no Hessian, and the rest gets the Hessian and no square. One multiplier
    used for both would prove false things.
    """
    convex_set, v, n = point.set, left.vector, point.set.n
    cap, widths = max(HEAVIEST * size, HEAVY), convex_set.upper - convex_set.lower
    slack = point.slack_against(v)
    pressed = (slack <= PRESSED * delta) & (v != 0)
    constant = left.gap + (0.0 if left.is_exact else delta * norm((left.error * (widths > 0))[:n]))
    if n < v.size:
        pressed[n:] &= abs(v[n:]) > 32 * largest(left.error[n:])
        constant += auxiliary_gain(point, Residual(v * ~pressed, left.error, 0.0, 0.0), proved=True)
    slack, push, linear = np.where(pressed, slack, 0.0), abs(v) * pressed, -v * ~pressed
    constant, linear[n:] = constant + float(push.dot(slack)), 0.0
    # Wherever ΔT ≥ 0, the slacks times their multipliers add up to at most this.
    total = constant + delta * norm(linear) + 0.5 * delta * delta * size + TINY
    reach = np.minimum(slack + delta, widths)
    if n < v.size:
        reach[n:] = total / np.maximum(push[n:], TINY)
    diagonal = np.minimum(push / np.maximum(reach, TINY), cap)
    constant -= float(diagonal.dot(slack * slack))
    linear -= 2 * diagonal * slack * np.sign(v)
    if not (convex_set.cones or any_of(duals.rows != 0)):
        return Squares(constant, linear, diagonal, np.zeros((0, v.size)), np.zeros(0), None)
    return Squares(constant, linear, diagonal, *_row_squares(point, duals, delta, total, cap, tangent_share))


def _row_squares(
    point: Point, duals: Duals, delta: float, total: float, cap: float, tangent_share: float
) -> tuple[Matrix, Array, Matrix | None]:
    """The ``factor``, ``targets`` and ``curvature`` of the rows, and of cones with no square of their own."""
    convex_set, n = point.set, point.set.n
    y, curvature = duals.rows.copy(), None
    if point.count > point.linear:
        known = np.concatenate([np.full(b.count, isinstance(b, Quadratics)) for b in convex_set.curved])
        own = y[point.linear :] * (1 - tangent_share) * known
        y[point.linear :] -= own
        curvature = convex_set.curved_hessian(point.z, own) if own.any() else None
    used = ((y != 0) & (point.below != point.above)).nonzero()[0]
    y = y[used]
    slacks = np.maximum(np.where(y > 0, point.above[used], -point.below[used]), 0.0)
    normals, weights = scale_rows(point.matrix[used], np.sign(y)), np.abs(y)
    shares, lifted = np.ones(len(y)), []
    for cone, dual in zip(convex_set.cones, duals.cones, strict=True):
        if not has_own_square(cone, n):  # the scalar slack ⟨Y, S⟩ of each piece
            sums = piece_sums(dual.reshape(-1, cone.size))
            normals = stack([normals, -sums @ cone.matrix])
            slacks = np.concatenate([slacks, np.maximum(sums @ cone.slack(point.z), 0.0)])
            weights = np.concatenate([weights, np.ones(cone.count)])
            has_more = cone.kind in SYMMETRIC and (is_narrow(cone) or can_cross_over(convex_set))
            shares = np.concatenate([shares, np.full(cone.count, SCALAR if has_more else 1.0)])
            lifted += [lifted_squares(cone, point.z, dual, delta, n, total)] if has_more else []
    lengths = np.maximum(row_norms(normals), LEAST_LENGTH)
    reach = slacks + delta * lengths
    if n < point.z.size:
        reach = np.where(row_norms(normals[:, n:]) > 0, total / weights, reach)
    ratios = shares * weights / reach
    for rows, values in lifted:  # they take the rest of their cones' multipliers
        normals, slacks = stack([normals, -rows]), np.concatenate([slacks, values])
        ratios = np.concatenate([ratios, np.full(len(values), LIFTED)])
        lengths = np.concatenate([lengths, np.maximum(row_norms(rows), LEAST_LENGTH)])
    roots = np.sqrt(np.minimum(ratios, cap / lengths**2))
    return scale_rows(normals, roots), slacks * roots, curvature


def has_own_square(cone: Cones, n: int) -> bool:
    return cone.kind in SYMMETRIC and not abs(cone.matrix[:, n:]).sum()


def cone_square(cone: Cones, z: Array, dual: Array, delta: float) -> tuple[float, Array, Matrix]:
    """Value, slope and Hessian of ⟨Y, S(d) M⁻¹ S(d)⟩, which is at most ⟨Y, S(d)⟩ when 0 ⪯ S(d) ⪯ M.

    For a second-order cone the product is that of its Jordan algebra.
    """
    slacks, duals = cone.slack(z).reshape(-1, cone.size), dual.reshape(-1, cone.size)
    inflations = INFLATION * cone.norms(slacks) + LEAST_LENGTH
    square = _semidefinite_square if cone.kind is ConeKind.SEMIDEFINITE else _second_order_square
    form = (1 - SPARE) * square(cone.matrix, slacks, duals, delta, inflations)
    first = dense(form[[0]])[0]
    return float(first[0]), 2 * first[1:], 2 * form[1:, 1:]


def _semidefinite_square(
    matrix: Matrix, slacks: Array, duals: Array, delta: float, inflations: Array
) -> Array:
    """As a quadratic form in (1, d)."""
    size, width = slacks.shape[1], matrix.shape[1] + 1
    form = np.zeros((width, width))
    for index, (slack, y, inflation) in enumerate(zip(slacks, duals, inflations, strict=True)):
        piece = dense(matrix[index * size : (index + 1) * size])
        read = np.append(0, 1 + np.flatnonzero(piece.any(axis=0)))
        columns = np.column_stack([slack, piece])[:, read]
        parts = unpack(columns.T)
        reach = delta * float(np.linalg.norm(columns[:, 1:], 2) if len(read) > 1 else 0.0) + inflation
        inverse = np.linalg.inv(parts[0] + reach * np.eye(parts.shape[1]))
        own = (unpack(y) @ parts).reshape(len(read), -1) @ (parts @ inverse).reshape(len(read), -1).T
        form[np.ix_(read, read)] += 0.5 * (own + own.T)
    return form


def _second_order_square(
    matrix: Matrix, slacks: Array, duals: Array, delta: float, inflations: Array
) -> Matrix:
    """The same, for all pieces at once. It is sparse if the matrix is, and the pieces are narrow."""
    size, column = slacks.shape[1], slacks.reshape(-1, 1)
    signs, tops = np.append(1.0, -np.ones(size - 1)), slacks.copy()
    tops[:, 0] += delta * (row_norms(matrix)[::size] + tail_norms(matrix, size)) + inflations
    inverses = signs * tops / (tops * tops @ signs)[:, None]
    if sp.issparse(matrix):
        columns = sp.hstack([sp.csr_array(column), matrix], format="csr")
    else:
        columns = np.hstack([column, matrix])
    left, right = piece_sums(inverses) @ columns, piece_sums(duals) @ columns
    is_wide = left.size > (NARROW + 1) * len(slacks)  # its outer products then fill the form
    cross = dense(left).T @ dense(right) if is_wide else left.T @ right
    weights = ((duals * inverses) @ signs)[:, None] * signs
    form = cross + cross.T - columns.T @ scale_rows(columns, weights.ravel())
    return sp.csr_array(form) if sp.issparse(form) else form


def is_narrow(cone: Cones) -> bool:
    """Whether the cone's own square keeps a sparse matrix sparse."""
    if cone.kind is not ConeKind.SECOND_ORDER or not sp.issparse(cone.matrix):
        return False
    reads = np.diff(cone.matrix.indptr[:: cone.size]).astype(float)
    return bool(reads @ reads <= NARROW * reads.sum())


def add_own_squares(squares: Squares, point: Point, duals: Duals, delta: float, only_narrow: bool) -> None:
    """Adds the cones that have a square of their own; or only those whose square is sparse."""
    for cone, dual in zip(point.set.cones, duals.cones, strict=True):
        if has_own_square(cone, point.set.n) and (is_narrow(cone) or not only_narrow):
            value, slope, curvature = cone_square(cone, point.z, dual, delta)
            squares.constant, squares.linear = squares.constant - value, squares.linear - slope
            squares.curvature = curvature if squares.curvature is None else curvature + squares.curvature
