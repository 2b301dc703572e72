"""Many calls of one task over an executor, with the task's data sent to each worker once."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from enum import Enum
from functools import cache, cached_property
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any
from uuid import uuid4

from iarqp_con.errors import Halt
from iarqp_con.objectives.parallel.shipping import Task, packed, unpacked
from iarqp_con.result import Status

Watch = Callable[[int, Any], None]

KEPT_TASKS = 4
_loaded: dict[str, Task] = {}
"""In a worker process, the tasks that it has been sent, oldest first."""
_INTERPRETER = uuid4().hex
"""With the process id, this tells a worker on another machine from the caller."""


class Route(Enum):
    """What an executor's own ``submit`` does with a function."""

    SHARED = "calls it in this process"
    NAMED = "sends its name"
    COPIED = "sends a copy"


class Workers:
    """Runs ``task`` on a ``concurrent.futures`` executor or a Dask ``Client``."""

    def __init__(self, executor: Any, task: Task) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor is a {type(executor).__name__}, which has no submit method. "
                f"Pass a concurrent.futures executor or a Dask Client."
            )
        self._executor, self._task = executor, task
        self._key = ""
        """The name under which workers keep the task, once it has been sent."""
        self._initializer = getattr(executor, "_initializer", None)
        self._lacks_names = False
        """Whether a worker could not find what was sent by name, such as a notebook's functions."""
        self._futures: dict[int, Any] = {}
        self._deadline = inf
        self.withdrawn = 0
        """How many calls of the last ``map`` are known never to begin."""

    @cached_property
    def route(self) -> Route:
        """An executor of an unknown kind is asked to run a function that has no name."""
        executor = self._executor
        if isinstance(executor, ThreadPoolExecutor):
            return Route.SHARED
        if isinstance(executor, ProcessPoolExecutor):
            return Route.NAMED
        if hasattr(executor, "scatter"):
            return Route.COPIED
        try:
            where = _result(executor.submit(lambda: _process()), self._deadline)
        except Exception:
            return Route.NAMED
        return Route.SHARED if where == _process() else Route.COPIED

    @property
    def is_prepared(self) -> bool:
        """Whether the workers ran an initializer, so that the task may compute something else here."""
        return self._initializer is not None

    def map(
        self, calls: Sequence[tuple[Any, ...]], deadline: float = inf, watch: Watch | None = None
    ) -> list[Any]:
        """``task(*arguments)`` for each call, in order. The task's own exceptions pass through.

        ``watch`` is given each index and result as it is read. Calls that have not begun are withdrawn when
        anything is raised, which at the ``deadline`` is ``Halt``.
        """
        self._futures, self.withdrawn, self._deadline, self._watch = {}, 0, deadline, watch
        try:
            if self.route is Route.SHARED:
                return self._gather({i: (self._task, *call) for i, call in enumerate(calls)})
            if hasattr(self._executor, "scatter"):
                return self._map_on_dask(calls)
            return self._map_on_processes(calls)
        except BaseException:
            cancelled = [future.cancel() for future in self._futures.values() if not future.done()]
            self.withdrawn = len(calls) - len(self._futures) + cancelled.count(True)
            raise

    def finished(self, patience: float | None) -> Iterator[tuple[int, Any]]:
        """After a ``map`` that was cut short: the index and the result of each call that ends in time."""
        futures = self._futures
        wait(
            [future for future in futures.values() if isinstance(future, Future) and future.running()],
            patience,
        )
        for index, future in futures.items():
            is_good = future.done() and not future.cancelled() and future.exception() is None
            if is_good and (result := future.result()) is not _Unreadable:
                yield index, result

    def _gather(self, submissions: dict[int, tuple[Any, ...]], **options: Any) -> list[Any]:
        for index, submission in submissions.items():
            self._futures[index] = self._executor.submit(*submission, **options)
        results = []
        for index in submissions:
            results.append(_result(self._futures[index], self._deadline))
            if self._watch is not None and results[-1] is not _Unreadable:
                self._watch(index, results[-1])
        return results

    def _map_on_dask(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Workers keep the task themselves, since Dask would drop idle copies of scattered data.

        Dask repeats the calls of a lost worker. A new worker is sent the task when a call finds it bare.
        """
        client = self._executor

        def supply() -> None:
            client.wait_for_workers(1)
            holders = client.run(_holds, self._key, on_error="ignore")
            if bare := [worker for worker, holds in holders.items() if not holds]:
                client.run(_store, self._key, self._contents(), workers=bare, on_error="ignore")

        if not self._key:
            self._key = uuid4().hex
            supply()
        results = self._gather({i: (_apply, self._key, call) for i, call in enumerate(calls)}, pure=False)
        if any(result is _Unreadable for result in results):
            supply()
            results = self._repeat(results, lambda i: (_apply, self._key, calls[i]), pure=False)
        return self._repeat_with_contents(results, calls, pure=False)

    def _map_on_processes(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each worker reads the task from a private file. One on another machine asks for the contents."""
        self._key = self._key or str(self._write_task())
        results = self._gather({i: (_apply_filed, self._key, call) for i, call in enumerate(calls)})
        results = self._repeat_with_contents(results, calls)
        if any(result is _Unreadable for result in results):
            self._lacks_names = True
            self._key = str(self._write_task())
            results = self._repeat(results, lambda i: (_apply_filed, self._key, calls[i]))
            results = self._repeat_with_contents(results, calls)
        return results

    def _repeat(
        self, results: list[Any], submission: Callable[[int], tuple[Any, ...]], **options: Any
    ) -> list[Any]:
        """The results, with each call that found its worker bare submitted again."""
        missed = {index: submission(index) for index, result in enumerate(results) if result is _Unreadable}
        again = dict(zip(missed, self._gather(missed, **options), strict=True))
        return [again.get(index, result) for index, result in enumerate(results)]

    def _repeat_with_contents(
        self, results: list[Any], calls: Sequence[tuple[Any, ...]], **options: Any
    ) -> list[Any]:
        """A worker that cannot load names says so. One that cannot load a copy raises its own error."""
        contents, is_last = cache(self._contents), not self._sends_names
        return self._repeat(results, lambda i: (_apply, self._key, calls[i], contents(), is_last), **options)

    @property
    def _sends_names(self) -> bool:
        return self.route is Route.NAMED and not self._lacks_names

    def _contents(self) -> bytes:
        return packed(self._task, self._sends_names, self._initializer if self.route is Route.NAMED else None)

    def _write_task(self) -> Path:
        contents = self._contents()
        folder = tempfile.mkdtemp(prefix="iarqp-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        file = Path(folder, "task")
        file.write_bytes(contents)
        return file


class _Unreadable:
    """A worker's answer when it does not have the task."""


def _process() -> tuple[str, int]:
    return _INTERPRETER, os.getpid()


def _result(future: Any, deadline: float) -> Any:
    if deadline == inf:
        return future.result()
    try:
        return future.result(max(deadline - monotonic(), 1e-3))
    except TimeoutError:
        raise Halt(Status.TIME_LIMIT) from None


def _holds(key: str) -> bool:
    return key in _loaded


def _store(key: str, contents: bytes) -> None:
    _keep(key, unpacked(contents))


def _keep(key: str, task: Task) -> None:
    _loaded[key] = task
    for old in list(_loaded)[:-KEPT_TASKS]:
        _loaded.pop(old, None)


def _apply(key: str, arguments: tuple[Any, ...], contents: bytes | None = None, is_last: bool = False) -> Any:
    task = _loaded.get(key)
    if task is None and contents is not None:
        try:
            task = unpacked(contents)
        except (AttributeError, ImportError):
            if is_last:
                raise
            return _Unreadable
        _keep(key, task)
    return _Unreadable if task is None else task(*arguments)


def _apply_filed(path: str, arguments: tuple[Any, ...]) -> Any:
    try:
        contents = None if _holds(path) else Path(path).read_bytes()
    except OSError:
        return _Unreadable
    return _apply(path, arguments, contents)
