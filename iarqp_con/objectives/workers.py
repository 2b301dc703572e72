"""Many calls of one task over an executor, with the task's data sent to each worker once."""

import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any

from iarqp_con.errors import Halt
from iarqp_con.result import Status

Task = Callable[..., Any]
Watch = Callable[[int, Any], None]

ATTEMPTS = 4
"""How often a task's data is sent to a Dask cluster that keeps losing every copy of it."""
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
        self._scattered: Any = None
        self._file: Path | None = None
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

    def _map_on_dask(self, calls: Sequence[tuple[Any, ...]], attempts: int = ATTEMPTS) -> list[Any]:
        """Dask repeats the calls of a lost worker, but cancels them if no copy of the data is left."""
        client = self._executor
        if self._scattered is None:
            client.wait_for_workers(1)
            [self._scattered] = client.scatter([self._task], broadcast=True, hash=False)
        try:
            return self._gather(
                {i: (_apply, self._scattered, call) for i, call in enumerate(calls)}, pure=False
            )
        except CancelledError:
            if attempts == 1:
                raise
        self._scattered = None
        return self._map_on_dask(calls, attempts - 1)

    def _map_on_processes(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each worker reads the task from a private file. One on another machine asks for the contents."""
        file = self._file = self._file or self._write_task()
        results = self._gather({i: (_apply_stored, str(file), call) for i, call in enumerate(calls)})
        missed = [index for index, result in enumerate(results) if result is _Unreadable]
        if missed:
            contents = file.read_bytes()
            again = self._gather({i: (_apply_stored, str(file), calls[i], contents) for i in missed})
            for index, result in zip(missed, again, strict=True):
                results[index] = result
        return results

    def _write_task(self) -> Path:
        try:
            contents = _dumps(self._task)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"The objective cannot be sent to the executor's processes ({error}). Define its callbacks "
                f"at the top of a module, install cloudpickle, or use a ThreadPoolExecutor."
            ) from error
        folder = tempfile.mkdtemp(prefix="iarqp-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        file = Path(folder, "task")
        file.write_bytes(contents)
        return file


class _Unreadable:
    """A worker's answer when it cannot read the task's file."""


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


def _apply(task: Task, arguments: tuple[Any, ...]) -> Any:
    return task(*arguments)


def _apply_stored(path: str, arguments: tuple[Any, ...], contents: bytes | None = None) -> Any:
    task = _loaded.get(path)
    if task is None:
        try:
            contents = contents or Path(path).read_bytes()
        except OSError:
            return _Unreadable
        task = _loaded[path] = pickle.loads(contents)
        for old in list(_loaded)[:-KEPT_TASKS]:
            _loaded.pop(old, None)
    return task(*arguments)
