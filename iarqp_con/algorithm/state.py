"""Everything that one iteration leaves to the next."""

from dataclasses import dataclass, field
from math import inf, nan
from typing import Any

from iarqp_con.algorithm.concerns.audit import Audit
from iarqp_con.algorithm.concerns.failures import FailingFaces
from iarqp_con.algorithm.concerns.lengths import Lengths
from iarqp_con.algorithm.concerns.secant import Secant
from iarqp_con.algorithm.concerns.sigma import AdaptiveRule, PaperRule
from iarqp_con.algorithm.concerns.unbounded import Runaway
from iarqp_con.algorithm.concerns.vote import Vote
from iarqp_con.algorithm.concerns.watch import Watch
from iarqp_con.algorithm.concerns.worth import Worth
from iarqp_con.algorithm.iterate import Iterate, Trial
from iarqp_con.algorithm.run import Concern, Run
from iarqp_con.algorithm.view import View
from iarqp_con.arrays import Array, norm
from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.accuracy import Accuracy
from iarqp_con.result import Iteration
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import assess
from iarqp_con.subproblems.steps.model import taylor_model


@dataclass
class Position(Concern):
    """Where the run stands. Values are the oracle's, in the minimising sense."""

    point: Point
    value: float = nan
    value_accuracy: float = inf
    derivatives: Derivatives | None = None
    """At ``point``, if they may be used again."""
    duals: Duals | None = None
    accuracy: Accuracy = ()
    """What Step 1 asks of each derivative."""
    best_z: Array | None = None
    best_value: float = inf
    """A point that was not accepted, though its value is lower than that of ``point``."""

    def tell(self, trial: Trial) -> None:
        run, step = trial.iterate.run, trial.step
        self.accuracy, self.duals = run.accuracy.after(step, trial.accepted, self.accuracy), step.duals
        self.value, self.value_accuracy = trial.iterate.value, trial.iterate.value_accuracy
        self.derivatives = None if run.oracle.is_random else trial.revised or trial.iterate.derivatives
        if trial.accepted:
            self.point, self.derivatives = step.point, trial.derivatives
            self.value, self.value_accuracy = trial.value, trial.accuracy
            if self.value <= self.best_value or self.point.set.cost is not None:
                self.best_z, self.best_value = None, inf

    def offer(self, z: Array, value: float) -> None:
        if value < self.best_value:
            self.best_z, self.best_value = z, value


@dataclass
class State:
    at: Position
    rule: PaperRule
    history: list[Iteration] = field(default_factory=list)
    lengths: Lengths = field(default_factory=Lengths)
    worth: Worth = field(default_factory=Worth)
    watch: Watch = field(default_factory=Watch)
    failures: FailingFaces = field(default_factory=FailingFaces)
    audit: Audit = field(default_factory=Audit)
    vote: Vote = field(default_factory=Vote)
    secant: Secant = field(default_factory=Secant)
    runaway: Runaway = field(default_factory=Runaway)

    @classmethod
    def fresh(cls, run: Run, point: Point) -> "State":
        return cls(Position(point), AdaptiveRule() if run.constants.is_adaptive else PaperRule())

    @property
    def concerns(self) -> list[Concern]:
        return [item for item in vars(self).values() if isinstance(item, Concern)]

    def save(self) -> dict[str, Any]:
        saved = {name: item for concern in self.concerns for name, item in concern.save().items()}
        return saved | {"iteration": len(self.history)}

    def restore(self, saved: dict[str, Any]) -> None:
        """Takes what it knows of a ``save``, from this release or an earlier one."""
        for concern in self.concerns:
            concern.restore(saved)

    def take_lengths(self, run: Run, derivatives: Derivatives, afresh: bool = False) -> Derivatives:
        """Measures the natural lengths here. In new units, σ means the same for the last step."""
        at, before, move = self.at, self.lengths.units, self.secant.last_move
        largest = self.watch.largest_value
        total = at.value + run.auxiliary_cost(at.point.z)
        derivatives = (
            run.prepared(self.lengths.refresh(run, at.point, total, derivatives, largest, afresh))
            or derivatives
        )
        if (after := self.lengths.units) is not before and after is not None and move is not None:
            old, new = (
                norm(move[: len(after)] / units) for units in (1.0 if before is None else before, after)
            )
            self.rule.stretch(new / old if old else 1.0, run.constants.p)
        return derivatives

    def iterate(self, run: Run, derivatives: Derivatives) -> Iterate:
        at, point = self.at, self.at.point
        taylor = taylor_model(point, derivatives, run.constants.p)
        here = assess(run.feasibility, point, taylor.slope, at.duals)
        is_scaled = run.constants.is_adaptive or run.x_scale is not None
        view = View.of(run, taylor, here, self.lengths.units if is_scaled else None)
        values = at.value, at.value_accuracy, self.watch.noise
        return Iterate(
            run, point, *values, derivatives, taylor, here, view, _both_ways(run, point, derivatives)
        )


def _both_ways(run: Run, point: Point, derivatives: Derivatives) -> tuple[Array, ...]:
    """The moves that the set allows along a measured downward bend."""
    if (d := derivatives.downhill) is None:
        return ()
    ends = (run.feasibility.admit(point.z + sign * d) for sign in (1, -1))
    return tuple(end.z - point.z for end in ends if end is not None)
