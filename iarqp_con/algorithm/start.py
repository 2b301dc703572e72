"""Step 0: a feasible start at which the objective can be evaluated."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import isfinite

import numpy as np

from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.state import State
from iarqp_con.arrays import Array
from iarqp_con.errors import Halt, StartError
from iarqp_con.subproblems.backends.clock import halting_at
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point

CRUMB = 1e-9  # what a conic projection may be off by, relative to the point's scale
INWARD_SHARES = (1e-3, 1e-2, 0.1, 0.5)  # of the way to the interior, from a start that fails


def feasible_start(feasibility: Feasibility, x: Array) -> Point | None:
    """The projection of x. Missing entries start at 0, or a little inside a bound that excludes it."""
    missing = np.isnan(x)
    if missing.any():
        lower, upper = feasibility.set.lower[: len(x)], feasibility.set.upper[: len(x)]
        inset = np.minimum(0.5 * (upper - lower), 1.0)
        x = np.where(
            missing, np.where(lower >= 0, lower + inset, np.where(upper <= 0, upper - inset, 0.0)), x
        )
    point = None
    with suppress(Halt), halting_at(feasibility.deadline):
        if (point := feasibility.nearest(x)) is not None:
            point = with_least_cost(feasibility, _without_crumbs(feasibility, point, x))
    return point


def _without_crumbs(feasibility: Feasibility, point: Point, x: Array) -> Point:
    """An interior method leaves a start of zero a little off it, and that would pass for its size."""
    is_crumb = (x == 0) & (np.abs(point.z[: len(x)]) <= CRUMB * point.scale)
    if not (point.set.cones and point.z[: len(x)][is_crumb].any()):
        return point
    z = point.z.copy()
    z[: len(x)][is_crumb] = 0.0
    return feasibility.point(z) if feasibility.contains(z) else point


def working_start(feasibility: Feasibility, x: Array, projection: Point) -> Point:
    """Where a run begins: at the projection of x, unless uneven units have thrown that far away."""
    with suppress(Halt), halting_at(feasibility.deadline):
        given = np.where(np.isnan(x), projection.z[: len(x)], x)
        if (point := feasibility.unthrown(given, projection)) is not projection:
            return with_least_cost(feasibility, point)
    return projection


def with_least_cost(feasibility: Feasibility, point: Point) -> Point:
    """The same x, with the auxiliary variables of the objective's epigraph as low as they go."""
    convex_set, n = feasibility.set, feasibility.set.n
    if convex_set.cost is None:
        return point
    held = np.arange(convex_set.size) < n
    lower, upper = np.where(held, point.z, convex_set.lower), np.where(held, point.z, convex_set.upper)
    slope = np.concatenate([np.zeros(n), convex_set.cost])
    fibre = replace(convex_set, lower=lower, upper=upper)
    answer = solve_conic(fibre, point.z, slope, None, point.scale, feasibility.deadline)
    lowered = (
        None if answer is None or answer.is_infeasible else feasibility.admit(point.z + answer.d * ~held)
    )
    return lowered if lowered is not None and slope @ lowered.z < slope @ point.z else point


def begin(run: Run, state: State) -> None:
    """Evaluates at the state's point; if that fails, at points ever farther toward the relative interior."""
    at, start = state.at, state.at.point
    at.accuracy, state.runaway.start_scale = run.accuracy.first(), start.scale
    for point in _starts(run, start):
        if not run.oracle.is_random:
            value = run.oracle.value(point.z)
            if not isfinite(value):
                continue
            at.point, at.value, at.value_accuracy = point, value, 0.0
            state.watch.largest_value = abs(value + run.auxiliary_cost(point.z))
        at.derivatives = run.differentiate(point.z, at.accuracy)
        if at.derivatives is not None:
            at.point = point
            return
    raise start_error(run, start)


def start_error(run: Run, start: Point) -> StartError:
    where = np.array2string(start.z[: start.set.n], threshold=8, precision=6)
    nearby = ", and at every feasible point tried near it" if run.options.maxiter else ""
    return StartError(
        f"The objective or one of its derivatives fails (NaN, infinity or EvaluationError) at the start "
        f"x0 = {where}{nearby}. Start where it is defined, or add its domain to the constraints. "
        f"{run.oracle.counts.fault}".rstrip()
    )


def _starts(run: Run, start: Point) -> Iterator[Point]:
    yield start
    yield start  # the failure may have been random
    if not run.options.maxiter:
        yield from [start] * 8
        return
    feasibility, n, rng = run.feasibility, start.set.n, np.random.default_rng(0)
    inner = feasibility.interior()
    for attempt, share in enumerate(np.tile(INWARD_SHARES, 5)):
        target = inner
        if attempt >= 4 or np.array_equal(inner, start.z):
            target = 0.5 * (inner + feasibility.project(start.z[:n] + start.scale * rng.standard_normal(n)))
        yield feasibility.admit(start.z + share * (target - start.z)) or start
