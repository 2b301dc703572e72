"""The variables in which steps are found, y = z / units. Only here is that change made and undone."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.algorithm.run import Run
from iarqp_con.arrays import Array, norm
from iarqp_con.operators import in_units
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate
from iarqp_con.subproblems.steps.model import Model
from iarqp_con.subproblems.steps.step import Step
from iarqp_con.tensors import EmbeddedTensor


@dataclass(slots=True)
class Proposal:
    """A step in the user's units, to a point that has passed the test of membership."""

    point: Point
    duals: Duals
    s: Array
    length: float
    decrement: float
    cost: float
    """The auxiliary variables' share of the objective at its end."""
    sigma: float
    scaled: Step
    value: float = np.nan
    """The oracle's at its end, if a search has found it."""

    @property
    def is_searched(self) -> bool:
        return self.value == self.value


class Scaling:
    """The set in one choice of units, which keeps its factorisations for as long as that choice holds."""

    def __init__(self, run: Run, units: Array | None = None) -> None:
        self._run, self.feasibility, self.is_identity = run, run.feasibility, units is None
        self.units = np.ones(run.feasibility.set.size)
        """Of all the variables, auxiliary ones too."""
        self.finest = 1.0
        """A tolerance in the user's units holds if it does here, with this factor for each order."""
        if units is not None:
            self.units[: len(units)], self.finest = units, float(units.min())
            is_known = run.view is not None and run.view[0].tobytes() == self.units.tobytes()
            self.feasibility = run.view[1] if run.view and is_known else run.feasibility.scaled(units)
        tolerances = enumerate(run.constants.tolerances, 1)
        self.tolerances = [run.options.theta * tolerance * self.finest**j for j, tolerance in tolerances]
        """Those of Step 2."""

    def apply(self, taylor: Model, here: Candidate) -> tuple[Model, Point, Duals]:
        if self.is_identity:
            return taylor, here.point, here.duals
        units, point = self.units[: taylor.n], self.feasibility.point(taylor.centre / self.units)
        model = Model(point.z, taylor.n, taylor.slope * self.units, p=taylor.p)
        if taylor.hessian is not None:
            model.hessian = in_units(taylor.hessian, units)
            model.root = None if taylor.root is None else taylor.root * units
        if taylor.higher:
            matrix, stretch = sp.diags_array(units, format="csr"), float(units.max())
            model.higher = tuple(EmbeddedTensor(tensor, matrix, stretch) for tensor in taylor.higher)
        return model, point, self.feasibility.converted(here.duals, self._run.feasibility)

    def invert(self, step: Step, origin: Point, sigma: float) -> Proposal:
        run = self._run
        point, duals, s, length, decrement = step.point, step.duals, step.s, step.length, step.decrement
        if not self.is_identity:
            admitted = run.feasibility.admit(point.z * self.units) if np.count_nonzero(s) else origin
            point, decrement = (origin, 0.0) if admitted is None else (admitted, decrement)
            s, duals = point.z - origin.z, run.feasibility.converted(duals, self.feasibility)
            length = norm(s[: origin.set.n])
        return Proposal(point, duals, s, length, decrement, run.auxiliary_cost(point.z), sigma, step)
