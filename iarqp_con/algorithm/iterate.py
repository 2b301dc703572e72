"""The facts of one iteration: the point with its model, how its step fared, and where that leaves the run."""

from dataclasses import dataclass
from math import inf, nan

from iarqp_con.algorithm.run import Run, Strategy
from iarqp_con.algorithm.scaling import Proposal, Scaling
from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.objectives.accuracy import Accuracy
from iarqp_con.objectives.estimation.quasi_newton import ALWAYS_DENSE
from iarqp_con.result import Iteration
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate, assess
from iarqp_con.subproblems.steps.descent import CONIC_LOSS
from iarqp_con.subproblems.steps.model import taylor_model
from iarqp_con.subproblems.steps.step import Step

RETREAT, SEARCH = "retreat", "values"
LEARNT = (Curvature.QUASI_NEWTON, Curvature.MEASURED)
ESTIMATED = (*LEARNT, Curvature.GAUSS_NEWTON, Curvature.SAMPLED)


class Iterate:
    """The current point with one estimate of its derivatives."""

    def __init__(
        self,
        run: Run,
        scaling: Scaling,
        point: Point,
        value: float,
        noise: float,
        derivatives: Derivatives,
        duals: Duals | None,
    ) -> None:
        self.run, self.scaling, self.point, self.derivatives = run, scaling, point, derivatives
        self.value, self.cost = value, run.auxiliary_cost(point.z)
        self.total = value + self.cost
        self.taylor = taylor = taylor_model(point, derivatives, run.constants.p)
        self.here = assess(run.feasibility, point, taylor.slope, duals)
        self.model, self.origin, self.duals = scaling.apply(taylor, self.here)
        """The Taylor polynomial, the point and its multipliers in the scaled variables."""
        self.is_within_tolerance = self.here.phi <= run.tolerance
        terms = (abs(value) if value == value else 0.0) + float(abs(taylor.slope).dot(abs(point.z)))
        self.rounding = 8 * EPS * terms
        self.allowance = self.rounding + 2 * max(noise, run.oracle.noise)
        """The error to expect in a difference of two values."""
        self.conic_error = CONIC_LOSS * self.origin.swing(self.model.slope) if point.set.cones else 0.0
        self.resolution = self.allowance + self.conic_error
        """The least decrease that values, and a conic solve, can show."""
        self.is_estimated = derivatives.kind in ESTIMATED
        """Whether nothing can be proved from the Hessian."""
        self.converges_linearly = taylor.n > ALWAYS_DENSE and derivatives.kind in LEARNT
        """A large quasi-Newton matrix still gains long after the values cease to resolve its steps."""
        self.searched: dict[bytes, float | None] = {}
        """The values that searches from here have paid for."""
        self.witnesses: list[Array] = []
        """Displacements that are known to lead downhill."""
        if (d := derivatives.downhill) is not None:
            ends = (run.feasibility.admit(point.z + sign * d) for sign in (1, -1))
            self.witnesses = [end.z - point.z for end in ends if end is not None]

    def scaled_here(self) -> Candidate:
        if self.scaling.is_identity:
            return self.here
        return assess(self.scaling.feasibility, self.origin, self.model.slope, self.duals)

    def step_to(
        self, end: Point, decrement: float, sigma: float, solver: str, value: float = nan
    ) -> Proposal:
        """A step that no engine has found, to a point of the set."""
        scaled = self.scaling.feasibility.point(end.z / self.scaling.units)
        s = scaled.z - self.origin.z
        step = Step(scaled, self.duals, s, norm(s[: self.model.n]), decrement, solver)
        move, cost = end.z - self.point.z, self.run.auxiliary_cost(end.z)
        return Proposal(
            end, self.here.duals, move, norm(move[: self.model.n]), decrement, cost, sigma, step, value
        )

    def is_rounding(self, step: Proposal) -> bool:
        """Whether the step gains no more than moving to a neighbouring floating-point point would."""
        here = self.scaled_here()
        moved = 16 * EPS * norm(here.point.z) * here.phi + 8 * here.left.gap_rounding
        return step.decrement <= moved + self.conic_error


@dataclass(slots=True)
class Trial:
    """What each strategy is told at the end of an iteration."""

    iterate: Iterate
    step: Proposal
    rejected: Iteration | None
    """The iteration before, if its step was rejected."""
    value: float = nan
    """NaN if it failed, or was not needed."""
    accuracy: float = 0.0
    decrease: float = nan
    error: float = nan
    """How far that decrease is from the model's."""
    rho: float = -inf
    accepted: bool = False
    has_failed: bool = False
    derivatives: Derivatives | None = None
    """At the step's end, if it is accepted; else at its start, where the oracle may have revised its own."""


@dataclass
class Position(Strategy):
    """Where the run stands. Values are the oracle's, in the minimising sense."""

    point: Point
    value: float = nan
    value_accuracy: float = inf
    derivatives: Derivatives | None = None
    """At ``point``, if they may be used again."""
    duals: Duals | None = None
    accuracy: Accuracy = ()
    """What Step 1 asks of each derivative."""
    last_move: Array | None = None
    best_z: Array | None = None
    best_value: float = inf
    """A point that was not accepted, though its value is lower than that of ``point``."""

    def tell(self, trial: Trial) -> None:
        step, self.duals, self.derivatives = trial.step, trial.step.duals, trial.derivatives
        if self.accuracy:
            self.accuracy = trial.iterate.run.accuracy.after(step, trial.accepted, self.accuracy)
        if trial.accepted:
            self.point, self.last_move = step.point, step.s
            self.value, self.value_accuracy = trial.value, trial.accuracy
            if self.value <= self.best_value or self.point.set.cost is not None:
                self.best_z, self.best_value = None, inf

    def offer(self, z: Array, value: float) -> None:
        if value < self.best_value:
            self.best_z, self.best_value = z, value


def error_of(record: Iteration) -> float:
    """How far the decrease was from the model's."""
    return abs(record.decrement - record.fun + record.trial_fun)
