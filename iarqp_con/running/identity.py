"""Whether a checkpoint belongs to a set.

Version 3 holds a fingerprint of the constraints as the user stated them. Versions 1 and 2 hold a digest of
the set as their release translated it. Where that cannot be reproduced, such a file belongs to the set unless
something that it recorded is untrue of it.
"""

from collections.abc import Iterator, Sequence
from hashlib import sha256
from math import fsum
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.algorithm.run import Run
from iarqp_con.arrays import Array, norm
from iarqp_con.convex_set import ConvexSet, Quadratics
from iarqp_con.modeling.statement import Statement
from iarqp_con.modeling.translation import Translation
from iarqp_con.result import Iteration

UNIT = 1e-5  # below this share of a statement's median number, differences count absolutely
SAME_PRINT = 1e-8  # the relative change of one stated number that makes another problem
WEIGHTS = np.sqrt([2.0, 3.0, 5.0])
PROJECTED = 1e-5  # what a conic projection may move a point of the set, relative to the point's size
RECORDS = 4  # of the history, spread over it, that are put to the set
DIFFERENCE_ERROR = 1e-2  # what differences may have added to a recorded φ₁, relative to the largest one
CONTACT = 1e-2  # a point this near the boundary, relative to its size or to its step, counts as on it
SOLVED_EXACTLY = 100  # variables, up to which the releases finished each step's subproblem
STEPS_TAKEN_OFF = 3.0  # from values alone, their line search may have taken this many final steps off a step


def stated(translation: Translation, start: Array) -> Statement | None:
    return None if translation.statement is None else translation.statement(translation.to_user(start))


def fingerprint(statement: Statement, unit: float | None = None) -> list[float]:
    """A sum over the entries, so their order is immaterial, of phases that rounding barely turns."""
    entries = statement.entries
    if unit is None:
        sizes = np.abs(entries[np.isfinite(entries) & (entries != 0)])
        unit = UNIT * float(np.median(sizes)) if len(sizes) else UNIT
    phases = np.nan_to_num(np.arcsinh(entries / unit), nan=2e3, posinf=1e3, neginf=-1e3) @ WEIGHTS
    return [unit, len(entries), fsum(np.cos(phases)), fsum(np.sin(phases))]


def has_fingerprint(statement: Statement, saved: Sequence[float]) -> bool:
    return np.allclose(fingerprint(statement, saved[0]), saved, 0.0, SAME_PRINT)


def digest(convex_set: ConvexSet) -> str:
    """Of a translated set's numbers, however they are stored. That of a polyhedron must never change."""
    hashed = sha256()
    parts: list[Any] = [convex_set.lower, convex_set.upper, convex_set.rows]
    parts += [convex_set.row_lower, convex_set.row_upper, convex_set.cost]
    for block in convex_set.curved:
        if isinstance(block, Quadratics):
            parts += [block.factor, block.offset, block.group, block.linear, block.bound]
        else:
            irregular = np.arange(1, convex_set.size + 1) * 0.6180339887498949 % 1
            probe = np.clip(irregular, convex_set.lower, convex_set.upper)
            parts.append(np.nan_to_num(block.values(probe).astype(np.float32)))
    for cone in convex_set.cones:
        hashed.update(f"{cone.kind.value} {cone.size}".encode())
        parts += [cone.matrix, cone.offset, cone.exponents]
    for part in parts:
        if part is not None:
            matrix = sp.csr_array(part if np.ndim(part) == 2 else part[None, :], dtype=float, copy=True)
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
            for numbers in (matrix.shape, matrix.indptr, matrix.indices, matrix.data):
                hashed.update(np.asarray(numbers, "<f8").tobytes())
    return hashed.hexdigest()


def by_digest(saved: dict[str, Any], convex_set: ConvexSet, statement: Statement | None) -> bool | None:
    """Whether a file of version 1 or 2 is of this set. None if only the translation may differ."""
    if statement is not None and statement.polyhedron is not None:
        return saved["problem"]["set"] == digest(statement.polyhedron)
    if saved["problem"]["set"] == digest(convex_set):
        return True
    n, duals = convex_set.n, saved["state"].get("duals")
    was_box = len(saved["point"]) == n and not len(saved["tight"]) and duals is not None and not duals.cones
    return False if was_box and convex_set.is_box and convex_set.size == n else None


def is_near(projection: Array, x: Array) -> bool:
    """Whether x is in the set, as far as its projection can tell."""
    return norm(projection[: len(x)] - x) <= PROJECTED * max(1.0, norm(x))


def _holds(run: Run, x: Array) -> bool:
    return is_near(run.feasibility.project(x), x)


def holds_path(run: Run, history: Sequence[Iteration]) -> bool:
    """The points that were evaluated lie in the set."""
    return all(_holds(run, x) for x, step, _ in _sample(history) for x in (x, x + step))


def has_contact(run: Run, saved: dict[str, Any], history: Sequence[Iteration]) -> bool:
    """A last step whose multipliers were not zero ended on the set's boundary."""
    duals, convex_set = saved["state"].get("duals"), run.feasibility.set
    if not history or duals is None or len(saved["point"]) > SOLVED_EXACTLY or convex_set.cost is not None:
        return True
    last, force = history[-1], max(np.abs(part).max(initial=0.0) for part in (duals.rows, *duals.cones))
    is_unsolved = last.solver in ("none", "retreat") or saved["state"].get("strikes") is not None
    has_epigraph = (last.trial_fun if last.accepted else last.fun) != saved["state"]["value"]
    is_free = force <= max(DIFFERENCE_ERROR * last.phi, PROJECTED * max(record.phi for record in history))
    if is_unsolved or has_epigraph or is_free or last.x is None or last.step is None:
        return True
    end = last.x + last.step
    ways = np.random.default_rng(0).standard_normal((2, len(end)))
    ways *= CONTACT * max(1.0, norm(end)) / np.linalg.norm(ways, axis=1, keepdims=True)
    onward = last.step * (CONTACT if saved["method"]["supplied"] else STEPS_TAKEN_OFF)
    return not all(_holds(run, end + way) for way in (onward, *ways, *-ways))


def has_start(run: Run, start: Array, history: Sequence[Iteration]) -> bool:
    """A start was moved no farther than to the set's edge, unless the objective failed there."""
    if not history or (first := history[0].x) is None or np.isnan(start).any():
        return True
    free = (run.feasibility.set.lower < run.feasibility.set.upper)[: len(first)]
    way, reach = (start - first) * free, 100 * PROJECTED * max(1.0, norm(first))
    if norm(way) <= reach or not _holds(run, first + way * (reach / norm(way))):
        return True
    z = run.feasibility.project(start)
    return run.oracle.is_random or not np.isfinite(run.oracle.value(z)) or run.differentiate(z) is None


def has_measures(run: Run, translation: Translation, history: Sequence[Iteration]) -> bool:
    """No move in the set, of length up to 1, gains more to first order than the recorded bound on φ₁."""
    if run.oracle.is_random:
        return True
    kinked = translation.nonsmooth or (lambda x: 0.0)
    share = PROJECTED if run.oracle.order else DIFFERENCE_ERROR
    for x, _, phi in _sample(history)[-2:]:
        z, n = run.feasibility.project(x), len(x)
        if (derivatives := run.differentiate(z)) is None or not (slope := norm(derivatives.gradient)):
            continue
        x, gradient = z[:n], derivatives.gradient
        allowed = (1 + share) * phi + share * (slope + max(record.phi for record in history))
        for end in _projected_path(run, x, -gradient / slope):
            if gradient @ (x - end) + kinked(x) - kinked(end) > allowed:
                return False
    return True


def _projected_path(run: Run, x: Array, direction: Array) -> Iterator[Array]:
    for length in (10.0, 1.0, 0.1):
        move = run.feasibility.project(x + length * direction)[: len(x)] - x
        yield x + move / max(1.0, norm(move))


def _sample(history: Sequence[Iteration]) -> list[tuple[Array, Array, float]]:
    """The point, the step and the bound on φ₁, of the last record and a few others."""
    kept = [(one.x, one.step, one.phi) for one in history if one.x is not None and one.step is not None]
    return kept[:: -max(1, len(kept) // RECORDS)][::-1]
