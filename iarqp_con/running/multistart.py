"""Runs from several starts, and the distinct minimisers that they find."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from math import inf, isnan, nan
from threading import Event
from time import monotonic, time
from traceback import format_exc
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.convex_set import Labels
from iarqp_con.errors import Halt, StartError
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.objectives.parallel.workers import Workers
from iarqp_con.options import DEFAULT_TOLERANCE, Options
from iarqp_con.reporting.messages import REASONS
from iarqp_con.reporting.progress import Bar
from iarqp_con.result import Records, Result, Scene, Status
from iarqp_con.running.guard import ErrorState
from iarqp_con.running.judgement import judged_as_written
from iarqp_con.running.problem import Problem
from iarqp_con.running.solver import attach, despite_interrupts, solve_with
from iarqp_con.running.spread import spread_points
from iarqp_con.threads import own_work

SHARED_LIMITS = (Status.INTERRUPTED, Status.TIME_LIMIT, Status.EVALUATION_LIMIT)
"""These end the whole search, and not just one run."""
COUNTS = ("nit", "nfev", "njev", "nhev")
SAME = 1e-2
"""Two minimisers of equal value are one if they lie this near, relative to each variable's size."""
GRACE = 1.0
"""The seconds that runs in other processes get, to hand in their results after Ctrl-C."""


@dataclass(frozen=True)
class _Outcome:
    """One run. Exceptions travel in here, since executors lose or change some kinds."""

    solution: Solution
    error: BaseException | None = None
    trace: str = ""


@own_work
def solve_from_many(problem: Problem, options: Options) -> Solution:
    """The first start is the user's own."""
    deadline = time() + options.deadline - monotonic()  # by a clock that other machines share
    translation = problem.translation
    rng, error_state = np.random.default_rng(0 if options.seed is None else options.seed), np.geterr()
    with np.errstate(all="ignore"):
        feasibility = problem.new_run(options, error_state).feasibility
        first = feasibility.start(translation.start, is_nearest=True)
        if first is not None:
            others = spread_points(feasibility, first.point.z[: translation.set.n], options.starts - 1, rng)
    if first is None:
        return solve_with(problem, options)
    seeds = [None] * options.starts if options.seed is None else rng.integers(2**62, size=options.starts)
    search = _Search(problem, options, error_state, deadline)
    search.run(list(zip([translation.start, *others], seeds, strict=True)))
    points = np.array([first.point.z[: translation.set.n], *others])
    solution = despite_interrupts(lambda: search.best(points))
    if (error := search.error()) is not None:
        raise attach(error, solution.result)
    if options.verbose:
        print(solution.result, flush=True)
    return solution


class _Search:
    """The runs so far, in the order of their starts."""

    def __init__(self, problem: Problem, options: Options, error_state: ErrorState, deadline: float) -> None:
        self._problem, self._translation = problem, problem.translation
        self._options, self._error_state, self._deadline = options, error_state, deadline
        self._outcomes: list[_Outcome] = []
        self._cut: Status | None = None
        """What kept a start from being tried."""

    def run(self, starts: list[tuple[Array, Any]]) -> None:
        options, bar = self._options, Bar(self._options)
        is_spread = options.executor is not None and options.callback is None
        try:
            (self._at_once if is_spread else self._in_turn)(starts, bar)
        except KeyboardInterrupt:
            self._cut = Status.INTERRUPTED
        finally:
            bar.close()

    def _in_turn(self, starts: list[tuple[Array, Any]], bar: Bar) -> None:
        """Each run may use what the earlier ones have left of ``maxfev``."""
        options = replace(self._options, verbose=False)
        for start, seed in starts:
            left = options.maxfev and options.maxfev - sum(result.nfev for result in self._results())
            if self._outcomes and (left == 0 or time() > self._deadline):
                self._cut = Status.EVALUATION_LIMIT if left == 0 else Status.TIME_LIMIT
                return
            outcome = _run(self._problem, options, self._error_state, self._deadline, start, seed, left)
            self._add(outcome, bar)
            status = outcome.solution.result.status
            if not isinstance(outcome.error, StartError) and status in (*SHARED_LIMITS, Status.UNBOUNDED):
                return

    def _at_once(self, starts: list[tuple[Array, Any]], bar: Bar) -> None:
        """Each run has an equal share of ``maxfev``."""
        options, stop = self._options, Event()
        is_local = isinstance(options.executor, ThreadPoolExecutor)
        callback = partial(_stop_if_set, stop) if is_local else None
        inner = replace(options, verbose=False, executor=None, callback=callback)
        task = partial(_run_apart, _portable(self._translation), inner, self._error_state, self._deadline)
        shares = _shares(options.maxfev, len(starts))
        calls = [
            (index > 0, *start, share)
            for index, (start, share) in enumerate(zip(starts, shares, strict=False))
        ]
        self._cut = Status.EVALUATION_LIMIT if len(calls) < len(starts) else None
        workers, taken = Workers(options.executor, task), set()

        def take(index: int, outcome: _Outcome | None) -> None:
            if index in taken:
                return
            taken.add(index)
            if outcome is None:
                self._cut = self._cut or Status.TIME_LIMIT
            else:
                self._add(self._completed(outcome), bar)

        def take_or_halt(index: int, outcome: _Outcome | None) -> None:
            take(index, outcome)
            if self.error(is_over=False) is not None:
                raise Halt(Status.INTERRUPTED)

        try:
            workers.map(calls, watch=take_or_halt)
        except (Halt, KeyboardInterrupt):
            stop.set()
            self._cut = Status.INTERRUPTED
            for index, outcome in workers.finished(None if is_local else GRACE):
                take(index, outcome)

    def _completed(self, outcome: _Outcome) -> _Outcome:
        """Adds the terms and the checks that ``_portable`` left behind."""
        solution, translation = outcome.solution, self._translation
        if translation.nonsmooth is not None and solution.x is not None:
            solution.result.fun += translation.sign * translation.nonsmooth(solution.x)
        with np.errstate(all="ignore"):
            return replace(
                outcome,
                solution=judged_as_written(translation, solution, self._problem.feasibility.reconciled),
            )

    def _add(self, outcome: _Outcome, bar: Bar) -> None:
        self._outcomes.append(outcome)
        if outcome.error is not None and outcome.error.__traceback__ is None:
            outcome.error.__cause__ = RuntimeError(f"In the worker:\n{outcome.trace}")
        result, done, starts = outcome.solution.result, len(self._outcomes), self._options.starts
        if self._options.verbose:
            status = "failed" if outcome.error else result.status
            print(
                f"start {done:3d}: f = {result.fun:16.9e} after {result.nfev:5d} values, {status}", flush=True
            )
        elif bar.is_due:
            bar.show(done / starts, f"{done} of {starts} starts")

    def _results(self) -> list[Result]:
        return [outcome.solution.result for outcome in self._outcomes]

    def error(self, is_over: bool = True) -> BaseException | None:
        """The user's first exception. A start at which the objective fails is one only if all are such."""
        errors = [outcome.error for outcome in self._outcomes if outcome.error is not None]
        fatal = [error for error in errors if not isinstance(error, StartError)]
        is_hopeless = is_over and self._cut is None and len(errors) == len(self._outcomes)
        return next(iter(fatal or errors * is_hopeless), None)

    def best(self, starts: Array) -> Solution:
        """The best run's result, with the counts and the minimisers of all."""
        translation, tolerance = self._translation, np.ravel(self._options.tol or DEFAULT_TOLERANCE)[0]
        runs = [outcome for outcome in self._outcomes if not isinstance(outcome.error, StartError)]
        solutions = sorted(
            (run.solution for run in runs if run.solution.x is not None),
            key=lambda one: inf if isnan(one.result.fun) else translation.sign * one.result.fun,
        )
        for solution in solutions:
            solution.result.scene = Scene.of(translation)
        unevaluated = Result(translation.point(starts[0]), nan, Status.INTERRUPTED, "")
        best = solutions[0] if solutions else Solution(unevaluated, starts[0], None)
        is_same = partial(_is_same, np.ptp(starts, axis=0), tolerance)
        minimisers: list[Solution] = []
        for solution in solutions:
            if solution.result.success and not any(is_same(solution, other) for other in minimisers):
                minimisers.append(solution)
        if minimisers and (is_same(best, minimisers[0]) or _is_tied(best, minimisers[0])):
            best = minimisers[0]
        ends = Counter(run.solution.result.status for run in runs)
        limit = next((status for status in SHARED_LIMITS if status in ends or status is self._cut), None)
        status = best.result.status if limit is None or Status.UNBOUNDED in ends else limit
        results = self._results()
        totals: dict[str, Any] = {name: sum(one[name] for one in results) for name in COUNTS}
        result = replace(
            best.result,
            status=status,
            message=self._message(best.result, status, ends, len(minimisers)),
            distance=results[0].distance if results else 0.0,
            minimisers=Records(solution.result for solution in minimisers),
            **totals,
        )
        return replace(best, result=result)

    def _message(self, best: Result, status: Status, ends: Counter[Status], minimisers: int) -> str:
        tally = {str(end): count for end, count in ends.most_common()}
        tally["failed at once"] = len(self._outcomes) - ends.total()
        tally["not finished"] = self._options.starts - len(self._outcomes)
        counted = ", ".join(f"{count} {name}" for name, count in tally.items() if count)
        found = f"{minimisers} distinct minimiser{'' if minimisers == 1 else 's'}"
        summary = f"{self._options.starts} starts ({counted}) gave {found}."
        if status is best.status and best.message:
            return f"{best.message} {summary}"
        own = f" The best run: {best.message}" if best.message else ""
        return f"{REASONS[status]} {summary}{own}"


def _run(
    problem: Problem,
    options: Options,
    error_state: ErrorState,
    deadline: float,
    start: Array,
    seed: Any,
    maxfev: int | None,
) -> _Outcome:
    max_time = None if deadline == inf else max(deadline - time(), 0.0)
    options = replace(options, seed=seed, maxfev=maxfev, max_time=max_time)
    try:
        with np.errstate(**error_state):
            return _Outcome(solve_with(problem, options, start))
    except Exception as error:
        result = vars(error).pop("partial_result", None)
        if result is None:
            raise
        embedding, flat = problem.translation.embedding, result.x.ravel()
        x = flat if embedding is None else (embedding.conj().T @ flat).real
        return _Outcome(Solution(result, x, None), error, format_exc())


def _run_apart(
    translation: Translation,
    options: Options,
    error_state: ErrorState,
    deadline: float,
    may_skip: bool,
    *start: Any,
) -> _Outcome | None:
    """A problem learns as it is solved, so runs that go on at once have one each."""
    if may_skip and time() > deadline:
        return None
    problem = Problem(translation, replace(options, max_time=None))
    return _run(problem, options, error_state, deadline, *start)


def _portable(translation: Translation) -> Translation:
    """Without what refers to the user's model, which no worker should see."""
    return replace(translation.detached(), set=replace(translation.set, labels=Labels()))


def _shares(maxfev: int | None, count: int) -> list[int | None]:
    """There are fewer than ``count`` if some would be zero."""
    if maxfev is None:
        return [None] * count
    return [maxfev // count + (index < maxfev % count) for index in range(min(count, maxfev))]


def _stop_if_set(stop: Event, x: Array) -> None:
    if stop.is_set():
        raise StopIteration


def _is_tied(one: Solution, other: Solution) -> bool:
    return abs(one.result.fun - other.result.fun) <= 1e-12 * abs(one.result.fun)


def _is_same(widths: Array, tolerance: float, one: Solution, other: Solution) -> bool:
    assert one.x is not None and other.x is not None
    sizes = np.maximum(np.abs(one.x), 1.0)
    sizes = np.where(widths > 1e-9 * sizes, np.minimum(sizes, widths), sizes)
    is_level = abs(one.result.fun - other.result.fun) <= tolerance + 1e-9 * abs(one.result.fun)
    return is_level and bool((np.abs(one.x - other.x) <= SAME * sizes).all())
