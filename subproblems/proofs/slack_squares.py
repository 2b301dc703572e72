"""Turns the constraints that press on a point into curvature.

For feasible d and valid multipliers, ΔT₂(d) = gap − v·d − ½ dᵀHd − Σ y_i r_i(d), where r_i(d) is a slack.
A slack that cannot exceed R_i obeys r_i ≥ r_i² / R_i, so a concave quadratic term can replace each y_i r_i.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, dense, norm, row_norms, scale_rows, stack
from iarqp_con.cones import ConeKind, Cones, unpack
from iarqp_con.convex_set import Quadratics
from iarqp_con.subproblems.geometry.first_order import Residual, auxiliary_gain
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals, can_cross_over
from iarqp_con.subproblems.proofs.lifted_squares import LEAST_LENGTH, lifted_squares
from iarqp_con.tolerances import TINY

SYMMETRIC = (ConeKind.SECOND_ORDER, ConeKind.SEMIDEFINITE)
HEAVIEST, HEAVY = 1e6, 5e8  # a square's most weight, relative to the curvature or absolute: more drowns it
PRESSED = 1e-2  # a bound within this share of δ gets a square
INFLATION = 1e-9  # added to a cone's slack, relative to it, so that it has an inverse
SPARE = 1e-6  # the share of a cone's square that is given up for the rounding of that inverse


@dataclass(frozen=True)
class Squares:
    """ΔT₂ ≤ constant + linear·d − ½ dᵀ(H + bend)d − Σ diagonal d² − ‖targets − factor @ d‖².

    Cones that have a square of their own are left out, which is valid too.
    """

    constant: float
    linear: Array
    diagonal: Array
    factor: Matrix
    targets: Array
    bend: Matrix | None


def slack_squares(
    point: Point, duals: Duals, left: Residual, delta: float, size: float, tangent_share: float
) -> Squares:
    """``size`` bounds the curvature. A quadratic's tangent gets ``tangent_share`` of its multiplier.

    The tangent gets a square and no Hessian, and the rest gets the Hessian and no square. One multiplier
    used for both would prove false things.
    """
    convex_set, v, n = point.set, left.vector, point.set.n
    cap = max(HEAVIEST * size, HEAVY)

    room = np.where(v > 0, point.z - convex_set.lower, convex_set.upper - point.z)
    pressed = (room <= PRESSED * delta) & (v != 0)
    pressed[n:] &= np.abs(v[n:]) > left.error[n:].max(initial=0.0) * 32
    room, push = np.where(pressed, room, 0.0), np.abs(v) * pressed
    rest = Residual(v * ~pressed, left.error, left.gap, 0.0)
    movable = (convex_set.lower < convex_set.upper)[:n]
    stray = delta * norm(left.error[:n] * movable) + auxiliary_gain(point, rest, proved=True)
    constant = left.gap + float(push @ room) + stray
    linear = -rest.vector * (np.arange(len(v)) < n)
    # Wherever ΔT ≥ 0, the slacks times their multipliers add up to at most this.
    total = constant + delta * norm(linear) + 0.5 * delta * delta * size + TINY

    reach = np.minimum(room + delta, convex_set.upper - convex_set.lower)
    reach[n:] = total / np.maximum(push[n:], TINY)
    diagonal = np.minimum(push / np.maximum(reach, TINY), cap)
    constant -= float(diagonal @ room**2)
    linear = linear - 2 * diagonal * room * np.sign(v)

    y, bend = duals.rows.copy(), None
    if point.count > point.linear:
        known = np.concatenate([np.full(b.count, isinstance(b, Quadratics)) for b in convex_set.curved])
        own = y[point.linear :] * (1 - tangent_share) * known
        y[point.linear :] -= own
        bend = convex_set.curved_hessian(point.z, own) if own.any() else None
    used = ((y != 0) & (point.below != point.above)).nonzero()[0]
    y = y[used]
    slacks = np.maximum(np.where(y > 0, point.above[used], -point.below[used]), 0.0)
    normals, weights = scale_rows(point.matrix[used], np.sign(y)), np.abs(y)
    shares, lifted = np.ones(len(y)), []
    for cone, dual in zip(convex_set.cones, duals.cones, strict=True):
        if not has_own_square(cone, n):  # the scalar slack ⟨Y, S⟩ of each piece
            sums = sp.csr_array((dual, np.arange(len(dual)), np.arange(0, len(dual) + 1, cone.size)))
            normals = stack([normals, dense(-sums @ cone.matrix)])
            slacks = np.concatenate([slacks, np.maximum(sums @ cone.slack(point.z), 0.0)])
            weights = np.concatenate([weights, np.ones(cone.count)])
            has_more = cone.kind in SYMMETRIC and can_cross_over(convex_set)
            shares = np.concatenate([shares, np.full(cone.count, 0.02 if has_more else 1.0)])
            lifted += [lifted_squares(cone, point.z, dual, delta, n, total)] if has_more else []
    lengths = np.maximum(row_norms(normals), LEAST_LENGTH)
    reach = slacks + delta * lengths
    if n < len(v):
        reach = np.where(row_norms(normals[:, n:]) > 0, total / weights, reach)
    ratios = shares * weights / reach
    for rows, values in lifted:  # they take the rest of their cones' multipliers
        normals, slacks = stack([normals, -rows]), np.concatenate([slacks, values])
        ratios = np.concatenate([ratios, np.full(len(values), 0.97)])
        lengths = np.concatenate([lengths, np.maximum(row_norms(rows), LEAST_LENGTH)])
    roots = np.sqrt(np.minimum(ratios, cap / lengths**2))
    return Squares(constant, linear, diagonal, scale_rows(normals, roots), slacks * roots, bend)


def has_own_square(cone: Cones, n: int) -> bool:
    return cone.kind in SYMMETRIC and not abs(cone.matrix[:, n:]).sum()


def cone_square(cone: Cones, z: Array, dual: Array, delta: float, n: int) -> tuple[float, Array, Array]:
    """Value, slope and Hessian of ⟨Y, S(d) M⁻¹ S(d)⟩, which is at most ⟨Y, S(d)⟩ when 0 ⪯ S(d) ⪯ M.

    For a second-order cone the product is that of its Jordan algebra.
    """
    value, slope, curvature = 0.0, np.zeros(n), np.zeros((n, n))
    slacks = cone.slack(z)
    for start in range(0, len(dual), cone.size):
        piece = slice(start, start + cone.size)
        matrix, slack, y = dense(cone.matrix[piece])[:, :n], slacks[piece], dual[piece]
        columns, inflation = np.column_stack([slack, matrix]), INFLATION * norm(slack) + LEAST_LENGTH
        if cone.kind is ConeKind.SEMIDEFINITE:
            parts = unpack(columns.T)
            reach = delta * float(np.linalg.norm(matrix, 2)) + inflation
            inverse = np.linalg.inv(parts[0] + reach * np.eye(parts.shape[1]))
            form = (unpack(y) @ parts).reshape(n + 1, -1) @ (parts @ inverse).reshape(n + 1, -1).T
            form = 0.5 * (form + form.T)
        else:
            signs = np.append(1.0, -np.ones(cone.size - 1))
            top = slack.copy()
            top[0] += delta * (norm(matrix[0]) + float(np.linalg.norm(matrix[1:], 2))) + inflation
            inverse = signs * top / float(top @ (signs * top))
            form = np.outer(inverse @ columns, y @ columns)
            form = form + form.T - float(y @ (signs * inverse)) * columns.T @ (signs[:, None] * columns)
        form *= 1 - SPARE
        value, slope, curvature = value + form[0, 0], slope + 2 * form[0, 1:], curvature + 2 * form[1:, 1:]
    return value, slope, curvature
