"""The fields about constraints that SciPy's methods add to a result."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, ExtendedArray
from iarqp_con.result import Result

Limits = tuple[Array, Array]


class ConstraintMultipliers(ExtendedArray):
    """SLSQP's array of multipliers, which also holds those of each constraint and of the bounds.

    In ``constraints`` and ``bounds`` a multiplier is positive at an upper limit and negative at a lower one,
    so that jac + Σ constraint's Jacobianᵀ @ constraints[i] + bounds = 0.
    """

    constraints: list[Any]
    bounds: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return _multipliers, (np.asarray(self), vars(self))

    def __deepcopy__(self, memo: Any) -> "ConstraintMultipliers":
        return _multipliers(np.array(self), deepcopy(vars(self), memo))

    def __copy__(self) -> "ConstraintMultipliers":
        return _multipliers(np.array(self), vars(self))


def _multipliers(entries: Array, parts: dict[str, Any]) -> ConstraintMultipliers:
    multipliers = entries.view(ConstraintMultipliers)
    vars(multipliers).update(parts)
    return multipliers


def add_multipliers(
    result: Result, bounds: Array, by_constraint: list[Any], limits: dict[int, Limits]
) -> None:
    """``limits`` are those of SciPy's kinds of constraint, by position. The order of the array is SLSQP's."""
    equal = [np.empty(0)]
    unequal: list[Array] = []
    late: list[Array] = []
    for position, (lower, upper) in limits.items():
        y, is_equal = by_constraint[position], lower == upper
        sides = np.concatenate([-y[(lower > -np.inf) & ~is_equal], y[(upper < np.inf) & ~is_equal]])
        equal.append(-y[is_equal])
        (late if equal[-1].size else unequal).append(np.maximum(sides, 0.0))
    entries = np.concatenate(equal + unequal + late) + 0.0
    result.multipliers = _multipliers(entries, {"constraints": by_constraint, "bounds": bounds})


def add_values(result: Result, values: Sequence[Array], limits: Sequence[Limits]) -> None:
    """With the names that trust-constr and COBYLA give them."""
    misses = [
        np.maximum(lower - row, row - upper) for row, (lower, upper) in zip(values, limits, strict=True)
    ]
    result.maxcv = result.constr_violation = float(np.maximum.reduce(np.concatenate([[0.0], *misses])))
    result.constr, result.grad, result.niter = list(values), result.jac, result.nit
    result.optimality = result.certificate[0].upper if result.certificate else np.inf


def add_path(result: Result) -> None:
    """What ``return_all`` asks for: the start, and the point after each iteration."""
    result.allvecs = [*(record.x for record in result.history if record.x is not None), result.x]
