"""The memory that one piece of work may take. A failed allocation in a back end would abort Python."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from iarqp_con.errors import ModelError

SHARE = 0.5  # of the memory that this process can have. The rest is the user's, and the estimates' error
ASSUMED = 8 * 2**30  # bytes, where the system does not tell
TRIFLE = 2**24  # bytes that are granted without a look at the system
MAX_VARIABLES = 5_000_000  # of a model; a larger one is refused before it is read
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(ModelError):
    """The work would take more memory than the solver allows itself. Nothing was allocated for it."""


def allowance() -> float:
    """In bytes: a share of the machine's memory, of the container's, or of what ``ulimit`` leaves."""
    return SHARE * min(_installed(), _left_under_ulimit())


def fits(needed: float) -> bool:
    return needed <= TRIFLE or needed <= allowance()


def require(needed: float, what: str, remedy: str) -> None:
    if not fits(needed):
        raise TooLarge(
            f"{what} would take {needed / 2**30:,.1f} GB. The limit is {allowance() / 2**30:,.1f} GB, half "
            f"of the memory that this process can have. {remedy}"
        )


@cache
def _installed() -> float:
    limits = []
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # "max" is no number
            limits.append(int(Path(path).read_text()))
    return min(limits, default=ASSUMED)


def _left_under_ulimit() -> float:
    try:
        import resource
    except ImportError:
        return float("inf")
    left = float("inf")
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                limit -= int(Path("/proc/self/statm").read_text().split()[field]) * resource.getpagesize()
            left = min(left, max(limit, 0))
    return left
