"""What stays fixed during a run, and what changes."""

from dataclasses import dataclass, field
from math import inf, nan

from iarqp_con.arrays import Array
from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.options import Constants, Options
from iarqp_con.result import Iteration
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals


@dataclass(frozen=True)
class Run:
    oracle: Oracle
    feasibility: Feasibility
    options: Options
    constants: Constants

    def auxiliary_cost(self, z: Array) -> float:
        """What the terms held in the set add to the oracle's value."""
        convex_set = self.feasibility.set
        return 0.0 if convex_set.cost is None else float(convex_set.cost @ z[convex_set.n :])


@dataclass
class State:
    """Everything that one iteration leaves to the next. Values are the oracle's, in the minimising sense."""

    point: Point
    value: float = nan
    value_accuracy: float = inf
    derivatives: Derivatives | None = None
    """At ``point``, if they may be used again."""
    duals: Duals | None = None
    """The last step's multipliers."""
    iteration: int = 0
    history: list[Iteration] = field(default_factory=list)
    start_scale: float = 1.0
    suspect_growth: float = 1e3
    """Once the iterates have grown by this factor, the problem is tested for unboundedness."""
    largest_value: float = 0.0
    best_z: Array | None = None
    best_value: float = inf
    """A trial point that was not accepted, though its value is lower than that of ``point``."""

    sigma: float = nan
    sigma_min: float = 0.0
    radius: float = inf
    """The adaptive rule raises σ, without an evaluation, until the step is no longer than this."""
    rejections: int = 0
    """How many steps in a row were rejected."""
    trusted_sigma: float = nan
    trusted_radius: float = inf
    """σ and the radius before those rejections."""
    last_move: Array | None = None
    last_change: Array | None = None
    last_bend: Array | None = None
    """The last accepted step d, and the third derivative's products T[d] and T[d, d]."""

    noise: float = 0.0
    """The error in values, as far as the steps have shown it."""
    idle: int = 0
    """How many iterations have passed with steps below the resolution of the values, and no gain in φ₁."""
    least_phi: float = inf

    strikes: Array | None = None
    """Recent failed evaluations on each lower bound, on each upper bound, and last on any other face."""
    suspect: Array | None = None
    suspect_rate: float = 0.0
    suspicions: int = 0
    """A displacement along which values and gradient disagreed, by how much, and how many have in a row."""

    accuracy: tuple[float, ...] = ()
    """What Step 1 asks of each derivative."""
    votes: int = 0
