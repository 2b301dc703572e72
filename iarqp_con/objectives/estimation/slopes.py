"""The slope along each axis of the hull: by one probe, or by extrapolation with an error bound."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf, prod
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.noise import LONGEST_SPAN, Roughness
from iarqp_con.objectives.estimation.probes import Line, Star
from iarqp_con.objectives.estimation.sampling import Node, Sample, Sampler, require_all, sample_lines

RATIO = 3.0
"""Between the steps of neighbouring rungs."""
WIDEST_WINDOW = 5
MOST_RUNGS = 24
LUCK = 0.05
"""A change smaller than this share of the one before it may be a coincidence."""
PATIENCE = 2
"""A ladder stops growing after this many rungs that did not help."""


@dataclass(frozen=True)
class Slopes:
    """For each axis of the hull: the derivative along it, a bound on its error, and the best step found."""

    entries: Array
    errors: Array
    steps: Array


def forward_slopes(star: Star, sampler: Sampler, centre: Sample, roughness: Roughness) -> Slopes:
    """One probe for each axis. The errors are only estimates, from the function's typical curvature."""
    lines = lines_along(star, np.full(len(star.axes.lengths), max(roughness.forward_step, star.finest)))
    nodes = require_all(sample_lines(star, sampler, [(line, line.reach) for line in lines]))
    along = [
        Sample(
            (sample.entries - centre.entries) / step,
            0.5 * roughness.variation * step + (sample.error + centre.error) / step,
        )
        for step, sample in nodes
    ]
    return untilted(star, lines, along, [step for step, _ in nodes])


def careful_slopes(star: Star, sampler: Sampler, centre: Sample, steps: Array, targets: Array) -> Slopes:
    """From ``steps``, adds probes along each axis until its error meets its target or stops falling."""
    lines = lines_along(star, np.minimum(steps * RATIO**5, LONGEST_SPAN))
    targets = targets * star.axes.lengths * np.abs([line.weight for line in lines[: len(steps)]])
    if len(lines) > len(steps):
        tilted = np.array([line.tilt > 0 for line in lines[:-1]])
        targets = np.where(tilted, targets / 2, targets)
        steps, targets = np.append(steps, steps[tilted].min()), np.append(targets, targets[tilted].min())
    ladders = [
        _Ladder(line, centre, min(max(step, star.finest), line.reach / RATIO**2), target, star.finest)
        for line, step, target in zip(lines, steps, targets, strict=True)
    ]
    growing = ladders
    while growing := [ladder for ladder in growing if ladder.next_rung is not None]:
        wanted = [(ladder.line, sign * ladder.next_step()) for ladder in growing for sign in (1, -1)]
        nodes = sample_lines(star, sampler, wanted)
        for index, ladder in enumerate(growing):
            ladder.add([node for node in nodes[2 * index : 2 * index + 2] if node is not None])
    if any(ladder.best.error == inf for ladder in ladders):
        raise EvaluationError("The objective has no value at the probes of a finite difference.")
    return untilted(
        star, lines, [ladder.best for ladder in ladders], [ladder.best_step for ladder in ladders]
    )


def lines_along(star: Star, reaches: Array) -> list[Line]:
    """One line for each axis, and last the inward one if any of them is tilted."""
    lines = [star.line(axis, reach) for axis, reach in enumerate(reaches.tolist())]
    tilted = [line.reach for line in lines if line.tilt]
    return [*lines, star.inward_line(max(tilted))] if tilted else lines


def untilted(star: Star, lines: Sequence[Line], along: Sequence[Sample], steps: Sequence[float]) -> Slopes:
    entries, errors = [], []
    for line, slope, length in zip(lines, along, star.axes.lengths, strict=False):
        entries.append((slope.entries - line.tilt * along[-1].entries) / (line.weight * length))
        errors.append((slope.error + line.tilt * along[-1].error) / abs(line.weight * length))
    return Slopes(np.array(entries), np.array(errors), np.array(steps[: len(entries)]))


@dataclass
class _Ladder:
    """Probes along one line, at ± ``step`` times powers of ``RATIO``, on whichever sides have room.

    Each window of neighbouring rungs gives the slope of its interpolating polynomial. The error is the noise
    that it carries, plus twice the change that its widest rung made.
    """

    line: Line
    centre: Sample
    step: float
    target: float
    finest: float
    rungs: dict[int, list[Node]] = field(default_factory=dict)
    next_rung: int | None = 0
    best: Sample = field(default_factory=lambda: Sample(0.0, inf))
    best_step: float = 0.0
    is_noisy: bool = True
    """Whether noise is the larger part of the best error, so that wider steps should help."""
    is_capped: bool = False
    misses: int = 0

    def next_step(self) -> float:
        assert self.next_rung is not None
        return self.step * RATIO**self.next_rung

    def add(self, nodes: list[Node]) -> None:
        """Takes the probes of ``next_rung``, and chooses the rung after it."""
        rung, before = self.next_rung, self.best.error
        assert rung is not None
        if nodes:
            self.rungs[rung] = nodes
            self._judge(rung)
        elif self.rungs and rung > max(self.rungs):
            self.is_capped = True
        else:
            self.next_rung = None
            return
        self.misses = self.misses + 1 if inf > self.best.error > 0.8 * before else 0
        self.next_rung = self._choose()

    def _judge(self, rung: int) -> None:
        """Tries the windows that end at the new rung. Of two that disagree, the narrower holds."""
        ordered = sorted(self.rungs)
        is_narrowest = rung == ordered[0]
        for width in range(2, min(len(ordered), WIDEST_WINDOW) + 1):
            window = ordered[:width] if is_narrowest else ordered[-width:]
            slope, change = self._window(window)
            error = slope.error + 2 * change
            if _size(slope.entries - self.best.entries) <= slope.error + change + self.best.error:
                if error >= self.best.error:
                    continue
            elif is_narrowest:
                self.misses = -1
            else:
                self.is_capped = True
                return
            self.best = Sample(slope.entries, error)
            self.best_step, self.is_noisy = self.step * RATIO ** window[0], slope.error > change

    def _window(self, window: list[int]) -> tuple[Sample, float]:
        """The slope, and the change that the widest rung made, or was expected to make if that is more."""
        nodes = [
            [node for key in window[:end] for node in self.rungs[key]] for end in range(len(window), 0, -1)
        ]
        slopes = [interpolated_slope(self.centre, some) for some in nodes[:3]]
        changes = [_size(wide.entries - narrow.entries) for wide, narrow in pairwise(slopes)]
        if len(nodes[1]) < 2:
            return slopes[0], inf
        return slopes[0], max(changes[0], LUCK * changes[-1])

    def _choose(self) -> int | None:
        low, high = min(self.rungs), max(self.rungs)
        can_widen = not self.is_capped and self.step * RATIO ** (high + 1) <= LONGEST_SPAN
        can_narrow = self.step * RATIO**low > self.finest
        if self.best.error == inf:
            return high + 1 if can_widen else low - 1 if can_narrow else None
        if self.best.error <= self.target or len(self.rungs) >= MOST_RUNGS:
            return None
        if self.is_noisy:
            return high + 1 if can_widen and self.misses < PATIENCE else None
        is_unresolved = self.best.error > 0.1 * _size(self.best.entries) and self.misses < 3 * PATIENCE
        if self.misses >= PATIENCE and not is_unresolved:
            return None
        return high + 1 if self.misses == 1 and can_widen else low - 1 if can_narrow else None


def interpolated_slope(centre: Sample, nodes: Sequence[Node]) -> Sample:
    """The slope at zero of the polynomial through the centre and the nodes, and the noise that it carries."""
    slope, noise, total = 0.0, 0.0, 0.0
    for step, sample in nodes:
        weight = prod(other / (other - step) for other, _ in nodes if other != step) / step
        slope = slope + weight * (sample.entries - centre.entries)
        noise, total = noise + abs(weight) * sample.error, total + weight
    return Sample(slope, noise + abs(total) * centre.error)


def _size(entries: Any) -> float:
    return abs(entries) if isinstance(entries, float) else float(np.linalg.norm(entries))
