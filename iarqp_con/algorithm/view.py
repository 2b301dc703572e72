"""An iterate in the units that steps are measured in, y = z / units. Only here is that done and undone."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.algorithm.run import Run
from iarqp_con.arrays import Array, norm
from iarqp_con.operators import in_units
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.steps.candidate import Candidate, assess
from iarqp_con.subproblems.steps.model import Model
from iarqp_con.subproblems.steps.step import Step
from iarqp_con.tensors import EmbeddedTensor


@dataclass(frozen=True)
class View:
    feasibility: Feasibility
    taylor: Model
    here: Candidate
    units: Array
    """Of all the variables, auxiliary ones too."""

    @classmethod
    def of(cls, run: Run, taylor: Model, here: Candidate, units: Array | None) -> "View":
        d = np.ones(len(taylor.centre))
        if units is None:
            return cls(run.feasibility, taylor, here, d)
        d[: taylor.n], feasibility, hessian = units, run.scaled(units), taylor.hessian
        point = feasibility.point(taylor.centre / d)
        matrix = sp.diags_array(units, format="csr") if taylor.higher else None
        hessian = None if hessian is None else in_units(hessian, units)
        higher = tuple(EmbeddedTensor(tensor, matrix, float(units.max())) for tensor in taylor.higher)
        model = Model(point.z, taylor.n, taylor.slope * d, hessian, higher, p=taylor.p)
        duals = feasibility.converted(here.duals, run.feasibility)
        return cls(feasibility, model, assess(feasibility, point, model.slope, duals), d)

    @property
    def finest(self) -> float:
        """A tolerance in the user's units holds if it does here, with this factor for each order."""
        return float(self.units[: self.taylor.n].min())

    def restored(self, run: Run, step: Step, origin: Point) -> Step:
        """The step in the user's units, where it passes the test of membership once more."""
        if self.feasibility is run.feasibility:
            return step
        point = run.feasibility.admit(step.point.z * self.units) if step.s.any() else origin
        if point is None:
            point, step = origin, replace(step, decrement=0.0)
        s, duals = point.z - origin.z, run.feasibility.converted(step.duals, self.feasibility)
        return replace(step, point=point, duals=duals, s=s, length=norm(s[: self.taylor.n]))
