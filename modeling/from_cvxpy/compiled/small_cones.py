"""Presolve steps for cones that hold constants, which must not be added to numbers of another size."""

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.modeling.expressions.lowering import IMBALANCE
from iarqp_con.modeling.from_cvxpy.compiled.rows import Kind, Rows, where
from iarqp_con.modeling.linear_set import INWARD


def rotate(rows: Rows, heads: Array) -> None:
    """(t, u₁) becomes (t - u₁, t + u₁), whose product is t² - u₁²."""
    rows.add(np.repeat([-1.0, 1.0], len(heads)), np.r_[heads + 1, heads], np.r_[heads, heads + 1])


def separate_factors(rows: Rows) -> None:
    """cvxpy states ‖u‖² ≤ a b through a + b and a - b. Were 1e-20 put in for a, b = 1 would swallow it."""
    heads, matrix = rows.heads(Kind.SECOND_ORDER), rows.matrix
    heads = heads[rows.cone_size[heads] > 2]
    first, second = matrix.counts[heads], matrix.counts[heads + 1]
    heads = heads[(first <= 2 * second) & (second <= 2 * first)]  # or too few of their entries could cancel
    if not len(heads):
        return
    after = sum(matrix.pair_counts(heads, heads + 1, sign) for sign in (1, -1))
    heads = heads[after <= matrix.counts[heads] + matrix.counts[heads + 1]]
    if len(heads):
        rotate(rows, heads)
        rows.kind[rows.in_cone(rows.mask(heads))] = Kind.ROTATED


def join_factors(rows: Rows) -> None:
    """Makes the rotated cones second-order cones again, from factors of like size."""
    if not len(heads := rows.heads(Kind.ROTATED)):
        return
    norms = np.sqrt(np.bincount(rows.matrix.row, rows.matrix.value**2, rows.count))
    first, second = (np.frexp(norms[heads + k])[1] for k in (0, 1))
    factor = np.exp2(np.where(abs(second - first) > IMBALANCE, (second - first) // 2, 0))
    keep = np.ones(rows.count)
    keep[heads], keep[heads + 1] = factor / 2, 0.5 / factor
    rows.add(np.r_[0.5 / factor, -factor / 2], np.r_[heads + 1, heads], np.r_[heads, heads + 1], keep)
    rows.kind[rows.in_cone(rows.mask(heads))] = Kind.SECOND_ORDER


def lower_to_rows(rows: Rows) -> None:
    """A cone of three rows, two of them constant, bounds the third: exp(-x) ≤ 1e-14 is x ≥ 32.2.

    Each bound is the cone's tangent plane there, so its multiplier gives the cone's.
    """
    is_kind = (rows.kind == Kind.EXPONENTIAL) | (rows.kind == Kind.POWER) | (rows.kind == Kind.ROTATED)
    heads = where(is_kind & (rows.position == 0) & (rows.cone_size == 3))
    if not len(heads):
        return
    members = heads[:, None] + np.arange(3)
    varies, values, kind = rows.matrix.lengths[members] > 0, rows.matrix.offset[members], rows.kind[heads]
    exponents = np.where(kind == Kind.POWER, rows.exponent[heads], 0.5)
    with np.errstate(all="ignore"):
        is_exponential = (kind == Kind.EXPONENTIAL)[:, None, None]
        normals = np.where(
            is_exponential, _exp_normals(varies, values), _power_normals(varies, values, exponents)
        )
    found = (varies.sum(axis=1) == 1) & np.isfinite(normals).all(axis=(1, 2))
    if not found.any():
        return
    members, normals = members[found], normals[found]
    sources, targets = np.broadcast_arrays(members[:, None, :], members[:, :2, None])
    rows.add(normals.ravel(), sources.ravel(), targets.ravel(), 1.0 - rows.mask(members.ravel()))
    bounds = members[:, :2].ravel()
    rows.shift(bounds, -INWARD * abs(rows.matrix.offset[bounds]))
    rows.kind[bounds], rows.is_rounded[bounds] = Kind.NONNEG, True
    rows.drop(np.r_[members[:, 2], members[~normals[:, 1].any(axis=1), 1]])


def _exp_normals(varies: Array, values: Array) -> Array:
    """For each cone, two inward normals, of which the second is zero. NaN where there is no such bound."""
    x, y, z = values.T
    ratio, one = np.where(varies[:, 0], np.log(z / y), x / y), np.ones(len(x))
    size = np.exp(ratio)
    normal = np.where(varies[:, 0], [-one, ratio - 1, y / z], [-size, size * (ratio - 1), one])
    normal[:, ~(y > 0) | varies[:, 1] | (size == 0)] = np.nan
    return np.stack([normal.T, 0 * normal.T], axis=1)


def _power_normals(varies: Array, values: Array, alpha: Array) -> Array:
    """For |t| ≤ a^alpha b^(1 - alpha). Only a t that varies has a second bound."""
    a, b, t = values.T
    a = np.where(varies[:, 0], (abs(t) / b ** (1 - alpha)) ** (1 / alpha), a)
    b = np.where(varies[:, 1], (abs(t) / a**alpha) ** (1 / (1 - alpha)), b)
    t = np.where(varies[:, 2], a**alpha * b ** (1 - alpha), t)
    normal = np.array([alpha / a, (1 - alpha) / b, -1 / t]).T
    normal /= abs(normal * varies).sum(axis=1, keepdims=True)
    normal[~((a > 0) & (b > 0))] = np.nan
    return np.stack([normal, normal * [1, 1, -1] * varies[:, 2:]], axis=1)
