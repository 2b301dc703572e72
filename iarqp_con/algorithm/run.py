"""What stays fixed during a run, and the base of what changes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, dense
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.accuracy import Accuracy
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.options import Options, choose_constants
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.shapes.recognise import shared_lengths


class Run:
    def __init__(
        self,
        new_oracle: Callable[[], Oracle],
        feasibility: Feasibility,
        options: Options,
        x_scale: Array | None = None,
    ) -> None:
        self._new_oracle, self.feasibility, self.options = new_oracle, feasibility, options
        self.oracle = oracle = new_oracle()
        oracle.counts.maxfev, oracle.counts.deadline = options.maxfev or inf, feasibility.deadline
        self.constants = constants = choose_constants(options, oracle.order, oracle.is_random)
        self.x_scale, self.tolerance = x_scale, constants.tolerances[0]
        self.accuracy = oracle.schedule(constants, options.theta)
        self.is_random: bool = oracle.is_random
        self.view: tuple[Array, Feasibility] | None = None
        """Units of an earlier run on this set, and the set in them."""
        self.watch: Callable[[Any], None] | None = None
        """It is shown each accepted ``Trial`` before the derivatives at its end are paid for."""

    def forget(self) -> None:
        """Drops all that the oracle has learnt, and keeps its counts."""
        old, self.oracle = self.oracle, self._new_oracle()
        vars(self.oracle.counts).update(vars(old.counts))
        if old.sample is not None:
            self.oracle.sample.follow(old.sample)

    @cached_property
    def ties(self) -> Array | None:
        """Variables with equal labels must share a unit, for the set to keep its closed-form projection."""
        return None if self.feasibility.shapes is None else shared_lengths(self.feasibility.set)

    def auxiliary_cost(self, z: Array) -> float:
        """What the terms held in the set add to the oracle's value."""
        convex_set = self.feasibility.set
        return 0.0 if convex_set.cost is None else float(convex_set.cost @ z[convex_set.n :])

    def differentiate(self, z: Array, accuracy: Accuracy = ()) -> Derivatives | None:
        """Step 1. None is a failed evaluation."""
        return self.prepared(self.oracle.derivatives(z, self.constants.p, accuracy))

    def prepared(self, derivatives: Derivatives | None) -> Derivatives | None:
        if derivatives is None or type(derivatives.hessian) is np.ndarray:
            return derivatives
        return with_dense_hessian(derivatives) if self.feasibility.has_dense_steps else derivatives


def with_dense_hessian(derivatives: Derivatives) -> Derivatives | None:
    if derivatives.hessian is None or isinstance(derivatives.hessian, np.ndarray):
        return derivatives
    try:
        hessian = dense(derivatives.hessian)
    except EvaluationError:
        return None
    return replace(derivatives, hessian=0.5 * (hessian + hessian.T))


class Strategy:
    """A part of the method that outlasts an iteration. Its fields' names are their keys in a checkpoint."""

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update({name: saved[name] for name in vars(self) if name in saved})
