"""The values and runs of a search: here or on an executor, within its limits, and never made twice."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from math import inf, isfinite, nan
from pathlib import Path
from threading import Event, get_ident
from time import monotonic, time
from traceback import format_exc
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.convex_set import Labels
from iarqp_con.errors import Escape, Halt, unwrapped
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.objectives.oracle import SECOND_CHANCES, Oracle, agrees
from iarqp_con.objectives.parallel.workers import Workers
from iarqp_con.options import Options, wants_result
from iarqp_con.reporting.progress import Bar
from iarqp_con.result import Result, Status
from iarqp_con.running.answer import user_value
from iarqp_con.running.guard import ErrorState
from iarqp_con.running.journal import Journal, Outcome
from iarqp_con.running.judgement import judged_as_written
from iarqp_con.running.problem import Problem, new_oracle
from iarqp_con.running.solver import solve_with
from iarqp_con.subproblems.geometry.feasibility import Feasibility

GRACE = 1.0  # the seconds that runs in other processes get, to hand in their results after Ctrl-C
SCREENING = 1e-3  # the accuracy that a sample asks of an inexact objective
Watch = Callable[[Array, float], int | None]
"""It is shown each iterate and its value, and stops the run by giving a reason."""


@dataclass(frozen=True)
class Task:
    """A run from x; or with ``is_value``, the value at a point of the set."""

    x: Array
    seed: Any = None
    maxfev: int | None = None
    watch: Watch | None = None
    is_value: bool = False
    file: Path | None = None
    """The run's own checkpoint."""
    name: int = 0
    """It tells apart the runs that have one start and one seed."""

    @property
    def key(self) -> str:
        return sha256(self.x.tobytes() + str((self.seed, self.is_value, self.name)).encode()).hexdigest()[:16]


class Tasks:
    """With ``are_apart``, no run learns from another, so that none depends on where or when it is made."""

    def __init__(self, problem: Problem, options: Options, error_state: ErrorState, are_apart: bool) -> None:
        self._problem, self._options, self._stop = problem, options, Event()
        self.deadline = time() + options.deadline - monotonic()  # by a clock that other machines share
        self.outcomes: list[Outcome] = []
        self.nfev, self.journal = 0, Journal(options.checkpoint, problem.translation)
        self.is_halted = False
        """By an interruption or an exception."""
        self.bar, self.runs = Bar(options), 0
        self.progress: Callable[[], tuple[float, str]] = lambda: (0.0, "")
        """The share that is done, and a text for the bar."""
        own = replace(options, verbose=False, checkpoint=None)
        self._here = _Worker(problem.translation, own, error_state, None if are_apart else problem)
        self._workers = None
        if options.executor is not None:
            stop = self._stop if isinstance(options.executor, ThreadPoolExecutor) else None
            portable = _portable(problem.translation)
            worker = _Worker(portable, replace(own, executor=None, callback=None), error_state, None, stop)
            self._workers = Workers(options.executor, worker)

    @property
    def is_late(self) -> bool:
        return time() > self.deadline

    def check_objective(self, is_inexact: bool) -> None:
        """A resumed search asks again for its lowest value: once, or as often as noise needs to show."""
        journal, values = self.journal, list[float]()
        allowance = journal.allowance + 2 * SCREENING * is_inexact
        while journal.lowest is not None and journal.nfev < (self._options.maxfev or inf):
            saved, x = journal.lowest.result.fun, np.asarray(journal.lowest.x)
            point = np.append(x, self._problem.feasibility.project(x)[len(x) :])
            [outcome] = self._make([Task(point, is_value=True)], is_kept=False)
            if outcome is None or self.is_halted:
                return
            values.append(outcome.solution.result.fun)
            finite = [*filter(isfinite, values)]
            if finite and agrees(finite[-1], saved, 10 * np.ptp(finite) + allowance):
                journal.confirm()
                return
            journal.require(len(values) < SECOND_CHANCES, "objective")

    def make(self, tasks: Sequence[Task]) -> list[Outcome | None]:
        """None for each that a limit or a halt kept from being made."""
        journal = self.journal
        found = [journal.replay(task.key, task.maxfev) if journal.path else None for task in tasks]
        missing = [index for index, outcome in enumerate(found) if outcome is None]
        fresh = [tasks[index] for index in missing]
        for index, outcome in zip(missing, self._make(self._resumed(fresh)), strict=False):
            found[index] = outcome
        self.outcomes += filter(None, found)
        self.nfev += sum(outcome.solution.result.nfev for outcome in filter(None, found))
        return found

    def _resumed(self, tasks: list[Task]) -> list[Task]:
        """With their files, and within what the earlier calls of this checkpoint have left of ``maxfev``."""
        journal, maxfev = self.journal, self._options.maxfev
        if journal.path is None:
            return tasks
        tasks = [replace(task, file=journal.reopen(task.key, task.is_value)) for task in tasks]
        if maxfev is None:
            return tasks
        left, kept = [*shares(maxfev - journal.nfev, len(tasks)), *[0] * len(tasks)], []
        for task, share in zip(tasks, left, strict=False):
            if not (most := min(task.maxfev or 1, share + journal.spent_on(task.key))):
                break
            kept.append(replace(task, maxfev=most))
        return kept

    def _make(self, tasks: list[Task], is_kept: bool = True) -> list[Outcome | None]:
        """A run that is alone, or has a callback, stays here, and the executor takes its probes."""
        found: list[Outcome | None] = [None] * len(tasks)

        def take(index: int, outcome: Outcome | None, is_remote: bool = False) -> None:
            if outcome is not None and found[index] is None:
                found[index] = outcome = self._completed(outcome) if is_remote else outcome
                self.journal.record(tasks[index].key if is_kept else "", tasks[index].maxfev, outcome)
                self.outcomes += [] if is_kept else [outcome]
                self.is_halted |= outcome.halts
                self.runs += not outcome.is_value
                if self._options.verbose and not outcome.is_value:
                    print(outcome.row(self.runs), flush=True)
                elif self.bar.is_due:
                    self.bar.show(*self.progress())

        def take_or_halt(index: int, outcome: Outcome | None) -> None:
            take(index, outcome, True)
            if self.is_halted:
                raise Halt(Status.INTERRUPTED)

        if self.is_halted or not tasks:
            return found
        is_spread = tasks[0].is_value or (len(tasks) > 1 and self._options.callback is None)
        workers = self._workers if is_spread else None
        calls = [(task, self.deadline, bool(index or self.outcomes)) for index, task in enumerate(tasks)]
        try:
            if workers is not None:
                workers.map(calls, watch=take_or_halt)
            for index, call in enumerate(calls if workers is None else ()):
                take(index, None if self.is_halted else self._here(*call))
        except (Halt, KeyboardInterrupt):
            self.is_halted = True
            self._stop.set()
            is_local = isinstance(self._options.executor, ThreadPoolExecutor)
            for index, outcome in workers.finished(None if is_local else GRACE) if workers else ():
                take(index, outcome, True)
        return found

    def _completed(self, outcome: Outcome) -> Outcome:
        """Adds the terms and the checks that ``_portable`` left behind."""
        solution, translation = outcome.solution, self._problem.translation
        if outcome.error is not None and outcome.error.__traceback__ is None:
            outcome.error.__cause__ = RuntimeError(f"In the worker:\n{outcome.trace}")
        if translation.nonsmooth is not None and solution.x is not None:
            solution.result.fun += translation.sign * translation.nonsmooth(solution.x)
        with np.errstate(all="ignore"):
            solution = judged_as_written(translation, solution, self._problem.feasibility.reconciled)
        return replace(outcome, solution=solution)


def shares(total: int, count: int) -> list[int]:
    """There are fewer than ``count`` if some would be zero."""
    return [total // count + (index < total % count) for index in range(min(count, total))]


class _Worker:
    """Makes a task, wherever it is. A problem learns as it is solved, so without one each run has its own."""

    def __init__(
        self,
        translation: Translation,
        options: Options,
        error_state: ErrorState,
        problem: Problem | None,
        stop: Event | None = None,
    ) -> None:
        self._translation, self._options, self._error_state = translation, options, error_state
        self._problem, self._stop = problem, stop
        self._oracles: dict[int, Oracle] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_oracles": {}}

    def __call__(self, task: Task, deadline: float, may_skip: bool) -> Outcome | None:
        if may_skip and time() > deadline:
            return None
        return self._value(task.x) if task.is_value else self._run(task, deadline)

    def _value(self, z: Array) -> Outcome:
        translation, x, value, error, trace = self._translation, z[: self._translation.set.n], nan, None, ""
        with np.errstate(all="ignore"):
            if (oracle := self._oracles.get(get_ident())) is None:
                geometry, executor = Feasibility(translation.set), self._options.executor
                oracle = new_oracle(translation, geometry, self._error_state, executor, 0)
                self._oracles[get_ident()] = oracle
            counts, before, status = oracle.counts, replace(oracle.counts), Status.EVALUATION_LIMIT
            try:
                value = user_value(translation, z, oracle.value(z, oracle.schedule.reported(SCREENING)))
            except Escape as escape:
                error, trace = unwrapped(escape), format_exc()
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
        result = Result(translation.point(x), value, status, "")
        result.nfev, result.njev = counts.nfev - before.nfev, counts.njev - before.njev
        return Outcome(Solution(result, x, None), error, trace, is_value=True)

    def _run(self, task: Task, deadline: float) -> Outcome:
        reasons, file = list[int](), task.file if task.file and task.file.parent.is_dir() else None
        problem = self._problem or Problem(self._translation, replace(self._options, max_time=None))
        options = replace(self._options, seed=task.seed, maxfev=task.maxfev, checkpoint=file)
        options = replace(options, max_time=None if deadline == inf else max(deadline - time(), 0.0))
        if task.watch or self._stop:
            options = replace(options, callback=partial(self._observe, task.watch, reasons))
        try:
            with np.errstate(**self._error_state):
                return Outcome(solve_with(problem, options, task.x), reason=next(iter(reasons), None))
        except Exception as error:
            if (result := vars(error).pop("partial_result", None)) is not None:
                return Outcome(Solution(result, self._flat(result.x), None), error, format_exc())
            if not (file and file.name in str(error) and file.exists()):
                raise
        file.unlink()  # noise that the run had not yet seen has made its objective look like another
        return self._run(task, deadline)

    def _observe(self, watch: Watch | None, reasons: list[int], intermediate_result: Any) -> None:
        state, callback = intermediate_result, self._options.callback
        x, value = self._flat(state.x), self._translation.sign * state.fun
        if callback is not None:
            callback(intermediate_result=state) if wants_result(callback) else callback(state.x)
        if self._stop and self._stop.is_set():
            raise StopIteration
        if watch and (reason := watch(x, value)) is not None:
            reasons.append(reason)
            raise StopIteration

    def _flat(self, point: Array) -> Array:
        return self._translation.from_user(point, self._translation.start)


def _portable(translation: Translation) -> Translation:
    """Without what refers to the user's model, which no worker should see."""
    return replace(translation.detached(), set=replace(translation.set, labels=Labels()))
