"""The evidence that each verdict needs, checked on the set as it was given.

Nothing here searches, and nothing is shared with the search: it reads the set's data, before any scaling or
reduction, and judges each constraint against its own terms. Every comparison fails on NaN.
"""

from collections.abc import Callable

import numpy as np

from iarqp_con.arrays import Array, Matrix
from iarqp_con.cones import ConeKind, Cones, unpack
from iarqp_con.convex_set import ConvexSet, Curved, Multipliers, Quadratics

INSIDE = 1e-9
"""A point may miss a constraint other than a bound by this share of the constraint's terms."""
CANCELLED = 1e-13
"""In a ray, a sum that is this share of its terms counts as zero. More would hide a set 1e12 away."""
JITTERS = 6
"""The perturbed points that size the terms of a constraint which is known only by its values."""


def is_inside(convex_set: ConvexSet, z: Array, share: float = INSIDE) -> bool:
    if not (np.isfinite(z).all() and (convex_set.lower <= z).all() and (z <= convex_set.upper).all()):
        return False
    level, allowed = convex_set.rows @ z, share * (abs(convex_set.rows) @ abs(z))
    return (
        bool((np.maximum(convex_set.row_lower - level, level - convex_set.row_upper) <= allowed).all())
        and all((block.values(z) <= share * block.terms(z)).all() for block in convex_set.curved)
        and all(
            _in_cones(cone, cone.slack(z), share * (abs(cone.matrix) @ abs(z) + abs(cone.offset)))
            for cone in convex_set.cones
        )
    )


def holds_as_written(sides: Callable[[Array], tuple[Array, Array]], x: Array, share: float = INSIDE) -> bool:
    """Whether left ≤ right for the user's own expressions, or would be within ``share`` of x."""
    left, right = sides(x)
    allowed = share * np.nan_to_num(abs(left) + abs(right), posinf=0.0)
    if (holds := (left <= right + allowed)).all():
        return True
    reach = share * abs(x) + CANCELLED * abs(x).max(initial=0.0)
    moves = reach * np.random.default_rng(0).standard_normal((JITTERS, len(x)))
    excess = np.array([left - right, *(np.subtract(*sides(x + move)) for move in (*moves, *-moves))])
    excess[np.isinf(excess)] = np.nan
    least, most = np.fmin.reduce(excess), np.fmax.reduce(excess)
    return bool((holds | (least <= allowed + (most - least))).all())


def proves_empty(convex_set: ConvexSet, multipliers: Multipliers, at: Array) -> bool:
    """Whether the multipliers add the constraints up to slope @ z ≤ limit, which no point of the box meets.

    Quadratics enter by their tangents ``at`` a point. The multipliers of bounds are not read. No other curved
    constraint may enter: its set is convex on the user's word, but a tangent needs a convex function.
    """
    if (convex_set.lower > convex_set.upper).any() or (convex_set.row_lower > convex_set.row_upper).any():
        return True
    y, weights = multipliers.rows, multipliers.curved
    sides = np.where(y > 0, convex_set.row_upper, np.where(y < 0, convex_set.row_lower, 0.0))
    slope, sizes = convex_set.rows.T @ y, abs(convex_set.rows).T @ abs(y)
    limit, terms = y @ sides, abs(y) @ abs(sides)
    if (used := weights != 0).any():
        is_convex = [isinstance(block, Quadratics) for block in convex_set.curved for _ in range(block.count)]
        if not ((weights >= 0).all() and np.array(is_convex)[used].all()):
            return False
        tangents, w = convex_set.curved_jacobian(at)[np.flatnonzero(used)], weights[used]
        slope = slope + tangents.T @ w
        sizes = sizes + abs(tangents).T @ w + abs(convex_set.curved_hessian(at, weights)) @ abs(at)
        limit += w @ (tangents @ at - convex_set.curved_values(at)[used])
        terms += w @ convex_set.curved_terms(at)[used]
    for cone, dual in zip(convex_set.cones, multipliers.cones, strict=True):
        if not _in_dual_cones(cone, dual):
            return False
        slope, sizes = slope - cone.matrix.T @ dual, sizes + abs(cone.matrix).T @ abs(dual)
        limit, terms = limit + dual @ cone.offset, terms + abs(dual) @ abs(cone.offset)
    corner = np.where(slope > 0, convex_set.lower, convex_set.upper)
    corner = np.where(abs(slope) <= CANCELLED * sizes, at, corner)
    return bool(slope @ corner - limit > CANCELLED * (terms + sizes @ abs(corner)))


def recedes(convex_set: ConvexSet, z: Array, direction: Array) -> bool:
    """Whether the set never ends along the direction from z, which lies as far out as values were taken."""
    d, size = direction, abs(direction)
    if not (np.isfinite(d).all() and d.any()):
        return False
    if np.isfinite(np.where(d > 0, convex_set.upper, convex_set.lower))[d != 0].any():
        return False

    def signs(matrix: Matrix) -> Array:
        rates = matrix @ d
        return np.sign(rates) * (abs(rates) > CANCELLED * (abs(matrix) @ size))

    def is_open(block: Curved) -> bool:
        if isinstance(block, Quadratics):
            return not signs(block.factor).any() and bool((signs(block.linear) <= 0).all())
        return bool((signs(block.jacobian(z)) <= 0).all())

    rates = signs(convex_set.rows)
    return (
        not np.isfinite(np.where(rates > 0, convex_set.row_upper, convex_set.row_lower))[rates != 0].any()
        and all(map(is_open, convex_set.curved))
        and all(
            _in_cones(cone, cone.matrix @ d, CANCELLED * (abs(cone.matrix) @ size))
            for cone in convex_set.cones
        )
    )


def _in_dual_cones(cone: Cones, dual: Array) -> bool:
    """Each dual cone is a linear image of the cone."""
    pieces = dual.reshape(-1, cone.size).copy()
    if cone.kind is ConeKind.EXPONENTIAL:
        pieces[:, 0], pieces[:, 1] = pieces[:, 0] - pieces[:, 1], -pieces[:, 0]
    elif cone.kind is ConeKind.POWER:
        pieces[:, :-1] /= cone.exponents
    return _in_cones(cone, pieces, CANCELLED * abs(pieces))


def _in_cones(cone: Cones, entries: Array, errors: Array) -> bool:
    """Whether moving each entry by no more than its own error brings every piece into its cone."""
    v, e = entries.reshape(-1, cone.size), errors.reshape(-1, cone.size)
    if not np.isfinite(v).all():
        return False
    raised, shrunk = v + e, np.maximum(abs(v) - e, 0.0)
    if cone.kind is ConeKind.SECOND_ORDER:
        holds = np.hypot.reduce(shrunk[:, 1:], axis=1, initial=0.0) <= raised[:, 0]
    elif cone.kind is ConeKind.SEMIDEFINITE:
        holds = np.linalg.eigvalsh(unpack(v))[:, 0] >= -np.linalg.norm(e, axis=1)
    elif cone.kind is ConeKind.EXPONENTIAL:  # x ≤ y log(z / y), whose right side is largest at y = z / e
        y = np.clip(raised[:, 2] / np.e, np.maximum(v[:, 1] - e[:, 1], 0.0), raised[:, 1])
        top = np.where(y > 0, y * (np.log(raised[:, 2]) - np.log(y)), 0.0)
        holds = (raised[:, 1:] >= 0).all(axis=1) & (v[:, 0] - e[:, 0] <= top)
    elif cone.kind is ConeKind.POWER:
        mean = np.prod(raised[:, :-1] ** cone.exponents, axis=1)
        holds = (raised[:, :-1] >= 0).all(axis=1) & (shrunk[:, -1] <= mean)
    else:
        raise NotImplementedError(f"The check of verdicts knows no {cone.kind.value} cone.")
    return bool(holds.all())
