"""A copy of a user's function in which some of the outside objects that it names are replaced.

Tracing needs this where a function names an object that takes only plain doubles. The user's own function,
and its module, stay as they are.
"""

import builtins
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

LIBRARIES = frozenset({"numpy", "scipy", "jax", "pandas", "iarqp_con"}) | sys.stdlib_module_names
"""Their functions are called as they are. Any other function that is named is copied in its turn."""


def rebound(function: Any, replacement: Callable[[Any], Any]) -> Any:
    """``replacement`` is given each global, built-in, enclosed variable and default, and may return it."""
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
        if isinstance(item, FunctionType) and _package(item) not in LIBRARIES:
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


def _package(function: FunctionType) -> str:
    return str(function.__globals__.get("__name__")).partition(".")[0]


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)
