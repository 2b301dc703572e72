"""Why a set is empty: a small group of constraints that conflict, and the multipliers that show it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np

from iarqp_con.arrays import Array, Matrix
from iarqp_con.convex_set import ConvexSet, Curved, Multipliers, Quadratics, Ray
from iarqp_con.subproblems.geometry.phase_one.curved import DECIDED, deepening
from iarqp_con.subproblems.geometry.phase_one.rays import polished
from iarqp_con.subproblems.geometry.phase_one.reduction import deepest_in_cones
from iarqp_con.subproblems.geometry.phase_one.rows import attempts, natural_sizes
from iarqp_con.subproblems.geometry.working_set import ConicView, Duals

MOST_SEARCHES = 60  # spent on making the group smaller
MOST_SECONDS = 2.0  # likewise: a longer group is no less of a proof
KINDS = ("lower bound of variable", "upper bound of variable", "row", "smooth constraint", "cone")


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
        return Conflict(
            list(dict.fromkeys([items.name(crossed), items.name(size + crossed)])), items.no_ray()
        )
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
        for ray in polished(linear, Duals(attempt.multipliers), z, np.maximum(sizes, np.abs(z))):
            yield Ray(replace(ray.multipliers, curved=unused[0], cones=unused[1]), ray.at)
    if part.is_polyhedron:
        return
    units = sizes
    for deepest in deepening(part, z, sizes, deadline):
        z, units = deepest.z, np.maximum(deepest.units, np.abs(deepest.z) * DECIDED)
        if deepest.depth > DECIDED and (part.curved_values(z) <= 0).all():
            return
        if deepest.depth < 0:
            yield from polished(part, deepest.duals, z, units)
    view = ConicView(part)
    if view.set.cones and (found := deepest_in_cones(view.set, z, deadline)) is not None:
        duals = replace(found[1], rows=np.append(found[1].rows, np.zeros(view.set.curved_count)))
        yield from polished(part, view.restore(duals), found[0].z, units)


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
        y, own, (_, _, rows, smooth, cones) = (
            self.no_ray().multipliers,
            ray.multipliers,
            np.split(kept, self.ends[:-1]),
        )
        y.bounds[:], y.rows[rows], y.curved[smooth] = own.bounds, own.rows, own.curved
        for block, dual in zip(np.flatnonzero(cones), own.cones, strict=True):
            y.cones[block][:] = dual
        return Ray(y, ray.at)


def _chosen(block: Curved, on: Array) -> Curved:
    if on.all():
        return block
    if not isinstance(block, Quadratics):
        return _Chosen(block, np.flatnonzero(on))
    entries, rows = np.flatnonzero(on[block.group]), np.flatnonzero(on)
    group = (np.cumsum(on) - 1)[block.group[entries]]
    return Quadratics(
        block.factor[entries], block.offset[entries], group, block.linear[rows], block.bound[rows]
    )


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
