"""Many calls of one task over an executor, with the task's data sent to each worker once."""

import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import Any

Task = Callable[..., Any]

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

    def map(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """``task(*arguments)`` for each call, in order. The task's own exceptions pass through."""
        if isinstance(self._executor, ThreadPoolExecutor):
            return _results([self._executor.submit(self._task, *arguments) for arguments in calls])
        if hasattr(self._executor, "scatter"):
            return self._map_on_dask(calls)
        return self._map_on_processes(calls)

    def _map_on_dask(self, calls: Sequence[tuple[Any, ...]], attempts: int = ATTEMPTS) -> list[Any]:
        """Dask repeats the calls of a lost worker, but cancels them if no copy of the data is left."""
        client = self._executor
        if self._scattered is None:
            client.wait_for_workers(1)
            [self._scattered] = client.scatter([self._task], broadcast=True, hash=False)
        try:
            return _results([client.submit(_apply, self._scattered, call, pure=False) for call in calls])
        except CancelledError:
            if attempts == 1:
                raise
        self._scattered = None
        return self._map_on_dask(calls, attempts - 1)

    def _map_on_processes(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each worker reads the task from a private file. One on another machine asks for the contents."""
        file = self._file = self._file or self._write_task()
        results = _results([self._executor.submit(_apply_stored, str(file), call) for call in calls])
        missed = [index for index, result in enumerate(results) if result is _Unreadable]
        if missed:
            contents = file.read_bytes()
            again = [self._executor.submit(_apply_stored, str(file), calls[i], contents) for i in missed]
            for index, result in zip(missed, _results(again), strict=True):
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


def _results(futures: list[Any]) -> list[Any]:
    try:
        return [future.result() for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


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
