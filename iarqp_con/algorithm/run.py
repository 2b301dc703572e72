"""What stays fixed during a run, and the base of what changes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, dense
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.accuracy import Accuracy, Exact
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.options import Constants, Options
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.shapes.feasibility import shapes_of
from iarqp_con.subproblems.geometry.shapes.recognise import shared_lengths


@dataclass(frozen=True)
class Run:
    oracle: Oracle
    feasibility: Feasibility
    options: Options
    constants: Constants
    x_scale: Array | None = None
    _scaled: dict[bytes, Feasibility] = field(default_factory=dict)

    @cached_property
    def accuracy(self) -> Exact:
        return self.oracle.schedule(self.constants, self.options.theta)

    @cached_property
    def ties(self) -> Array | None:
        """Variables with equal labels must share a unit, for the set to keep its closed-form projection."""
        return None if shapes_of(self.feasibility) is None else shared_lengths(self.feasibility.set)

    def scaled(self, units: Array) -> Feasibility:
        """The set in these units, which keeps its factorisations for as long as they hold."""
        if (key := units.tobytes()) not in self._scaled:
            self._scaled.clear()
            self._scaled[key] = self.feasibility.scaled(units)
        return self._scaled[key]

    def auxiliary_cost(self, z: Array) -> float:
        """What the terms held in the set add to the oracle's value."""
        convex_set = self.feasibility.set
        return 0.0 if convex_set.cost is None else float(convex_set.cost @ z[convex_set.n :])

    def differentiate(self, z: Array, accuracy: Accuracy = ()) -> Derivatives | None:
        """Step 1. None is a failed evaluation."""
        return self.prepared(self.oracle.derivatives(z, self.constants.p, accuracy))

    def prepared(self, derivatives: Derivatives | None) -> Derivatives | None:
        return with_dense_hessian(derivatives) if self.feasibility.has_dense_steps else derivatives


def with_dense_hessian(derivatives: Derivatives | None) -> Derivatives | None:
    if derivatives is None or derivatives.hessian is None or isinstance(derivatives.hessian, np.ndarray):
        return derivatives
    try:
        hessian = dense(derivatives.hessian)
    except EvaluationError:
        return None
    return replace(derivatives, hessian=0.5 * (hessian + hessian.T))


class Concern:
    """One matter that outlasts an iteration. Its fields' names are their keys in a checkpoint."""

    def save(self) -> dict[str, Any]:
        return dict(vars(self))

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update({name: saved[name] for name in vars(self) if name in saved})
