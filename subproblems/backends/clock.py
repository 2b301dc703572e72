"""The one deadline, as the time limit that each solver takes."""

from time import monotonic

GRACE = 0.25  # seconds that an exact method gets past the deadline, so that a small run still ends at a point


def seconds_left(deadline: float, least: float = GRACE) -> float:
    return max(deadline - monotonic(), least)
