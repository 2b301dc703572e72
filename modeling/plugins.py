"""Makes "iarqp" a solver's name in cvxpy and Pyomo, whenever they are imported, and imports neither.

Each takes about a second to import, and Pyomo also changes how ``multiprocessing`` and ``unittest`` behave.
A reader is loaded at its first solve: it may be the reader's own import that brings its language in.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from iarqp_con.modeling.translation import DESCRIPTION, NAME, Solver
from iarqp_con.result import Result

Hook = Callable[[ModuleType], None]


def register(solver: Solver, log: Callable[[Result], str]) -> None:
    """``log`` gives the text that a verbose run would have printed."""

    def solve_cvxpy(*arguments: Any, **keywords: Any) -> float:
        from iarqp_con.modeling.from_cvxpy.plugin import solve

        return solve(solver, *arguments, **keywords)

    def pyomo_solver(**keywords: Any) -> Any:
        from iarqp_con.modeling.from_pyomo.plugin import PyomoSolver, Runner

        return PyomoSolver(Runner(solver, log), **keywords)

    def register_new_interface(module: ModuleType) -> None:
        from iarqp_con.modeling.from_pyomo.new_interface import Runner, register

        register(module.SolverFactory, Runner(solver, log))

    hooks: dict[str, Hook] = {
        "cvxpy": lambda module: module.Problem.register_solve(NAME, solve_cvxpy),
        "pyomo.opt": lambda module: module.SolverFactory.register(NAME, doc=DESCRIPTION)(pyomo_solver),
        "pyomo.contrib.solver.common.factory": register_new_interface,  # not in older Pyomo
    }
    sys.meta_path.insert(0, _Finder(hooks))
    for name in [name for name in hooks if sys.modules.get(name) is not None]:
        hooks[name](import_module(name))  # waits, if another thread is still importing it


class _Finder:
    """Lets the other finders find a module, and has its hook called once it has run."""

    def __init__(self, hooks: dict[str, Hook]) -> None:
        self._hooks = hooks

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :] if name in self._hooks else ():
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)) is not None:
                spec.loader = spec.loader and _Loader(spec.loader, self._hooks[name])  # type: ignore[assignment]
                return spec
        return None


class _Loader:
    """Stands in for a module's own loader, until the module runs."""

    def __init__(self, loader: Any, hook: Hook) -> None:
        self._loader, self._hook = loader, hook

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        self._hook(module)
