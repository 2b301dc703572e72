"""The run's deadline: as the time limit that a solver is given, and as a stop before work that has none."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from time import monotonic

from iarqp_con.errors import Halt
from iarqp_con.result import Status

GRACE = 0.25  # seconds that an exact method gets past the deadline, so that a small run still ends at a point
INSTANT = 10_000  # entries, up to which setting a solver up takes no time worth a limit
_HALT_AT: ContextVar[float] = ContextVar("halt_at", default=inf)


def seconds_left(deadline: float, least: float = GRACE) -> float:
    return max(deadline - monotonic(), least)


def is_too_late(deadline: float, entries: float) -> bool:
    """Whether work of this size should not begin. Solvers set up and factorise before they read the clock."""
    return entries > INSTANT and monotonic() > deadline + GRACE


@contextmanager
def halting_at(deadline: float) -> Iterator[None]:
    """Within this, ``halt_if_late`` keeps the deadline. The caller must catch ``Halt``."""
    token = _HALT_AT.set(deadline)
    try:
        yield
    finally:
        _HALT_AT.reset(token)


def halt_if_late(entries: float = inf) -> None:
    """Comes before work on this many entries that cannot be interrupted, whichever loop asks for it."""
    if is_too_late(_HALT_AT.get(), entries):
        raise Halt(Status.TIME_LIMIT)
