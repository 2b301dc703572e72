"""Step 0: a feasible start at which the objective can be evaluated."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import isfinite
from typing import Any

import numpy as np

from iarqp_con.algorithm.constants import FAINT, INWARD_SHARES, TOKEN
from iarqp_con.algorithm.iterate import Iterate, Position
from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.sigma import PaperRule
from iarqp_con.algorithm.state import State
from iarqp_con.arrays import Array, norm
from iarqp_con.errors import StartError
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.subproblems.geometry.feasibility import Feasibility, Start
from iarqp_con.subproblems.geometry.point import EMPTY, Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.tolerances import ROUNDING


@dataclass(frozen=True)
class WarmStart:
    """What a run leaves to one on changed data. It holds no evidence, so each verdict is reached afresh."""

    point: Point | None = None
    duals: Duals | None = None
    learnt: dict[str, Any] = field(default_factory=dict)
    """Of the quasi-Newton matrix."""
    rule: PaperRule | None = None
    """With its σ. The adaptive rule's first σ is already too small to alter a Newton step."""
    view: tuple[Array, Feasibility] | None = None
    """The last units, and the set in them."""

    @classmethod
    def of(cls, state: State, duals: Duals | None) -> "WarmStart":
        run, scaling = state.run, state.scaling
        view = None if scaling.is_identity else (scaling.units, scaling.feasibility)
        rule = None if run.constants.is_adaptive or run.is_random else state.rule
        learnt = {} if run.oracle.quasi_newton is None else run.oracle.quasi_newton.bequest()
        return cls(state.at.point, duals, learnt, rule, view)

    @property
    def x(self) -> Array | None:
        return None if self.point is None else self.point.z[: self.point.set.n]

    def start(self, feasibility: Feasibility, x: Array) -> Start | None:
        """The last answer with its auxiliary variables, if that is the start and the set is the same."""
        is_kept = self.point is not None and self.point.set is feasibility.set and is_same_point(x, self.x)
        return (
            Start(self.point, 0.0) if is_kept and self.point and feasibility.contains(self.point.z) else None
        )

    def inform(self, state: State) -> None:
        run, point = state.run, state.at.point
        if self.point is not None and self.point.set is point.set:
            run.view = self.view
        known = self.learnt.get("matrix", self.learnt.get("steps", EMPTY))
        if run.oracle.quasi_newton is not None and known.shape[-1] == point.set.n and known.any():
            run.oracle.quasi_newton.inherited = self.learnt
        if not (run.constants.is_adaptive or run.options.sigma0) and self.rule is not None:
            state.rule = replace(self.rule)
        if self.duals is not None and _sizes(self.duals) == _sizes(point.no_duals()):
            state.at.duals = Duals(point.signed(self.duals.rows), self.duals.cones)


def _sizes(duals: Duals) -> list[int]:
    return [*map(len, (duals.rows, *duals.cones))]


def is_same_point(x: Array, other: Array | None) -> bool:
    """But for the rounding of a trip through the user's model."""
    return other is not None and x.shape == other.shape and norm(x - other) <= ROUNDING * norm(other)


def begin(run: Run, state: State) -> None:
    """Evaluates at the state's point; if that fails, at points ever farther toward the relative interior."""
    at, start = state.at, state.at.point
    at.accuracy, state.unboundedness.start_scale = run.accuracy.first(), start.scale
    state.unboundedness.is_bounded = bool(np.isfinite(start.set.upper - start.set.lower)[: start.set.n].all())
    for point in _starts(run, start):
        if not run.is_random:
            value = run.oracle.value(point.z)
            if not isfinite(value):
                continue
            at.point, at.value, at.value_accuracy = point, value, 0.0
            state.stall.largest_value = abs(value + run.auxiliary_cost(point.z))
        at.derivatives = run.differentiate(point.z, at.accuracy)
        if at.derivatives is not None:
            at.point = point
            return
    raise start_error(run, start)


def is_outdated(state: State, iterate: Iterate) -> bool:
    """Whether f and a variable have shrunk so far that the sizes, noise and curvature learnt mean nothing."""
    scale, largest = state.scale, state.stall.largest_value
    if scale is None or not 0 < abs(iterate.total) < FAINT * largest:
        return False
    passes_zero = float(abs(iterate.derivatives.gradient).dot(scale.sizes)) > TOKEN * largest
    return not passes_zero and len(shrunk(iterate, scale)) > 0


def shrunk(iterate: Iterate, scale: Scale) -> Array:
    """The variables that are orders of magnitude smaller than they were, and may be heading for zero."""
    return np.flatnonzero(abs(iterate.point.z[: iterate.taylor.n]) < TOKEN * scale.sizes)


def begin_again(run: Run, state: State, start: Point | None = None) -> None:
    """As a new run would, from the present point unless a start is given."""
    old, has_restarted = state.at, state.decrease.has_restarted or start is not None
    failures = state.failures
    run.forget()
    state.reset(Position(start, best_z=old.point.z, best_value=old.value) if start else Position(old.point))
    state.decrease.has_restarted, state.failures = has_restarted, failures
    begin(run, state)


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
