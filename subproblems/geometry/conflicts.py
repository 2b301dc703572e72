"""Why a set is empty: a small group of constraints that conflict."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, scale_rows
from iarqp_con.convex_set import ConvexSet, Quadratics
from iarqp_con.subproblems.geometry.conic_move import ConicAnswer, solve_conic
from iarqp_con.subproblems.geometry.point import Point

SUSPECT = 1e-7  # the least weight that counts in a ray, relative to the largest
BROKEN = 1e-9  # absolute: the excess of a smooth constraint that earns it another tangent
MOST_SOLVES = 60  # spent on making the group smaller
KINDS = ("lower bound of variable", "upper bound of variable", "row", "smooth constraint", "cone")


def find_conflict(convex_set: ConvexSet, deadline: float) -> list[str] | None:
    """The names in a group that no point satisfies, or None if emptiness cannot be shown.

    A solver's certificate of infeasibility picks the suspects, and each is then dropped if the rest conflict.
    """
    labels, size = convex_set.labels, convex_set.size
    groups = (labels.lower, labels.upper, labels.rows, labels.curved, labels.cones)
    counts = (size, size, len(convex_set.row_lower), convex_set.curved_count, len(convex_set.cones))
    ends = np.cumsum(counts)

    def name(item: int) -> str:
        kind = int(np.searchsorted(ends, item, side="right"))
        index = item - ends[kind] + counts[kind]
        given: Sequence[object] = groups[kind]
        label = given[index] if index < len(given) else None
        return f"{KINDS[kind]} {index}" if label is None else str(label)

    for crossed in np.flatnonzero(convex_set.lower > convex_set.upper)[:1]:
        return list(dict.fromkeys([name(crossed), name(size + crossed)]))
    for crossed in np.flatnonzero(convex_set.row_lower > convex_set.row_upper)[:1]:
        return [name(2 * size + crossed)]
    weights = _ray(convex_set, np.ones(ends[-1], bool), deadline)
    if weights is None:
        return None
    kept = weights > SUSPECT * weights.max()
    if _ray(convex_set, kept, deadline) is None:
        kept = weights > 0
    members: dict[str, list[int]] = {}
    for item in sorted(np.flatnonzero(kept).tolist(), key=lambda item: weights[item]):
        members.setdefault(name(item), []).append(item)
    names, solves, block = list(members), 0, max(1, len(members) // 2)
    while block and solves < MOST_SOLVES:
        position = 0
        while position < len(names) and solves < MOST_SOLVES:
            trial, solves = kept.copy(), solves + 1
            trial[[item for text in names[position : position + block] for item in members[text]]] = False
            if _ray(convex_set, trial, deadline) is None:
                position += block
            else:
                kept, names = trial, names[:position] + names[position + block :]
        block //= 2
    return sorted(names, key=lambda text: min(members[text]))


def _ray(convex_set: ConvexSet, kept: Array, deadline: float) -> Array | None:
    """The weight of each constraint in a proof that the kept ones conflict; None if they do not."""
    size, linear, curved = convex_set.size, len(convex_set.row_lower), convex_set.curved_count
    lower, upper, rows, smooth, cones = np.split(kept, np.cumsum([size, size, linear, curved]))
    blocks, owners, first = [], list[int](), 0
    for block in convex_set.curved:
        if isinstance(block, Quadratics):
            on = smooth[first : first + block.count]
            factor, slope = (
                scale_rows(block.factor, 1.0 * on[block.group]),
                scale_rows(block.linear, 1.0 * on),
            )
            offset, bound = block.offset * on[block.group], np.where(on, block.bound, 1.0)
            blocks.append(Quadratics(factor, offset, block.group, slope, bound))
            owners += range(first, first + block.count)
        first += block.count
    part = replace(
        convex_set,
        lower=np.where(lower, convex_set.lower, -np.inf),
        upper=np.where(upper, convex_set.upper, np.inf),
        rows=sp.csr_array(convex_set.rows),
        row_lower=np.where(rows, convex_set.row_lower, -np.inf),
        row_upper=np.where(rows, convex_set.row_upper, np.inf),
        curved=tuple(blocks),
        cones=tuple(cone for cone, on in zip(convex_set.cones, cones, strict=True) if on),
    )
    smooth, cuts = smooth.copy(), list[int]()
    smooth[owners] = False
    answer = _with_tangents(convex_set, part, smooth, cuts, deadline)
    if answer is None or answer.duals.bounds is None:
        return None
    duals, cone_weights = np.abs(answer.duals.rows), np.zeros(len(cones))
    cone_weights[cones] = [np.abs(dual).max() for dual in answer.duals.cones]
    curved_weights = np.bincount([*cuts, *owners], duals[linear:], curved) if curved else np.empty(0)
    sides = np.maximum([-answer.duals.bounds, answer.duals.bounds], 0)
    return np.concatenate([*sides, duals[:linear], curved_weights, cone_weights])


def _with_tangents(
    whole: ConvexSet, part: ConvexSet, smooth: Array, cuts: list[int], deadline: float
) -> ConicAnswer | None:
    """Adds tangents of the constraints assumed convex, until they empty the part or all hold."""
    z = np.zeros(whole.size)
    for _ in range(40):
        answer = solve_conic(part, z, 0 * z, sp.eye_array(len(z)) if smooth.any() else None, 1.0, deadline)
        if answer is None or answer.is_infeasible:
            return answer
        z = z + answer.d
        point = Point(whole, z)
        broken = point.linear + np.flatnonzero(smooth & (point.above[point.linear :] < -BROKEN))
        if not len(broken):
            return None
        cuts += (broken - point.linear).tolist()
        part = replace(
            part,
            rows=sp.vstack([part.rows, sp.csr_array(point.matrix[broken])], format="csr"),
            row_lower=np.append(part.row_lower, point.below[broken]),
            row_upper=np.append(part.row_upper, point.above[broken] + point.matrix[broken] @ z),
        )
    return None
