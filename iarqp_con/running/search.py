"""``starts="auto"``: rounds of samples, loose runs and lines, with more and more runs for the census.

No batch depends on the number of workers, and none on ``maxfev`` until that is nearly spent. So one seed
gives one answer, and a search that is resumed with more calls goes on where it was.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import takewhile
from math import inf, isfinite
from time import time
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from iarqp_con.algorithm.run import Run
from iarqp_con.arrays import Array, largest
from iarqp_con.errors import listed
from iarqp_con.result import Status
from iarqp_con.running.census import TIED, Census
from iarqp_con.running.journal import Outcome
from iarqp_con.running.lines import search_lines
from iarqp_con.running.spread import Region
from iarqp_con.running.tasks import Task, Tasks, shares

LITTLE = 0.02  # the share unexplored at which a search ends, even if its next run found something new
MOST_RUNS = 500  # for the census, where neither calls nor time are limited
COUNTED = (0, 0, 4, 8, 16, 32)  # runs for the census in each round; the last holds from then on
CHOSEN = 3  # runs from the best samples in a round, or half as many as for the census
SAMPLES = 3  # for each such run, in the cost of an iteration
MOST_SAMPLES, MOST_LINES = 1000, 50  # in one round, since every point is kept
SHORT_RUN, RESERVE = (
    6,
    24,
)  # in the same unit: the fewest that a run needs, and what the best is finished with
LOOSE_RUN = 12  # in the same unit: the most that a loose run takes, if its gradients are differences
LAST = 0.1  # the share of the calls or the time that is kept for finishing, if that is more
NEIGHBOURS, SCREENED = 4, 300  # a start is lower than this many nearest points; among this many of the lowest
LOOSE, NEAR = 1e-3, 0.05  # a small decrease, relative to the values' spread; a short step, to the widths
BACK = 3e-3  # of the widths: from a minimiser itself, differences learn no lengths and no size of f
SETTLED = -1  # the reason to stop a loose run. Any other is the number of a basin


@dataclass
class _Watch:
    """Stops a run that heads for a known minimiser, or a loose one that gains little more."""

    points: Array
    levels: Array
    is_exact: Array
    """Of the known minimisers. No run that is below an exact value leads to it."""
    widths: Array
    small: float
    x: Array
    level: float
    last: tuple[float, float] = (0.0, 0.0)
    """The length and the decrease of the step before."""

    def __call__(self, x: Array, level: float) -> int | None:
        length, decrease = largest((x - self.x) / self.widths), self.level - level
        if not length:
            return None
        is_closing = length < min(NEAR, self.last[0]) and decrease < self.last[1]
        self.x, self.level, self.last = x, level, (length, decrease)
        if is_closing and len(self.points):
            distances = np.abs((self.points - x) / self.widths).max(axis=1)
            nearest = int(distances.argmin())
            height = level - self.levels[nearest]
            if self.is_exact[nearest]:
                if distances[nearest] <= length / 2 and -TIED * abs(level) <= height <= decrease / 2:
                    return nearest
            elif distances[nearest] <= NEAR / 2 and abs(height) <= max(decrease, self.small):
                return nearest
        return SETTLED if is_closing and decrease < self.small else None


class Search:
    lists_noisy = may_join = True

    def __init__(
        self, tasks: Tasks, region: Region, census: Census, run: Run, rng: np.random.Generator
    ) -> None:
        self._tasks, self._region, self.census, self._rng = tasks, region, census, rng
        self._options, self._widths = run.options, np.where(region.widths > 0, region.widths, inf)
        self._is_differenced = not run.oracle.order
        self._values_per_step = region.dimension + 1 if self._is_differenced else 2
        self._calls_per_value, self._longest = 1, 0
        """A sum may take several calls for a value. The second is the most that a run has taken."""
        self._most = self._maxfev = run.options.maxfev or inf
        self._points, self._levels, self._is_open = list[Array](), list[float](), list[bool]()
        """All that is known of the objective, and whether a run may begin there."""
        self._values: dict[bytes, float] = {}
        self._loose: list[int] = []
        """Those of the points at which a run was left unfinished."""
        self._spread, self._runs, self._why = 0.0, 0, ""
        self._lines_from, self._next_line, self._lines_left = inf, 0, 0
        self._finished: list[Outcome] = []
        self._is_unbounded = self._is_finishing = False

    @property
    def ends(self) -> list[Outcome]:
        """Those that may be the answer. A lucky noisy value is not, once a run has gone on from it."""
        return self._finished if self._finished and not self._tasks.is_halted else self._tasks.outcomes

    def limit(self) -> Status | None:
        """To spend the calls or the time is how a search ends, so the best run's own status stands."""
        if self._tasks.is_halted:
            return Status.INTERRUPTED
        if self._finished or not np.isfinite(self._levels).any():
            return None
        return Status.TIME_LIMIT if self._tasks.is_late else Status.EVALUATION_LIMIT

    def account(self) -> str:
        end = self._why and f", which ended {self._why},"
        cut = [f"x[{index}]" for index in np.flatnonzero(self._region.is_cut)]
        where = f" near the start only, for want of bounds on {listed(cut, 3)}," * bool(cut)
        runs = f"{self._runs} run{'s' * (self._runs != 1)} ({self.census.counted} from uniform starts)"
        return f"A search{where} with {runs}{end}"

    def run(self) -> None:
        tasks, deadline = self._tasks, self._tasks.deadline
        tasks.progress = self._progress
        tasks.deadline -= LAST * max(deadline - time(), 0.0) if deadline < inf else 0.0
        self._evaluate([self._region.first, self._region.centre])
        self._calls_per_value, rounds = max(1, tasks.nfev // len(self._levels)), 0
        if self._maxfev < inf:
            self._most -= int(min(max(RESERVE * self._unit, LAST * self._maxfev), self._maxfev / 2))
        while not self._is_over(rounds):
            least = int(not self._is_differenced)  # with a gradient, even the first rounds can spare a run
            self._explore(max(COUNTED[min(rounds, len(COUNTED) - 1)], least), is_first=not rounds)
            rounds += 1
        tasks.deadline, self._most, self._is_finishing = deadline, self._maxfev, True
        self._finish()

    def _is_over(self, rounds: int) -> bool:
        tasks, census = self._tasks, self.census
        if self._is_unbounded or tasks.is_halted or not self._region.dimension:
            return True
        if census.singletons + 1 <= LITTLE * census.counted:
            self._why = "with little left unexplored"
        elif tasks.is_late:
            self._why = "at max_time"
        elif self._left < SHORT_RUN * self._unit and (rounds or self._left < self._calls_per_value):
            self._why = "at maxfev"
        elif rounds > len(COUNTED) and not census.basins:
            self._why = "since no run came to an end"
        elif self._most == tasks.deadline == inf and rounds * COUNTED[-1] > MOST_RUNS:
            self._why = "for want of a maxfev or max_time to spend"
        return bool(self._why)

    @property
    def _left(self) -> float:
        return 0 if self._is_unbounded else self._most - self._tasks.nfev

    @property
    def _unit(self) -> int:
        """About the calls that an iteration takes."""
        return self._values_per_step * self._calls_per_value

    @property
    def _short(self) -> float:
        """The fewest calls with which a run is begun."""
        return min(SHORT_RUN * self._unit, self._longest or inf)

    def _explore(self, counted: int, is_first: bool) -> None:
        region, chosen = self._region, max(CHOSEN, counted // 2)
        count = min(SAMPLES * chosen * self._values_per_step, MOST_SAMPLES)
        count = int(min(count, self._left / 2 / self._calls_per_value))
        samples = self._evaluate(region.samples(count))
        if is_first and (finite := samples[np.isfinite(samples)]).size:
            self._spread = float(np.median(finite) - finite.min())
        starts = [0] * (is_first and isfinite(self._levels[0]))
        starts = list(dict.fromkeys(starts + self._screened(chosen)))[:chosen]
        known, affordable = len(self._points), (self._left / self._short - len(starts)) / 2
        self._evaluate(region.uniform(int(np.clip(affordable, 0, counted))))
        uniform = [index for index in range(known, len(self._levels)) if self._levels[index] < inf]
        self._start(uniform + starts + self._lowest_loose(counted // 4), loose=starts, counted=uniform)
        while self._search_lines():
            pass

    def _search_lines(self) -> bool:
        """Through the lowest point, along as many axes as cost about a few runs. Has that gained much?"""
        best, moves = int(np.argmin(self._levels)), self._region.moves
        if self._levels[best] < self._lines_from - 10 * LOOSE * self._spread:
            self._lines_left = self._region.dimension
        if self._levels[best] == inf or self._lines_left <= 0:
            return False
        count = min(self._lines_left, self._values_per_step, MOST_LINES)
        chosen = moves[(self._next_line + np.arange(count)) % self._region.dimension]
        self._lines_from, self._next_line = self._levels[best], self._next_line + count
        self._lines_left -= count
        search_lines(self._region, self._points[best], self._levels[best], chosen, self._evaluate)
        return min(self._levels) < self._lines_from - LOOSE * self._spread

    def _finish(self) -> None:
        """The lowest point gets a whole run, and so do the other loose ends while calls and time are left."""
        lowest = int(np.argmin(self._levels)) if self._levels else None
        if lowest is not None and (self._is_open[lowest] or lowest in self._loose or not self._finished):
            self._start([] if self._finish_from_beside(lowest) else [lowest])
        while self._loose and self._left >= self._short and not self._tasks.is_late:
            if not self._start(self._lowest_loose(CHOSEN + 1)):
                break

    def _finish_from_beside(self, index: int) -> bool:
        """Whether a run from a little toward the centre has come as low. It leaves one call over."""
        if not self._is_differenced or self._left < LOOSE_RUN * self._unit or self._tasks.deadline < inf:
            return False
        x, way = self._points[index], self._region.centre[: len(self._widths)] - self._points[index]
        self._note(x + way * BACK / max(largest(way / self._widths), BACK), inf, True)
        self._most -= 1
        self._start([len(self._points) - 1])
        self._most += 1
        is_noisy = any(end.solution.result.status is Status.NOISE_LIMIT for end in self._finished[-1:])
        if is_done := is_noisy or self._levels[-1] <= self._levels[index] + LOOSE**3 * self._spread:
            self._loose = [other for other in self._loose if other != index]
        return is_done

    def _lowest_loose(self, count: int) -> list[int]:
        return sorted(self._loose, key=self._levels.__getitem__)[:count]

    def _screened(self, count: int) -> list[int]:
        """The lowest samples that have no lower point among their neighbours (Törn and Viitanen, 1992)."""
        levels, points = np.array(self._levels), np.array(self._points) / self._widths
        order = np.argsort(levels, kind="stable")
        order = order[(np.array(self._is_open) & (levels < inf))[order]][:SCREENED]
        last = min(NEIGHBOURS, len(points) - 1)
        nearest = cdist(points[order], points).argpartition(last)[:, : last + 1]
        return order[levels[nearest].min(axis=1, initial=inf) >= levels[order]][:count].tolist()

    def _evaluate(self, points: list[Array]) -> Array:
        """The levels at points of the set, as far as the limits allow. A failure is infinite."""
        asked, seen = {z.tobytes(): z for z in points}, self._values
        affordable = int(np.clip(self._left / self._calls_per_value, 0, len(points)))
        fresh = [z for key, z in asked.items() if key not in seen][:affordable]
        for z, outcome in zip(fresh, self._tasks.make([Task(z, is_value=True) for z in fresh]), strict=True):
            seen[z.tobytes()] = level = inf if outcome is None else self.census.level(outcome.solution)
            self._note(z, level, True)
        return np.array([seen[key] for key in takewhile(seen.__contains__, map(np.ndarray.tobytes, points))])

    def _note(self, z: Array, level: float, is_open: bool) -> None:
        self._points.append(z[: len(self._widths)])
        self._levels.append(level)
        self._is_open.append(is_open)

    def _start(self, starts: list[int], loose: Collection[int] = (), counted: Collection[int] = ()) -> bool:
        """Runs from these points at once, of which some count in the census. False if none is made."""
        left = self._left
        maxfevs: list[Any] = [None] * len(starts)
        if left < inf:
            maxfevs = shares(int(left), min(len(starts), int(left // self._short) or 1))
        batch = [
            self._task(start, most, start in loose) for start, most in zip(starts, maxfevs, strict=False)
        ]
        outcomes = self._tasks.make(batch)
        for start, outcome in zip(starts, outcomes, strict=False):
            if outcome is not None:
                self._is_open[start], self._runs = False, self._runs + 1
                self._loose = [other for other in self._loose if other != start]
                self._take(outcome, start in counted)
        return any(outcomes)

    def _take(self, outcome: Outcome, is_counted: bool) -> None:
        solution, reason, status = outcome.solution, outcome.reason, outcome.solution.result.status
        if outcome.error is not None or solution.x is None:
            return
        self._longest = max(self._longest, solution.result.nfev)
        self._is_unbounded |= status is Status.UNBOUNDED
        is_cut = status in (Status.EVALUATION_LIMIT, Status.TIME_LIMIT)
        if reason == SETTLED or (is_cut and not self._is_finishing):
            self._loose.append(len(self._points))
        else:
            self.census.add(solution, is_counted, reason)
            self._finished += [outcome] * (reason is None)
        self._note(solution.x, self.census.level(solution), False)

    def _task(self, start: int, maxfev: Any, is_loose: bool) -> Task:
        if is_loose and self._is_differenced:
            maxfev = min(maxfev or inf, LOOSE_RUN * self._unit)
        known = [basin.solution for basin in self.census.basins] if self.may_join else []
        points, levels = np.array([one.x for one in known]), np.array([*map(self.census.level, known)])
        is_exact, small = np.array([one.result.success for one in known]), LOOSE * self._spread * is_loose
        x = self._points[start]
        watch = _Watch(points, levels, is_exact, self._widths, small or -inf, x, self._levels[start])
        return Task(x, int(self._rng.integers(2**62)), maxfev, watch)

    def _progress(self) -> tuple[float, str]:
        tasks, census, seconds = self._tasks, self.census, self._options.max_time
        spent = max(1 - (tasks.deadline - time()) / seconds if seconds else 0.0, tasks.nfev / self._maxfev)
        explored = LITTLE * census.counted / (census.singletons + 1)
        return max(spent, explored), f"{tasks.runs} runs, about {census.unexplored:.0%} unexplored"
