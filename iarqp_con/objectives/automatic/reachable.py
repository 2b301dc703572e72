"""What a function reaches besides its arguments: whether that has changed, and a copy with some replaced."""

import builtins
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from numbers import Number
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any
from zlib import crc32

import numpy as np

LIBRARIES = frozenset({"numpy", "scipy", "jax", "pandas", "iarqp_con"}) | sys.stdlib_module_names
"""Their functions are called as they are. Any other function that is named is copied in its turn."""
MOST_ITEMS = 50_000
"""A function that reaches more is taken to have changed, since tracing it again is then as quick."""
CLOSED = LIBRARIES | {"jaxlib", "torch"}
"""Their modules and classes hold no data of the user's."""
ATOMS = (Number, str, bytes, np.generic, type(None))
Path = tuple[Any, ...]


def rebound(function: Any, replacement: Callable[[Any], Any]) -> Any:
    """A copy for a trace, where the function names an object that takes only plain doubles.

    ``replacement`` is given each global, built-in, enclosed variable and default, and may return it. The
    user's own function, and its module, stay as they are.
    """
    return _Copier(replacement).copy(function)


class _Copier:
    def __init__(self, replacement: Callable[[Any], Any]) -> None:
        self._replacement = replacement
        self._functions: dict[FunctionType, FunctionType] = {}
        self._cells: dict[int, CellType] = {}

    def copy(self, given: Any) -> Any:
        item = self._replacement(given)
        if type(item) is partial:
            keywords = {name: self.copy(value) for name, value in item.keywords.items()}
            return partial(self.copy(item.func), *map(self.copy, item.args), **keywords)
        if isinstance(item, MethodType):
            return MethodType(self.copy(item.__func__), item.__self__)
        if isinstance(item, FunctionType) and package_of(item) not in LIBRARIES:
            return self._functions.get(item) or self._function(item)
        return item

    def _function(self, original: FunctionType) -> FunctionType:
        scope, cells = dict(original.__globals__), original.__closure__ or ()
        new_cells = [cell for cell in cells if id(cell) not in self._cells]
        self._cells.update((id(cell), CellType()) for cell in new_cells)
        closure = tuple(self._cells[id(cell)] for cell in cells)
        copy = self._functions[original] = FunctionType(original.__code__, scope, closure=closure)
        for name in set(names_in(original.__code__)):
            if name in scope or hasattr(builtins, name):
                scope[name] = self.copy(scope[name] if name in scope else getattr(builtins, name))
        for cell in new_cells:
            with suppress(ValueError):  # the variable has no value yet
                self._cells[id(cell)].cell_contents = self.copy(cell.cell_contents)
        copy.__defaults__ = tuple(map(self.copy, original.__defaults__ or ()))
        copy.__kwdefaults__ = {
            name: self.copy(item) for name, item in (original.__kwdefaults__ or {}).items()
        }
        vars(copy).update(vars(original))
        return copy


def package_of(item: Any) -> str:
    """Where a module, a function or a class was written."""
    name = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
    return str(item.__globals__.get("__name__") if isinstance(item, FunctionType) else name).partition(".")[0]


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def reachable(root: Any) -> Iterator[tuple[Path, Any, Path]]:
    """Globals, enclosed variables, attributes and items: each with its path, and the first path to it."""
    waiting: deque[tuple[Path, Any]] = deque([((), root)])
    seen: dict[int, tuple[Path, Any]] = {}
    while waiting:
        path, item = waiting.popleft()
        first = path if isinstance(item, ATOMS) else seen.setdefault(id(item), (path, item))[0]
        yield path, item, first
        if first is path:
            waiting.extend(((*path, key), member) for key, member in islice(_members(item), MOST_ITEMS))


class Captured:
    """Compiled code holds the values that a function read from outside, and is stale once they change."""

    def __init__(self, root: Any) -> None:
        self._stamps, self._tallies = _stamps(root), set[Path]()

    def absorb(self, root: Any) -> None:
        """After a trace. An integer or a list that the function itself changes is a tally of its calls."""
        before, self._stamps = self._stamps, _stamps(root)
        for path, (stamp, item) in self._stamps.items():
            is_new = path not in before or before[path][0] != stamp
            if is_new and path and (type(item) is int or (path not in before and type(path[-1]) is int)):
                self._tallies.add(path)

    def is_unchanged(self, root: Any) -> bool:
        old, new = self._stamps, _stamps(root)
        paths = (old.keys() | new.keys()) - self._tallies
        return len(new) < MOST_ITEMS and all(p in old and p in new and old[p][0] == new[p][0] for p in paths)


def _stamps(root: Any) -> dict[Path, tuple[Any, Any]]:
    """The item is kept beside its stamp, so that no other takes its ``id``."""
    found = islice(reachable(root), MOST_ITEMS)
    return {path: (_stamp(item) if first is path else first, item) for path, item, first in found}


def _stamp(item: Any) -> Any:
    if isinstance(item, ATOMS):
        return type(item), repr(item)
    if isinstance(item, np.ndarray) and not item.dtype.hasobject:
        return item.shape, item.dtype, crc32(item.ravel().view(np.uint8).data)
    if isinstance(item, np.ndarray | set) or package_of(type(item)) in ("pandas", "array", "torch"):
        with suppress(Exception):  # whatever cannot be pickled is known by its identity
            return crc32(pickle.dumps(item))
    is_rebuilt = type(item) in (tuple, list, dict, MethodType, partial)
    return type(item) if is_rebuilt else id(item)


def _members(item: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(item, (*ATOMS, ModuleType)) or package_of(type(item)) in ("pandas", "logging"):
        return
    if isinstance(item, type):
        for depth, base in enumerate(item.__mro__):
            if package_of(base) not in CLOSED:
                yield from (
                    ((depth, name), one) for name, one in vars(base).items() if name != "__slotnames__"
                )
        return
    if isinstance(item, Mapping):
        yield from item.items()
    elif isinstance(item, list | tuple | deque):
        yield from enumerate(item)
    elif isinstance(item, FunctionType):
        yield from _named_by(item)
    elif package_of(type(item)) in ("jax", "jaxlib"):
        yield from _attributes(item, ("__wrapped__", "fun", "func", "args", "keywords"))
        return
    yield from _attributes(item, next((names for kind, names in PARTS.items() if isinstance(item, kind)), ()))
    if package_of(type(item)) not in CLOSED:
        yield "__class__", type(item)
        yield from _attributes(
            item, [n for base in type(item).__mro__ for n in vars(base).get("__slots__", ())]
        )
    if isinstance(fields := getattr(item, "__dict__", None), dict):
        yield from ((("attribute", name), one) for name, one in fields.items())


PARTS: dict[type, tuple[str, ...]] = {
    FunctionType: ("__closure__", "__defaults__", "__kwdefaults__"),
    CellType: ("cell_contents",),
    MethodType: ("__func__", "__self__"),
    partial: ("func", "args", "keywords"),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
}


def _attributes(item: Any, names: Any) -> Iterator[tuple[str, Any]]:
    for name in names:
        with suppress(AttributeError, ValueError):  # it has no value yet
            yield name, getattr(item, name)


def _named_by(function: FunctionType) -> Iterator[tuple[Any, Any]]:
    """Its globals, and what it may read from the user's modules among them or in its closure."""
    if package_of(function) in CLOSED:
        return
    names = sorted(set(names_in(function.__code__)))
    enclosed = [one for cell in function.__closure__ or () for _, one in _attributes(cell, PARTS[CellType])]
    scopes = [function.__globals__, *(vars(one) for one in enclosed if _is_users_module(one))]
    for depth, scope in enumerate(scopes):
        for name in filter(scope.__contains__, names):
            yield (depth, name), scope[name]
            if _is_users_module(scope[name]) and not any(vars(scope[name]) is known for known in scopes):
                scopes.append(vars(scope[name]))


def _is_users_module(item: Any) -> bool:
    return isinstance(item, ModuleType) and package_of(item) not in CLOSED
