"""One disguised problem, solved and judged against what was planted."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

import iarqp_con as iq
from harness.planted.disguises import DISGUISES, Disguised, disguise
from harness.planted.languages import SOLVERS
from harness.planted.problems import SIZES, plant

DISGUISES_EACH = 4
SAME_VALUE = 1e-5
"""In the plain problem's units, relative to 1 + the sum of its slopes."""


@dataclass(frozen=True)
class Outcome:
    word: str
    """Solved; unsolved, which claims nothing; false; or an error."""
    detail: str
    calls_outside: int
    seconds: float


def numbered(number: int, largest: int = max(SIZES), only: tuple[str, ...] = DISGUISES) -> Disguised:
    return disguise(plant(number // DISGUISES_EACH, largest), number, only)


def attempt(problem: Disguised, seconds: float = np.inf, **options: Any) -> Outcome:
    """The run is stopped after ``seconds`` of CPU time, which a busy machine does not shorten."""
    outside: list[np.ndarray] = []
    began = time.process_time()

    def stop(_: np.ndarray) -> None:
        if time.process_time() - began > seconds:
            raise StopIteration

    try:
        result = SOLVERS[problem.language](problem, watched(problem, outside), callback=stop, **options)
        word, detail = judge(problem, result)
    except Exception as error:
        word, detail = "error", repr(error)
    if "interrupted" in detail and time.process_time() - began <= seconds:
        raise KeyboardInterrupt  # the solver took the user's Ctrl-C as its own
    return Outcome(word, detail, len(outside), time.process_time() - began)


def watched(problem: Disguised, outside: list[np.ndarray]) -> iq.Function:
    """The objective, which notes each call outside the set."""
    plain, size, units, mixing = problem.plain, problem.size, problem.units, problem.mixing

    def y(x: np.ndarray) -> np.ndarray:
        if problem.is_outside(x):
            outside.append(x)
        return problem.y(x)

    def gradient(x: np.ndarray) -> np.ndarray:
        slope = plain.gradient(y(x))
        return size * (slope if mixing is None else slope @ mixing) / units

    def hess(x: np.ndarray) -> Any:
        if mixing is not None:
            return size * ((mixing / units).T * plain.curvatures(y(x))) @ (mixing / units)
        diagonal = size * plain.curvatures(y(x)) / units**2
        return np.diag(diagonal) if len(x) <= 50 else sp.diags_array(diagonal)

    callbacks = [lambda x: size * plain.fun(y(x)), gradient, hess]
    return iq.Function(*callbacks[: 1 + (problem.derivatives or 0)])


def judge(problem: Disguised, result: iq.Result) -> tuple[str, str]:
    plain, detail = problem.plain, f"{result.status} after {result.nit} iterations"
    claim = "minimiser" if result.success else str(result.status)
    if claim not in ("minimiser", "infeasible", "unbounded"):
        return "unsolved", f"{detail}: {result.message}"
    if claim != plain.verdict:
        return "false", detail
    if claim != "infeasible" and problem.is_outside(result.x):
        return "false", f"{detail}, outside the set"
    if claim == "minimiser":
        gaps = np.array([plain.fun(problem.y(result.x)), result.fun / problem.size]) - plain.value
        if not abs(gaps).max() <= SAME_VALUE * (1 + abs(plain.slope).sum()):
            return "false", f"{detail}, {gaps[0]:.1e} above the minimum"
    return "solved", detail
