"""Facial reduction: a quadratic or a cone without an interior gives way to the equalities it implies.

Multipliers that leave no residual and no gap show that every point of the set lies on the faces that they
expose. They count only if both vanish to rounding, so a set that is merely thin is left as it is.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, dense, norm, row_norms, scale_rows
from iarqp_con.cones import Cones
from iarqp_con.convex_set import ConvexSet, widen
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.crossover import newton_on_face
from iarqp_con.subproblems.geometry.first_order import residual
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals, can_cross_over
from iarqp_con.tolerances import ROUNDING, TINY

CLEAR = 1e-8  # the depth that shows slack, relative to the constraint's terms
SHARP = 1e-10  # the squared radius of a ball that rounding blurs, relative to its centre's
NEAR_DUAL = 1e-5  # how far restored multipliers may miss the dual cones, relative to the largest
BLURRED = 1e8  # terms this much larger than their slack mean the cone's tip, which has no normal
OUTSIDE = -16 * ROUNDING
"""Constraints that miss each other by less than this, relative to their terms, are taken to touch."""
STRONG = 1e-3
"""A multiplier under this share of the largest exposes nothing. A later round may find its constraint."""


def has_slack(point: Point) -> bool:
    """Whether the point is clearly inside every quadratic and conic constraint."""
    convex_set, z = point.set, point.z
    return all((block.values(z) < -CLEAR * block.terms(z)).all() for block in convex_set.quadratics) and all(
        (clearance(cone, z) > CLEAR).all() for cone in convex_set.cones
    )


def clearance(cone: Cones, z: Array) -> Array:
    """The depth of each piece, relative to its terms; evened out first, unless it is clear as it is."""
    shares = cone.depth_at(z) / np.maximum(cone.terms(z), TINY)
    if (np.abs(shares) > CLEAR).all() or (even := cone.balance(z).cones) is cone:
        return shares
    own = even.depth_at(z) / np.maximum(even.terms(z), TINY)
    return np.where(np.abs(own) > np.abs(shares), own, shares)


def least_clearance(cones: tuple[Cones, ...], z: Array) -> float:
    return min((float(clearance(cone, z).min()) for cone in cones), default=np.inf)


def has_sharp_ball(convex_set: ConvexSet) -> bool:
    """Whether a ball is so small for its place that rounding blurs its tangents. As a cone it needs none."""
    return any(
        (np.abs(block.bound) < SHARP * np.bincount(block.group, block.offset**2, block.count))[
            row_norms(block.linear) == 0
        ].any()
        for block in convex_set.quadratics
    )


def deepest_in_cones(conic: ConvexSet, z: Array, deadline: float) -> tuple[Point, Duals] | None:
    """Maximises the least depth in the cones, within the bounds and rows. Smooth constraints are left out."""
    matrices = (conic.rows, *(cone.matrix for cone in conic.cones))
    used = np.flatnonzero(sum(abs(matrix).sum(axis=0) for matrix in matrices))
    cones = tuple(cone.mapped(cone.matrix[:, used]) for cone in conic.cones)
    limits = conic.lower[used], conic.upper[used], conic.rows[:, used], conic.row_lower, conic.row_upper
    part = ConvexSet(int(np.count_nonzero(used < conic.n)), *limits, cones=cones)
    found = _deepest(part, z[used], deadline) if can_cross_over(part) else None
    if found is None:
        return None
    z = conic.clip(z)
    z[used] = found[0]
    return Point(replace(conic, curved=()), z), found[1]


def _deepest(conic: ConvexSet, z: Array, deadline: float) -> tuple[Array, Duals] | None:
    slope, scale = np.append(0 * z, -1.0), Point(conic, z).scale
    lifted = conic.lifted(scale, [-cone.axis(_norms(cone)) for cone in conic.cones])
    answer = solve_conic(lifted, np.append(z, 0.0), slope, None, scale, deadline)
    if answer is None or answer.is_infeasible:
        return None
    point = Point(lifted, np.append(z, 0.0) + answer.d)
    found = newton_on_face(point, answer.duals, lambda _: (slope, np.empty((0, 0))), margin=0.0)
    deepest, duals = found or (point.z, answer.duals)
    return deepest[:-1], duals


def _norms(cone: Cones) -> Array:
    """The largest row of each piece, or 1 if it has none."""
    largest = cone.largest_rows()
    return np.where(largest > 0, largest, 1.0)


@dataclass(frozen=True)
class Reduction:
    """``set`` has the same points as ``before``, with more rows and with smaller or fewer cones."""

    before: ConvexSet
    set: ConvexSet
    proof: Duals
    maps: tuple[Matrix, ...]
    """The new rows, then each new block of cones, as maps of the old slacks laid end to end."""

    def restore(self, duals: Duals) -> Duals:
        """Multipliers in the dual cones need not exist here. Adding some of the proof brings them near."""
        assert duals.bounds is not None and self.proof.bounds is not None
        old, new = len(self.before.row_lower), len(self.set.row_lower)
        parts = zip((-duals.rows[old:new], *duals.cones), self.maps, strict=True)
        whole = sum(matrix.T @ dual for dual, matrix in parts)
        cones = np.split(whole, np.cumsum([len(cone.offset) for cone in self.before.cones])[:-1])
        size = float(np.abs(np.concatenate([whole, duals.rows, duals.bounds])).max())
        for share in (0.0, *size * 10.0 ** np.arange(7)):
            restored = Duals(
                np.concatenate([duals.rows[:old] + share * self.proof.rows, duals.rows[new:]]),
                tuple(y + share * extra for y, extra in zip(cones, self.proof.cones, strict=True)),
                duals.bounds + share * self.proof.bounds,
            )
            if self._violation(restored) <= NEAR_DUAL * size:
                break
        return restored

    def _violation(self, duals: Duals) -> float:
        assert duals.bounds is not None and self.proof.bounds is not None
        before = self.before
        linear = np.concatenate([duals.bounds, duals.rows[: len(before.row_lower)]])
        sides = np.sign(np.concatenate([self.proof.bounds, self.proof.rows]))
        sides *= np.concatenate([before.lower < before.upper, before.row_lower < before.row_upper])
        depths = [cone.depth(y, dual=True) for cone, y in zip(before.cones, duals.cones, strict=True)]
        return -float(np.concatenate([linear * sides, *depths]).min())


def reduce_to_face(conic: ConvexSet, deepest: Point, duals: Duals) -> Reduction | None:
    """None unless the multipliers of ``deepest_in_cones`` prove that some cone has no slack."""
    proof, depth = _proof(deepest, duals)
    if not OUTSIDE <= depth <= ROUNDING or proof.bounds is None:
        return None
    try:
        zero, nonnegative, blocks = _exposed(conic, proof)
    except np.linalg.LinAlgError:
        return None
    matrix = sp.vstack([sp.csr_array(cone.matrix) for cone in conic.cones], format="csr")
    affine = widen(matrix, np.concatenate([cone.offset for cone in conic.cones]))
    linear = sp.vstack([zero, nonnegative], format="csr")
    rates, constants = _image(linear, affine)
    lengths = row_norms(rates)
    is_equality = np.arange(len(lengths)) < zero.shape[0]
    if ((lengths == 0) & ((constants < 0) | (constants > 0) & is_equality)).any():
        return None  # the face misses the set, which comes near it only at infinity
    kept = lengths.nonzero()[0]
    linear = scale_rows(linear[kept], np.ldexp(1.0, -np.frexp(lengths[kept])[1]))
    rows, offset = _image(linear, affine)
    lower, upper = _pinned(conic.lower, conic.upper, proof.bounds)
    row_lower, row_upper = _pinned(conic.row_lower, conic.row_upper, proof.rows)
    cones = tuple(Cones(like.kind, like.size, *_image(part, affine), like.exponents) for like, part in blocks)
    reduced = replace(
        conic,
        lower=lower,
        upper=upper,
        rows=sp.vstack([sp.csr_array(conic.rows), rows], format="csr"),
        row_lower=np.concatenate([row_lower, -offset]),
        row_upper=np.concatenate([row_upper, np.where(is_equality[kept], -offset, np.inf)]),
        cones=cones,
    )
    return Reduction(conic, reduced, proof, (linear, *(part for _, part in blocks)))


def is_asymptotic(before: ConvexSet, z: Array) -> bool:
    """Whether a point of a reduced set is so far out that a constant in a cone has passed for rounding."""
    return any(((clearance(cone, z) < -STRONG) & cone.has_constant).any() for cone in before.cones)


def proves_empty(deepest: Point, duals: Duals) -> bool:
    """Whether the multipliers of ``deepest_in_cones`` show that the set misses by more than rounding."""
    return _proof(deepest, duals)[1] < OUTSIDE


def _proof(point: Point, duals: Duals) -> tuple[Duals, float]:
    """The multipliers, scaled and with those of the bounds; and a depth, relative to the terms, that no point
    exceeds. It is infinite unless their residual vanishes but for rounding."""
    pairs = zip(point.set.cones, duals.cones, strict=True)
    unit = max(float((_norms(cone) * cone.norms(y)).max()) for cone, y in pairs)
    if not 0 < unit < np.inf:
        return duals, np.inf
    duals = Duals(duals.rows / unit, tuple(y / unit for y in duals.cones))
    convex_set, z, y = point.set, point.z, duals.rows
    vector = residual(point, 0 * z, duals).vector
    bounds = -vector * (z == np.where(vector > 0, convex_set.lower, convex_set.upper))
    sizes = point.magnitudes.T @ np.where(y != 0, np.maximum(np.abs(y), 1.0), 0.0)
    gap = float(y[y != 0] @ np.where(y > 0, point.above, point.below)[y != 0])
    terms = float(np.abs(y) @ point.terms + np.abs(bounds) @ np.abs(z))
    for cone, dual in zip(convex_set.cones, duals.cones, strict=True):
        weights = cone.norms(dual)
        # Far from the origin, rounding the slack turns the boundary's normal by this many roundings.
        blur = cone.terms(z) / cone.norms(cone.slack(z))
        blur = np.where(blur < BLURRED, blur, 1.0) * (weights > 0)
        sizes = sizes + abs(cone.matrix).T @ np.repeat(blur / _norms(cone), cone.size)
        gap, terms = gap + float(dual @ cone.slack(z)), terms + float(weights @ cone.terms(z))
    is_exact = (np.abs(vector + bounds) <= ROUNDING * sizes).all()
    return replace(duals, bounds=bounds), gap / (terms or 1.0) if is_exact else np.inf


def _exposed(conic: ConvexSet, proof: Duals) -> tuple[Matrix, Matrix, list[tuple[Cones, Matrix]]]:
    """Maps of all the slacks: to what is zero, to what is nonnegative, and to each block that stays."""
    identity = sp.eye_array(sum(len(cone.offset) for cone in conic.cones), format="csr")
    zero, nonnegative, blocks, first = [identity[:0]], [identity[:0]], [], 0
    for cone, dual in zip(conic.cones, proof.cones, strict=True):
        places = first + np.arange(len(dual)).reshape(-1, cone.size)
        pieces, first = dual.reshape(-1, cone.size) * _norms(cone)[:, None], first + len(dual)
        is_strong = row_norms(pieces) >= 10 * STRONG
        for index in is_strong.nonzero()[0].tolist():
            maps = cone.shape.exposed(index, pieces, STRONG * norm(pieces[index]))
            own = identity[places[index]]
            zero.append(_tidy(maps[0]) @ own)
            nonnegative.append(_tidy(maps[1]) @ own)
            if size := len(maps[2]):
                blocks.append((replace(cone, size=size), _tidy(maps[2]) @ own))
        if not is_strong.all():
            exponents = None if cone.exponents is None else cone.exponents[~is_strong]
            blocks.append((replace(cone, exponents=exponents), identity[places[~is_strong].ravel()]))
    return sp.vstack(zero, format="csr"), sp.vstack(nonnegative, format="csr"), blocks


def _tidy(matrix: Array) -> Matrix:
    return sp.csr_array(matrix * (np.abs(matrix) > ROUNDING))


def _image(part: Matrix, affine: Matrix) -> tuple[Matrix, Array]:
    """The matrix and offset of part @ slacks, without the entries that are only what a cancellation left."""
    product = part @ affine
    product = sp.csr_array(product * (abs(product) > ROUNDING * (abs(part) @ abs(affine))))
    return product[:, :-1], dense(product[:, -1:])[:, 0]


def _pinned(lower: Array, upper: Array, multipliers: Array) -> tuple[Array, Array]:
    """The limits, with each side that a strong multiplier presses on as an equality."""
    return np.where(multipliers > STRONG, upper, lower), np.where(multipliers < -STRONG, lower, upper)
