"""Why a set is empty: a small group of constraints that conflict, and the multipliers that show it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, row_norms, scale_columns, scale_rows, stack
from iarqp_con.convex_set import ConvexSet, Curved, Multipliers, Quadratics, Ray
from iarqp_con.subproblems.geometry.dual_repair import dual_balance, least_norm
from iarqp_con.subproblems.geometry.phase_one.curved import DECIDED, deepening
from iarqp_con.subproblems.geometry.phase_one.reduction import deepest_in_cones
from iarqp_con.subproblems.geometry.phase_one.rows import attempts, natural_sizes
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import ConicView, Duals
from iarqp_con.tolerances import ROUNDING

MOST_SEARCHES = 60  # spent on making the group smaller
MOST_SECONDS = 2.0  # likewise: a longer group is no less of a proof
KINDS = ("lower bound of variable", "upper bound of variable", "row", "smooth constraint", "cone")
FAINT = (1e-8, 1e-4, 0.0)  # multipliers under one of these shares of the weightiest are tried as zero
MEANT_ZERO = 1e-4  # a sum or a multiplier that falls to this share of its terms, or of itself, should vanish
ROUNDS = 8  # of Newton's method on each ray


@dataclass(frozen=True)
class Conflict:
    names: list[str]
    ray: Ray
    """All zeros where two limits of one variable or row cross, which needs no multipliers."""


def find_conflict(convex_set: ConvexSet, deadline: float, accepts: Callable[[Ray], bool]) -> Conflict | None:
    """A group that no point satisfies, with a ray that ``accepts`` has passed; None if none is found.

    The first ray picks the suspects, and each is then dropped if the rest still conflict.
    """
    items, size = _Items(convex_set), convex_set.size
    for crossed in np.flatnonzero(convex_set.lower > convex_set.upper)[:1]:
        names = dict.fromkeys([items.name(crossed), items.name(size + crossed)])
        return Conflict(list(names), items.no_ray())
    for crossed in np.flatnonzero(convex_set.row_lower > convex_set.row_upper)[:1]:
        return Conflict([items.name(2 * size + crossed)], items.no_ray())
    sizes = natural_sizes(convex_set)

    def search(kept: Array, z: Array, until: float) -> Ray | None:
        rays = (items.whole(ray, kept) for ray in _rays(items.part(kept), z, sizes, until))
        return next(filter(accepts, rays), None)

    ray = search(np.ones(items.ends[-1], bool), np.zeros(size), deadline)
    if ray is None:
        return None
    deadline, searches = min(deadline, monotonic() + MOST_SECONDS), 0
    members = items.groups(ray)
    block, needed = max(1, len(members) // 2), set[str]()
    while block and searches < MOST_SEARCHES and monotonic() < deadline:
        dropped = [text for text in members if text not in needed][:block]
        if not dropped:
            block, needed = block // 2, set()
            continue
        kept, searches = np.zeros(items.ends[-1], bool), searches + 1
        kept[[item for text in members.keys() - dropped for item in members[text]]] = True
        if (smaller := search(kept, ray.at, deadline)) is None:
            needed.update(dropped)
        else:
            ray, members = smaller, items.groups(smaller)
    return Conflict(list(members), ray)


def _rays(part: ConvexSet, z: Array, sizes: Array, deadline: float) -> Iterator[Ray]:
    """Candidates: from the rows alone, then from the deepest point, then from that point made exact."""
    linear = replace(part, curved=(), cones=())
    unused = np.zeros(part.curved_count), tuple(np.zeros(len(cone.offset)) for cone in part.cones)
    for attempt in attempts(linear, z, sizes, deadline):
        z = attempt.z
        for ray in _polished(linear, Duals(attempt.multipliers), z, np.maximum(sizes, np.abs(z))):
            yield Ray(replace(ray.multipliers, curved=unused[0], cones=unused[1]), ray.at)
    if part.is_polyhedron:
        return
    units = sizes
    for deepest in deepening(part, z, sizes, deadline):
        z, units = deepest.z, np.maximum(deepest.units, np.abs(deepest.z) * DECIDED)
        if deepest.depth > DECIDED and (part.curved_values(z) <= 0).all():
            return
        if deepest.depth < 0:
            yield from _polished(part, deepest.duals, z, units)
    view = ConicView(part)
    if view.set.cones and (found := deepest_in_cones(view.set, z, deadline)) is not None:
        duals = replace(found[1], rows=np.append(found[1].rows, np.zeros(view.set.curved_count)))
        yield from _polished(part, view.restore(duals), found[0].z, units)


class _Items:
    """Numbers the lower bounds, the upper ones, the rows, the curved rows and the blocks of cones."""

    def __init__(self, convex_set: ConvexSet) -> None:
        self.set, size = convex_set, convex_set.size
        self.counts = (size, size, len(convex_set.row_lower), convex_set.curved_count, len(convex_set.cones))
        self.ends = np.cumsum(self.counts)

    def name(self, item: int) -> str:
        labels, kind = self.set.labels, int(np.searchsorted(self.ends, item, side="right"))
        index = item - self.ends[kind] + self.counts[kind]
        given: Sequence[object] = (labels.lower, labels.upper, labels.rows, labels.curved, labels.cones)[kind]
        label = given[index] if index < len(given) else None
        return f"{KINDS[kind]} {index}" if label is None else str(label)

    def groups(self, ray: Ray) -> dict[str, list[int]]:
        """The items that the ray uses, by name."""
        y, members = ray.multipliers, dict[str, list[int]]()
        used = [y.bounds < 0, y.bounds > 0, y.rows != 0, y.curved != 0, [dual.any() for dual in y.cones]]
        for item in np.flatnonzero(np.concatenate(used)).tolist():
            members.setdefault(self.name(item), []).append(item)
        return members

    def no_ray(self) -> Ray:
        cones = tuple(np.zeros(len(cone.offset)) for cone in self.set.cones)
        bounds, rows, curved = map(np.zeros, self.counts[1:4])
        return Ray(Multipliers(bounds, rows, curved, cones), np.zeros(self.set.size))

    def part(self, kept: Array) -> ConvexSet:
        whole, (lower, upper, rows, smooth, cones) = self.set, np.split(kept, self.ends[:-1])
        pieces = np.split(smooth, np.cumsum([block.count for block in whole.curved]))
        return replace(
            whole,
            lower=np.where(lower, whole.lower, -np.inf),
            upper=np.where(upper, whole.upper, np.inf),
            rows=whole.rows[np.flatnonzero(rows)],
            row_lower=whole.row_lower[rows],
            row_upper=whole.row_upper[rows],
            curved=tuple(_chosen(b, on) for b, on in zip(whole.curved, pieces, strict=False) if on.any()),
            cones=tuple(cone for cone, on in zip(whole.cones, cones, strict=True) if on),
        )

    def whole(self, ray: Ray, kept: Array) -> Ray:
        """A ray of ``part(kept)``, as one of the whole set."""
        y, own = self.no_ray().multipliers, ray.multipliers
        _, _, rows, smooth, cones = np.split(kept, self.ends[:-1])
        y.bounds[:], y.rows[rows], y.curved[smooth] = own.bounds, own.rows, own.curved
        for block, dual in zip(np.flatnonzero(cones), own.cones, strict=True):
            y.cones[block][:] = dual
        return Ray(y, ray.at)


def _chosen(block: Curved, on: Array) -> Curved:
    if on.all():
        return block
    return block.chosen(on) if isinstance(block, Quadratics) else _Chosen(block, np.flatnonzero(on))


@dataclass(frozen=True)
class _Chosen:
    """Some constraints of a block."""

    block: Curved
    rows: Array

    @property
    def count(self) -> int:
        return len(self.rows)

    def values(self, z: Array) -> Array:
        return self.block.values(z)[self.rows]

    def terms(self, z: Array) -> Array:
        return self.block.terms(z)[self.rows]

    def jacobian(self, z: Array) -> Matrix:
        return self.block.jacobian(z)[self.rows]

    def hessian(self, z: Array, weights: Array) -> Matrix:
        return self.block.hessian(z, np.bincount(self.rows, weights, self.block.count))


def _polished(convex_set: ConvexSet, duals: Duals, z: Array, units: Array) -> Iterator[Ray]:
    """Ever better rays from a solver's multipliers at z, for the caller to judge."""
    point = Point(convex_set, z)
    start = np.concatenate([point.signed(duals.rows), *duals.cones])
    weights = np.abs(start) * (abs(_normals(point)) @ units + _slacks(point, start))
    for cone, own in zip(convex_set.cones, convex_set.split(weights)[1:], strict=True):
        own[:] = np.repeat(own.reshape(-1, cone.size).max(axis=1), cone.size)  # a piece counts whole
    if not 0 < weights.max(initial=0.0) < np.inf:
        return
    masks = {(weights > share * weights.max()).tobytes(): share for share in FAINT}
    for mask in masks:
        multipliers, at = start * np.frombuffer(mask, bool) / weights.max(), point
        with suppress(np.linalg.LinAlgError, RuntimeError):
            for attempt in range(ROUNDS):
                multipliers = _valid(at, multipliers, units)
                yield _ray(at, multipliers)
                if (better := _cancel(at, multipliers, units, attempt > 1)) is None:
                    break
                at, multipliers = better


def _normals(point: Point) -> Matrix:
    return stack([sp.csr_array(point.matrix), *(-sp.csr_array(cone.matrix) for cone in point.set.cones)])


def _slacks(point: Point, multipliers: Array) -> Array:
    y = multipliers[: point.count]
    rows = np.where(y > 0, point.above, np.where(y < 0, point.below, 0.0))
    return np.abs(np.concatenate([rows, *(cone.slack(point.z) for cone in point.set.cones)]))


def _valid(point: Point, multipliers: Array, units: Array) -> Array:
    """With the signs that the rows allow, and in the dual cones."""
    rows, *duals = point.set.split(multipliers)
    for cone, dual in zip(point.set.cones, duals, strict=True):
        even = dual_balance(cone, point, units)
        own = even.carry(dual)
        depth = cone.depth(own, dual=True)
        lift = np.where(depth < -4 * EPS * cone.norms(own), -depth, 0.0)
        dual += even.restore(cone.axis(lift))
    return np.concatenate([point.signed(rows), *duals])


def _dual_normals(point: Point, multipliers: Array, units: Array) -> Matrix:
    """For each dual on its cone's boundary, the normal there: the slack, brought to its own boundary."""
    blocks = [sp.csr_array((0, point.count))]
    for cone, dual in zip(point.set.cones, point.set.split(multipliers)[1:], strict=True):
        even = dual_balance(cone, point, units)
        own, slack = even.carry(dual), even.cones.slack(point.z)
        normal = slack - cone.axis(cone.depth(slack))
        if even.tilts is not None:
            normal = cone.shape.turn(-even.tilts, None) @ normal
        pieces = sp.csr_array((normal, np.arange(len(dual)), np.arange(0, len(dual) + 1, cone.size)))
        blocks.append(pieces[np.flatnonzero(cone.depth(own, dual=True) < ROUNDING * cone.norms(own))])
    return sp.block_diag(blocks, format="csr")


def _ray(point: Point, multipliers: Array) -> Ray:
    rows, *cones = point.set.split(multipliers.copy())
    normals = _normals(point)
    slope, sizes = normals.T @ multipliers, abs(normals).T @ np.abs(multipliers)
    is_stopped = np.isfinite(np.where(slope > 0, point.set.lower, point.set.upper))
    bounds = -slope * (is_stopped & (np.abs(slope) > 4 * EPS * sizes))
    return Ray(Multipliers(bounds, rows[: point.linear], rows[point.linear :], tuple(cones)), point.z)


def _cancel(point: Point, multipliers: Array, units: Array, slides: bool) -> tuple[Point, Array] | None:
    """One Newton step, of least relative change, on the columns that no bound stops or that nearly cancel.

    With ``slides``, duals on their cones' boundaries move along them, where free steps kept leading out.
    """
    convex_set, normals = point.set, _normals(point)
    slope, effect = normals.T @ multipliers, scale_columns(sp.csr_array(normals.T), np.abs(multipliers))
    sizes = abs(effect) @ np.ones(len(multipliers))
    gaps = np.abs(point.slack_against(slope))
    is_open = (gaps > MEANT_ZERO * units) | (np.abs(slope) <= MEANT_ZERO * sizes)
    curvature = point.curvature(Duals(multipliers[: point.count]))
    if curvature is not None:  # moving the tangents costs nothing to first order, so it comes first
        moves = units * is_open / MEANT_ZERO**0.5
        effect = sp.hstack([effect, scale_columns(sp.csr_array(curvature), moves)], format="csr")
    if slides and convex_set.cones:
        held = scale_columns(_dual_normals(point, multipliers, units), np.abs(multipliers))
        held.resize((held.shape[0], effect.shape[1]))
        effect, ones = sp.vstack([effect, held], format="csr"), np.ones(held.shape[0], bool)
        slope, is_open = np.append(slope, 0.0 * ones), np.append(is_open, ones)
    lengths = row_norms(effect)
    columns = np.flatnonzero(is_open & (lengths > 0))
    if not len(columns):
        return None
    change = least_norm(scale_rows(effect[columns], 1 / lengths[columns]), -slope[columns] / lengths[columns])
    if not np.isfinite(change).all():
        return None
    changed = multipliers + np.abs(multipliers) * change[: len(multipliers)]
    changed[np.abs(changed) <= MEANT_ZERO * np.abs(multipliers)] = 0.0
    if curvature is None:
        return point, changed
    move = moves * change[len(multipliers) :]
    z = point.z + move
    return Point(convex_set, np.where(np.abs(z) <= MEANT_ZERO * np.abs(move), 0.0, z)), changed
