"""The distinct minimisers that a search has met, and how much of the set leads to each."""

from dataclasses import dataclass
from math import inf, isnan
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, largest, norm
from iarqp_con.modeling.translation import Solution
from iarqp_con.result import Result, Status
from iarqp_con.tolerances import ROUNDING

SAME = 1e-2  # two minimisers of equal value are one if they lie this near, relative to each variable's size
BLURRED = 0.07  # the same, relative to the set's widths, where noise or a kink has ended either run
LEVEL = 1e-9  # values that differ by this share are equal
TIED = 1e-12  # values that differ by this share may be in either order
MARGIN = 30.0  # times Newton's step: how far a minimiser may be. That of x⁴ is three steps away
UNMET = 0.5  # the runs credited to a minimiser that only chosen starts have led to
ENDS = (Status.CONVERGED, Status.PRECISION_LIMIT, Status.NOISE_LIMIT, Status.STALLED)


@dataclass
class Basin:
    solution: Solution
    runs: int = 0
    counted: int = 0
    """Those of its runs whose starts were not chosen by their values."""


class Census:
    """The share not yet seen is that of the counted runs which alone found their end (Good and Turing)."""

    def __init__(self, widths: Array, sign: float) -> None:
        self._widths, self._sign = widths, sign
        self.basins: list[Basin] = []

    @property
    def counted(self) -> int:
        return sum(basin.counted for basin in self.basins)

    @property
    def singletons(self) -> int:
        return sum(basin.runs == basin.counted == 1 for basin in self.basins)

    @property
    def unexplored(self) -> float:
        return self.singletons / self.counted if self.counted else 1.0

    def level(self, solution: Solution) -> float:
        """Its value in the minimising sense."""
        return inf if isnan(solution.result.fun) else self._sign * solution.result.fun

    def add(self, solution: Solution, is_counted: bool, joined: int | None = None) -> None:
        """A run that has ended, or that was heading for the basin ``joined``. One cut short tells nothing."""
        if joined is not None:
            basin = self.basins[joined]
        elif solution.result.status not in ENDS or solution.x is None or self.level(solution) == inf:
            return
        else:
            same = (basin for basin in self.basins if self.is_same(solution, basin.solution))
            if not (basin := next(same, Basin(solution))).runs:
                self.basins.append(basin)
            basin.solution = min(basin.solution, solution, key=self._rank)
        basin.runs, basin.counted = basin.runs + 1, basin.counted + is_counted

    def minimisers(self, with_noisy: bool) -> list[Solution]:
        """Best first, each with its share."""
        weights, seen = [basin.counted or UNMET for basin in self.basins], 1 - self.unexplored
        found, total = [], sum(weights)
        for basin, weight in zip(self.basins, weights, strict=True):
            result = basin.solution.result
            if result.success or (with_noisy and result.status is Status.NOISE_LIMIT):
                result.share = seen * weight / total
                found.append(basin.solution)
        return sorted(found, key=self.level)

    def is_same(self, one: Solution, other: Solution) -> bool:
        """Within the errors of their runs; or else close for their sizes, with values that those explain."""
        assert one.x is not None and other.x is not None
        first, second, widths, gaps = one.result, other.result, self._widths, np.abs(one.x - other.x)
        sizes = np.maximum(np.abs(one.x), np.abs(other.x))
        widths = np.where(widths > ROUNDING * sizes, widths, sizes)
        if not all(result.success or result.status not in ENDS for result in (first, second)):
            return bool((gaps <= BLURRED * widths).all())
        errors = np.fmin(self._errors(first) + self._errors(second), SAME * widths) + ROUNDING * widths
        change = (self._slope(first) + self._slope(second)) * norm(gaps) + LEVEL * abs(first.fun)
        reach = SAME * np.minimum(sizes, widths) * (abs(first.fun - second.fun) <= change)
        return bool((gaps <= np.maximum(reach, errors)).all())

    def _slope(self, result: Result) -> float:
        """A generous bound on what is left of the gradient, from the certificate's ball of radius 1."""
        bound = result.certificate[0].upper if result.success and result.certificate else 0.0
        return MARGIN * bound / (min(largest(self._widths), 1.0) or 1.0)

    def _errors(self, result: Result) -> Any:
        """Of each variable: Newton's step for that gradient, and the move that rounding hides from f.

        Without an inverse Hessian the variables are taken to be of size 1.
        """
        if not isinstance(inverse := result.hess_inv, np.ndarray):
            return SAME / 2
        hidden = np.sqrt(MARGIN * ROUNDING * np.abs(result.fun * np.diagonal(inverse)))
        errors = self._slope(result) * np.linalg.norm(inverse, axis=1) + hidden
        return errors if len(errors) == len(self._widths) else errors.max()

    def _rank(self, solution: Solution) -> tuple[bool, bool, float]:
        return not solution.result.success, solution.result.status is Status.STALLED, self.level(solution)
