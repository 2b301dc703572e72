"""The distinct minimisers that a search has met, and how much of the set leads to each."""

from dataclasses import dataclass
from math import inf, isnan

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.modeling.translation import Solution
from iarqp_con.result import Status

SAME = 1e-2  # two minimisers of equal value are one if they lie this near, relative to each variable's size
BLURRED = 0.07  # the same, relative to the set's widths, where noise or a kink has ended either run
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

    def __init__(self, widths: Array, tolerance: float, sign: float) -> None:
        self._widths, self._tolerance, self._sign = widths, tolerance, sign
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
        assert one.x is not None and other.x is not None
        first, second, widths = one.result, other.result, self._widths
        is_level = abs(first.fun - second.fun) <= self._tolerance + 1e-9 * abs(first.fun)
        is_blurred = not all(result.success or result.status not in ENDS for result in (first, second))
        if not (is_level or is_blurred):
            return False
        sizes = np.maximum(np.abs(one.x), 1.0)
        sizes = np.where(widths > 1e-9 * sizes, np.minimum(sizes, widths), sizes)
        reach = np.maximum(SAME * sizes, BLURRED * widths * is_blurred)
        return bool((np.abs(one.x - other.x) <= reach).all())

    def _rank(self, solution: Solution) -> tuple[bool, bool, float]:
        return not solution.result.success, solution.result.status is Status.STALLED, self.level(solution)
