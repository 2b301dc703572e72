"""Runs from several starts, and the one result that they come to."""

from collections import Counter
from dataclasses import replace
from math import inf, nan
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.errors import StartError
from iarqp_con.modeling.translation import Solution
from iarqp_con.options import Options
from iarqp_con.reporting.messages import REASONS
from iarqp_con.result import COUNTS, Records, Result, Scene, Status
from iarqp_con.running.census import TIED, Census
from iarqp_con.running.journal import Outcome
from iarqp_con.running.judgement import undefined_throughout
from iarqp_con.running.problem import Problem
from iarqp_con.running.search import Search
from iarqp_con.running.solver import attach, despite_interrupts, solve_with
from iarqp_con.running.spread import Region, spread_points
from iarqp_con.running.tasks import Task, Tasks, shares
from iarqp_con.threads import own_work

UNCHECKED = " No call was left to check the checkpoint against the objective."


@own_work
def solve_from_many(problem: Problem, options: Options) -> Solution:
    """The first start is the user's own."""
    error_state, translation, is_auto = np.geterr(), problem.translation, options.starts == "auto"
    tasks = Tasks(problem, options, error_state, are_apart=is_auto)
    rng = np.random.default_rng(0 if options.seed is None else options.seed)
    with np.errstate(all="ignore"):
        run = problem.new_run(options, error_state)
        found = run.feasibility.start(tasks.journal.start, is_nearest=True)
        is_undefined = found and undefined_throughout(translation, run.feasibility, found.point.z)
    if found is None or is_undefined:
        return solve_with(problem, replace(options, checkpoint=None))
    first = found.point.z[: translation.set.n]
    with np.errstate(all="ignore"):
        tasks.check_objective(run.oracle.is_random)
        search: Search | _Starts
        if is_auto:
            rng = np.random.default_rng(tasks.journal.plan("seed", lambda: int(rng.integers(2**62))))
            region = Region(run.feasibility, found.point.z, rng)
            search = Search(tasks, region, Census(region.widths, translation.sign), run, rng)
            search.may_join = translation.nonsmooth is None
        else:
            plan = tasks.journal.plan(f"{options.starts} starts", lambda: _plan(problem, options, first, rng))
            census = Census(np.ptp([first, *plan[0]], axis=0), translation.sign)
            search = _Starts(tasks, census, options, [tasks.journal.start, *plan[0]], plan[1])
        try:
            search.run()
        except KeyboardInterrupt:
            tasks.is_halted = True
        finally:
            tasks.bar.close()
    solution = despite_interrupts(lambda: _answer(problem, tasks, search, first, found.distance))
    if (error := _error(tasks.outcomes, search.limit() is None or is_auto)) is not None:
        raise attach(error, solution.result)
    if options.verbose:
        print(solution.result, flush=True)
    return solution


def _plan(problem: Problem, options: Options, first: Array, rng: np.random.Generator) -> tuple[Any, Any]:
    """The other starts, and each run's seed."""
    count = int(options.starts)
    others = spread_points(problem.feasibility, first, count - 1, rng)
    return others, [None] * count if options.seed is None else rng.integers(2**62, size=count).tolist()


class _Starts:
    """A given number of whole runs."""

    lists_noisy = False

    def __init__(
        self, tasks: Tasks, census: Census, options: Options, starts: list[Array], seeds: Any
    ) -> None:
        self._tasks, self.census, self._options = tasks, census, options
        self._planned = [
            Task(x, seed, name=index) for index, (x, seed) in enumerate(zip(starts, seeds, strict=True))
        ]
        self.ends: list[Outcome] = []

    def run(self) -> None:
        """In turn, each may use what is left of ``maxfev``. At once, each has an equal share."""
        tasks, options, planned = self._tasks, self._options, self._planned
        tasks.progress = lambda: (tasks.runs / len(planned), f"{tasks.runs} of {len(planned)} starts")
        is_spread = options.executor is not None and options.callback is None
        for batch in [planned] if is_spread else [[task] for task in planned]:
            if options.maxfev is not None:
                left = shares(options.maxfev - tasks.nfev, len(batch))
                batch = [replace(task, maxfev=share) for task, share in zip(batch, left, strict=False)]
            for task, outcome in zip(batch, tasks.make(batch), strict=True):
                if outcome is not None:
                    self.ends.append(outcome)
                    self.census.add(outcome.solution, is_counted=task.name > 0)
            if tasks.is_halted or (self.ends and self.ends[-1].solution.result.status is Status.UNBOUNDED):
                return

    def _tally(self) -> Counter[Status]:
        return Counter(
            end.solution.result.status for end in self.ends if not isinstance(end.error, StartError)
        )

    def limit(self) -> Status | None:
        """What has cut a run short, or kept a start from being tried."""
        tally, is_short = self._tally(), len(self.ends) < len(self._planned)
        if Status.UNBOUNDED in tally:
            return None
        if self._tasks.is_halted:
            return Status.INTERRUPTED
        if Status.TIME_LIMIT in tally or (is_short and self._tasks.is_late):
            return Status.TIME_LIMIT
        return Status.EVALUATION_LIMIT if is_short or Status.EVALUATION_LIMIT in tally else None

    def account(self) -> str:
        ends = self._tally()
        tally = {str(end): count for end, count in ends.most_common()}
        tally["failed at once"] = len(self.ends) - ends.total()
        tally["not finished"] = len(self._planned) - len(self.ends)
        counted = ", ".join(f"{count} {name}" for name, count in tally.items() if count)
        return f"{len(self._planned)} starts ({counted})"


def _error(outcomes: list[Outcome], is_over: bool) -> BaseException | None:
    """The user's first exception. A start at which the objective fails is one only if all are such."""
    errors = [outcome.error for outcome in outcomes if outcome.error is not None]
    fatal = [error for error in errors if not isinstance(error, StartError)]
    is_hopeless = is_over and not any(
        np.isfinite(one.solution.result.fun) and not one.error for one in outcomes
    )
    return next(iter(fatal or errors * is_hopeless), None)


def _answer(
    problem: Problem, tasks: Tasks, search: Search | _Starts, first: Array, distance: float
) -> Solution:
    """The best run's result, with the counts and the minimisers of all."""
    translation, census, journal = problem.translation, search.census, tasks.journal
    ends = [end.solution for end in search.ends if not isinstance(end.error, StartError)]
    unevaluated = Solution(Result(translation.point(first), nan, Status.INTERRUPTED, ""), first, None)
    best = min((end for end in ends if end.x is not None), key=census.level, default=unevaluated)
    minimisers = census.minimisers(search.lists_noisy)
    if minimisers:
        is_tied = abs(best.result.fun - minimisers[0].result.fun) <= TIED * abs(best.result.fun) < inf
        best = minimisers[0] if census.is_same(best, minimisers[0]) or is_tied else best
    for solution in (best, *minimisers):
        solution.result.scene = Scene.of(translation)
    status = limit if (limit := search.limit()) is not None else best.result.status
    count, own = len(minimisers), best.result.message
    summary = f"{search.account()} gave {count} distinct minimiser{'' if count == 1 else 's'}."
    if status is best.result.status and own:
        message = f"{own} {summary}"
    else:
        message = f"{REASONS[status]} {summary}{f' The best run: {own}' if own else ''}"
    results = [outcome.solution.result for outcome in tasks.outcomes]
    totals: dict[str, Any] = {name: sum(one[name] for one in results) for name in COUNTS}
    result = replace(
        best.result,
        status=status,
        message=message + UNCHECKED * (not journal.is_checked),
        distance=distance,
        minimisers=Records(solution.result for solution in minimisers),
        unexplored=census.unexplored,
        **(totals if journal.path is None else journal.totals()),
    )
    return replace(best, result=result)
