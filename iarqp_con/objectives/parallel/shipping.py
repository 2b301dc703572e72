"""How a task travels to another process: as the executor's own ``submit`` would send it.

A standard process pool sends functions and classes by name, so they see the worker's globals. Dask and loky
send copies of a script's own, with the globals that they read. Only what has no name is copied for a pool.
"""

import io
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from types import FunctionType
from typing import Any

from iarqp_con.errors import Escape

Task = Callable[..., Any]

UNPICKLABLE = (pickle.PicklingError, AttributeError, TypeError)


def packed(task: Task, by_name: bool, initializer: Any = None) -> bytes:
    """``initializer`` is that of a pool which sends by name. The globals that it names stay the worker's."""
    task = _Answering(task)
    if by_name:
        with suppress(*UNPICKLABLE):
            return pickle.dumps(task)
    try:
        return _copied(task, by_name, initializer)
    except UNPICKLABLE as error:
        raise TypeError(
            f"The objective cannot be sent to the executor's processes ({error}). Define its callbacks "
            f"at the top of a module, install cloudpickle, or use a ThreadPoolExecutor."
        ) from error


def unpacked(contents: bytes) -> Any:
    """The inverse of ``packed``. It raises if this process lacks something that was sent by name."""
    stream = io.BytesIO(contents)
    reader = pickle.Unpickler(stream)
    task = reader.load()
    if stream.tell() < len(contents):
        functions, module, names = reader.load()
        own = getattr(sys.modules.get(module), "__dict__", {})
        for function in functions:
            function.__globals__.update({name: own[name] for name in names if name in own})
    return task


def _copied(item: Any, by_name: bool, initializer: Any = None) -> bytes:
    """The item; and after it the functions that share a module with the initializer, and what that names."""
    try:
        import cloudpickle
    except ImportError:
        return pickle.dumps(item)
    initializer = getattr(initializer, "func", initializer)
    module, stream, neighbours = getattr(initializer, "__module__", None), io.BytesIO(), []

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if by_name and isinstance(part, type | FunctionType) and _has_name(part):
                return NotImplemented
            if isinstance(part, FunctionType) and module and part.__module__ == module:
                neighbours.append(part)
            return super().reducer_override(part)

    writer = Pickler(stream)
    writer.dump(item)
    if neighbours and hasattr(initializer, "__code__"):
        writer.dump((neighbours, module, initializer.__code__.co_names))
    return stream.getvalue()


def _has_name(part: Any) -> bool:
    path, module = part.__qualname__.split("."), sys.modules.get(part.__module__)
    return reduce(lambda owner, name: getattr(owner, name, None), path, module) is part


@dataclass(frozen=True)
class _Answering:
    """A task whose results and exceptions are copied back if they have no name to travel by."""

    task: Task

    def __call__(self, *arguments: Any) -> Any:
        try:
            return _for_pickle(self.task(*arguments))
        except Escape as carrier:
            carrier.args = (_for_pickle(carrier.args[0]),)
            raise


@dataclass(frozen=True)
class _Parcel:
    """It arrives as what it holds."""

    contents: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.contents,)


def _for_pickle(item: Any) -> Any:
    try:
        pickle.dumps(item)
    except UNPICKLABLE:
        return _Parcel(_copied(item, by_name=True))
    return item
