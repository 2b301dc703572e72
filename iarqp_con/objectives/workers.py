"""Many calls of one task over an executor, with the task's data sent to each worker once."""

import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any
from uuid import uuid4

from iarqp_con.errors import Halt
from iarqp_con.result import Status

Task = Callable[..., Any]
Watch = Callable[[int, Any], None]

KEPT_TASKS = 4
_loaded: dict[str, Task] = {}
"""In a worker process, the tasks that it has been sent, oldest first."""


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
        self._futures: dict[int, Any] = {}
        self.withdrawn = 0
        """How many calls of the last ``map`` are known never to begin."""

    def map(
        self, calls: Sequence[tuple[Any, ...]], deadline: float = inf, watch: Watch | None = None
    ) -> list[Any]:
        """``task(*arguments)`` for each call, in order. The task's own exceptions pass through.

        ``watch`` is given each index and result as it is read. Calls that have not begun are withdrawn when
        anything is raised, which at the ``deadline`` is ``Halt``.
        """
        self._futures, self.withdrawn, self._deadline, self._watch = {}, 0, deadline, watch
        try:
            if isinstance(self._executor, ThreadPoolExecutor):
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
        return self._repeat_with_contents(results, calls)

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
        contents = cache(self._contents)
        return self._repeat(results, lambda i: (_apply, self._key, calls[i], contents()), **options)

    def _contents(self) -> bytes:
        try:
            return _dumps(self._task)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"The objective cannot be sent to the executor's processes ({error}). Define its callbacks "
                f"at the top of a module, install cloudpickle, or use a ThreadPoolExecutor."
            ) from error

    def _write_task(self) -> Path:
        contents = self._contents()
        folder = tempfile.mkdtemp(prefix="iarqp-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        file = Path(folder, "task")
        file.write_bytes(contents)
        return file


class _Unreadable:
    """A worker's answer when it does not have the task."""


def _dumps(task: Task) -> bytes:
    try:
        import cloudpickle
    except ImportError:
        return pickle.dumps(task)
    return cloudpickle.dumps(task)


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
    _loaded[key] = pickle.loads(contents)
    for old in list(_loaded)[:-KEPT_TASKS]:
        _loaded.pop(old, None)


def _apply(key: str, arguments: tuple[Any, ...], contents: bytes | None = None) -> Any:
    task = _loaded.get(key)
    if task is None and contents is not None:
        _store(key, contents)
        task = _loaded.get(key) or pickle.loads(contents)
    return _Unreadable if task is None else task(*arguments)


def _apply_filed(path: str, arguments: tuple[Any, ...]) -> Any:
    try:
        contents = None if _holds(path) else Path(path).read_bytes()
    except OSError:
        return _Unreadable
    return _apply(path, arguments, contents)
