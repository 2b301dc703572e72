"""The solver's own linear algebra runs on one thread, and the user's functions on as many as they had.

NumPy, SciPy and Ipopt each bring a pool of threads that spin while they wait. On the solver's many small
factorisations the pools starve each other, and a solve takes up to fifty times as long.
"""

import os
import sys
from collections.abc import Callable
from functools import cache, wraps
from threading import RLock, get_ident
from typing import Any

from threadpoolctl import ThreadpoolController

from iarqp_con.errors import Arguments, Outcome


class _Pools:
    """A pool's size holds for the whole process, so it is cut only while no call of the user's is running."""

    def __init__(self) -> None:
        self._lock = RLock()
        self.is_own: dict[int, bool] = {}
        """For each thread inside a solve, whose work it is doing."""
        self._cut: list[tuple[Any, int]] = []
        """The pools that are cut, with the size that each had."""
        self.is_needed = False
        """Whether any pool has been seen with more than one thread."""

    def note(self, is_own: bool | None) -> None:
        """None is for a thread that leaves its solve."""
        with self._lock:
            if is_own is None:
                self.is_own.pop(get_ident(), None)
            else:
                self.is_own[get_ident()] = is_own
            if not (self.is_own and all(self.is_own.values())):
                self._restore()
                return
            for pool in _blas("cyipopt" in sys.modules):
                if (size := pool.num_threads or 1) > 1:
                    self.is_needed = True
                    self._cut.append((pool, size))
                    pool.set_num_threads(1)

    def _restore(self) -> None:
        for pool, size in self._cut:
            pool.set_num_threads(size)
        self._cut = []

    def after_fork(self) -> None:
        """A worker that is born during a solve is in none, and the thread that held the lock is gone."""
        self._lock, self.is_own = RLock(), {}
        self._restore()


@cache
def _blas(has_ipopt: bool) -> list[Any]:
    """Finding the pools takes milliseconds, so it is repeated only when Ipopt has brought its own."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


POOLS = _Pools()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=POOLS.after_fork)


def own_work(action: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """A decorator for the solver's outermost functions."""

    @wraps(action)
    def on_one_thread(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        return _run(True, lambda: action(*arguments, **keywords))

    return on_one_thread


def users_work(action: Callable[..., Outcome], *arguments: Any) -> Outcome:
    return _run(False, action, *arguments) if POOLS.is_needed else action(*arguments)


def _run(is_own: bool, action: Callable[..., Outcome], *arguments: Any) -> Outcome:
    before = POOLS.is_own.get(get_ident())
    try:
        POOLS.note(is_own)
        return action(*arguments)
    finally:
        POOLS.note(before)
