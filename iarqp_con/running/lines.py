"""Searches along whole chords of the set, which cross the ridges that stop a run."""

from collections.abc import Callable

import numpy as np

from iarqp_con.arrays import Array, dense
from iarqp_con.running.spread import Region
from iarqp_con.tolerances import TINY

GRID, COARSE = 21, 3  # evenly spaced points on a chord; of which every third is tried first
STAGES = 4  # the batches that then add two points to each
INSET = 0.1  # a new point keeps this share of its interval from either end
FINEST = 2e-3  # of the chord: shorter intervals are left to a run


def search_lines(
    region: Region, x: Array, level: float, moves: Array, evaluate: Callable[[list[Array]], Array]
) -> None:
    """Values along each move from x, all the chords at once; and then where all their gains are joined."""
    moves = dense(moves)
    known: list[dict[float, float]] = [{0.0: level} for _ in moves]
    places = (np.arange(GRID) + region.rng.random()) / GRID
    chords = (region.chord(x, move) for move in moves)
    grids = [(low + (high - low) * places)[: GRID * int(high > low)] for low, high in chords]
    for stage in range(2 + STAGES):
        asked = []
        for line, grid in enumerate(grids):
            for t in _next_points(known[line], grid, stage):
                if (z := region.member(x + t * moves[line])) is not None:
                    asked.append((line, t, z))
        for (line, t, _), value in zip(asked, evaluate([z for *_, z in asked]), strict=False):
            known[line][t] = value
    lowest = np.array([min(values, key=values.__getitem__) for values in known])
    if np.count_nonzero(lowest) > 1:
        evaluate([region.feasibility.project(x + lowest @ moves)])


def _next_points(known: dict[float, float], grid: Array, stage: int) -> list[float]:
    """A chord on which the first few values only rise from x gets only one more."""
    if not stage:
        return list(grid[COARSE // 2 :: COARSE])
    t, f = np.array(sorted(known.items())).T
    f = np.minimum(f, f[f < np.inf].max())
    if len(t) < 3:
        return []
    if (np.diff(f) * (t[1:] + t[:-1]) >= 0).all():
        return _below_ripples(t, f) if stage == 1 else []
    return [t for t in grid if t not in known] if stage == 1 else _promising(t, f)


def _below_ripples(t: Array, f: Array) -> list[float]:
    """Where the slopes on either side of x meet, if x lies in a small dip of a larger valley."""
    here = int(np.flatnonzero(t == 0)[0])
    if not 2 <= here < len(t) - 2:
        return []
    sides = np.array([here - 2, here - 1, here + 1, here + 2])
    curvature, slope, _ = np.polyfit(t[sides], f[sides], 2)
    vertex = -slope / (2 * curvature) if curvature > 0 else 0.0
    return [vertex] if vertex and t[here - 1] < vertex < t[here + 1] else []


def _promising(t: Array, f: Array) -> list[float]:
    """Where the values could be lowest: under the curvature nearby, and under the chord's largest (Brent)."""
    gaps = np.diff(t)
    slopes = np.diff(f) / gaps
    curvatures = np.pad(np.diff(slopes) / (gaps[1:] + gaps[:-1]), 1, "edge")
    found: dict[int, float] = {}
    for curvature in (np.maximum(curvatures[1:], curvatures[:-1]), np.abs(curvatures).max()):
        curvature = np.maximum(curvature, TINY)
        moves = np.clip(gaps / 2 - slopes / (2 * curvature), INSET * gaps, (1 - INSET) * gaps)
        bounds = f[:-1] + moves * (slopes - curvature * (gaps - moves))
        bounds[gaps < FINEST * (t[-1] - t[0])] = np.inf
        bounds[list(found)] = np.inf
        if bounds[best := int(bounds.argmin())] < f.min():
            found[best] = t[best] + moves[best]
    return list(found.values())
