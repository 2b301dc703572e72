"""Counts and times the calls that a solver makes to a problem."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from harness.judge import is_outside
from harness.problem import Problem


class Meter:
    """Give ``problem`` to the solver inside a ``with`` block, then read ``figures()``."""

    def __init__(self, problem: Problem) -> None:
        self._region = problem.region
        self._calls: Counter[str] = Counter()
        self._inside = np.zeros(2)
        self._checking = 0.0
        names = [name for name in ("fun", "grad", "hess", "hessp") if getattr(problem, name)]
        wrapped = {name: self._wrap(name, getattr(problem, name)) for name in names}
        self.problem = replace(problem, start=problem.start.copy(), **wrapped)

    def __enter__(self) -> "Meter":
        self._began = _clocks()
        return self

    def __exit__(self, *error: object) -> None:
        self._total = _clocks() - self._began

    def figures(self) -> dict[str, float]:
        own_time, own_cpu = self._total - self._inside
        return {
            "nfev": self._calls["fun"],
            "njev": self._calls["grad"],
            "nhev": self._calls["hess"] + self._calls["hessp"],
            "outside": self._calls["outside"],
            "wall_time": self._total[0] - self._checking,
            "own_time": own_time,
            "own_cpu": own_cpu,
        }

    def _wrap(self, name: str, function: Callable) -> Callable:
        def metered(x: np.ndarray, *more: Any) -> Any:
            began = _clocks()
            try:
                self._calls[name] += 1
                self._calls["outside"] += is_outside(self._region, x)
                self._checking += time.perf_counter() - began[0]
                return function(x, *more)
            finally:
                self._inside += _clocks() - began

        return metered


def _clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])
