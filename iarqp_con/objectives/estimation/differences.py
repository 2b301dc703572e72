"""Finite differences of a scalar or vector function, along the lines of a stencil.

There is one rule for the step, and three ways to a slope: quickly, checked by one more probe, and by
extrapolation over a ladder of steps. A step is relative to the length of its move.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import inf
from typing import Any

import numpy as np

from iarqp_con.arrays import EPS, Array, norm, row_norms
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.hull import Basis, Hull
from iarqp_con.objectives.estimation.probes import REMEMBERED, RETREATS, Sampler, Stencil, far_away

LONGEST_STEP, LONGEST_SPAN = 0.03, 0.4  # of a quick difference, and of a ladder
EITHER_SIDE = (0.97, -0.93, 0.89, -0.79, *RETREATS[4:])  # a function may be undefined on one side
RATIO = 3.0  # between the steps of neighbouring rungs
WIDEST_WINDOW, MOST_RUNGS = 5, 24
LUCK = 0.05  # a change smaller than this share of the one before it may be a coincidence
PATIENCE = 2  # a ladder stops growing after this many rungs that did not help
FELT = 1e3  # a change is no rounding once it is this many times the noise
WIDER, WIDENINGS = 1e3, 11  # from a forward step to 1e25 lengths
LINEAR = 10 * FELT * WIDER  # in noises: the largest change that a slope can make where it is first felt
DEPENDENT = 1e-10  # a singular value of a stencil's lines, relative to the largest, that counts as zero
NO_VALUE = "The objective has no value at the probes of a finite difference."


@dataclass(slots=True)
class Slopes:
    """A row for each move of the stencil's basis."""

    stencil: Stencil
    entries: Array
    gains: Array
    """The error that a noise of 1 causes."""
    misses: Array
    """The change that the last probe made, or is expected to make."""
    steps: Array

    def errors(self, noise: float) -> Array:
        return noise * self.gains + 2 * row_norms(self.misses)


def best_step(noise: Any, variation: Any, order: int) -> Any:
    """The step that balances noise against truncation: of a forward difference, or of order 2 a central one.

    ``variation`` is the next derivative over the lengths.
    """
    return np.minimum((1.5 + order / 2) * (noise / variation + EPS / 4) ** (1 / (order + 1)), LONGEST_STEP)


def quick(stencil: Stencil, sampler: Sampler, order: int = 1, variation: float = 0.0) -> Slopes:
    """By ``order`` probes on each line. Their truncation error is only what ``variation`` suggests."""
    steps, quotients = _nodes(stencil, sampler, order)
    entries, gains = _extrapolated(steps, quotients)
    return untilted(stencil, entries, gains, order / 4 * variation * steps[0] ** order, steps[0])


def checked(stencil: Stencil, sampler: Sampler, order: int) -> Slopes:
    """By one more probe on each line than ``quick`` takes, which measures the error."""
    steps, quotients = _nodes(stencil, sampler, order + 1)
    entries, gains = _extrapolated(steps, quotients)
    return untilted(stencil, entries, gains, entries - _extrapolated(steps[:-1], quotients[:-1])[0], steps[0])


def careful(
    hull: Hull, sampler: Sampler, basis: Basis, noise: float, steps: Any, targets: Array, order: int = 1
) -> Slopes:
    """From ``steps``, adds probes along each line until its error meets its target or stops decreasing.

    Of ``order`` 2, the entries are half the curvatures.
    """
    steps = steps * np.ones(len(targets))
    stencil = Stencil(hull, sampler.z, basis, np.minimum(steps * RATIO**5, LONGEST_SPAN))
    targets = targets * np.abs(stencil.weights[: len(steps)])
    if stencil.is_tilted:
        tilted = stencil.tilts[:-1] > 0
        targets = np.where(tilted, targets / 2, targets)
        steps, targets = np.append(steps, steps[tilted].min()), np.append(targets, targets[tilted].min())
    steps = np.minimum(np.maximum(steps, stencil.finest), stencil.reach / RATIO**2)
    ladders = [
        _Ladder(*both, noise, stencil.finest, order) for both in zip(steps.tolist(), targets, strict=True)
    ]
    while growing := [line for line, ladder in enumerate(ladders) if ladder.next_rung is not None]:
        wanted = np.outer([ladders[line].step_of(ladders[line].next_rung) for line in growing], [1, -1])
        nodes = [*zip(*stencil.quotients(sampler, np.repeat(growing, 2), wanted.ravel()), strict=True)]
        for i, line in enumerate(growing):
            ladders[line].add([(float(t), row) for t, row in nodes[2 * i : 2 * i + 2] if row[0] == row[0]])
    if any(ladder.error == inf for ladder in ladders):
        raise EvaluationError(NO_VALUE)
    if not ladders:
        return quick(stencil, sampler)
    entries, gains, misses, steps = map(np.array, zip(*(ladder.best for ladder in ladders), strict=True))
    return untilted(stencil, entries, gains[:, None], misses, steps[:, None])


def curvatures(
    hull: Hull, sampler: Sampler, basis: Basis, noise: float, step: float, target: float
) -> tuple[Array, float] | None:
    """The Hessian and its error, from the curvature along each line of a stencil and between each two.

    None if the lines are too many to hold, or the set leaves them too little slack for the target.
    """
    if not 0 < basis.moves.shape[0] <= sampler.z.size <= REMEMBERED:
        return None
    stencil = Stencil(hull, sampler.z, basis, min(step * RATIO**5, LONGEST_SPAN))
    ends, taken = stencil.place(stencil.lines, stencil.reach)
    if np.isnan(taken).any():
        return None
    moves, (i, j) = (ends - sampler.z) / (longest := stencil.reach.max()), np.triu_indices(len(ends))
    duals = np.linalg.pinv((moves / basis.scales)[:, : hull.n], DEPENDENT).T / basis.scales[: hull.n]
    duals = duals @ basis.moves[:, : hull.n].T @ basis.duals  # with no part across the hull
    sizes = row_norms(duals)
    targets = target / (2 * RATIO * len(ends) * sizes[i] * sizes[j])
    pairs = Basis(basis.scales, (moves[i] + moves[j]) / 2)
    found = careful(hull, sampler, pairs, noise, min(step, longest / RATIO**5), targets, order=2)
    if found.stencil.is_tilted:
        return None
    halves, errors = np.zeros((2, len(ends), len(ends)))
    halves[i, j] = halves[j, i] = found.entries[:, 0] * found.stencil.weights
    errors[i, j] = errors[j, i] = found.errors(noise)
    matrix = 4 * halves - halves.diagonal() - halves.diagonal()[:, None]
    errors = 4 * errors + (errors.diagonal() + errors.diagonal()[:, None]) * (1 - 2 * np.eye(len(ends)))
    error = norm((abs(duals).T @ errors @ abs(duals)).ravel())
    hessian = duals.T @ matrix @ duals
    return ((hessian + hessian.T) / 2, error) if error <= target or not stencil.is_tilted else None


def widened(
    slopes: Slopes, sampler: Sampler, noise: float, cost: Callable[[Array], float]
) -> dict[int, tuple[float, Array] | None]:
    """A difference that is lost in the noise is no information, so it is widened until the values feel it.

    For each variable whose own line showed nothing: the move that was felt and the change, on the side
    where ``cost`` is lower; or None if no width was felt.
    """
    stencil, found = slopes.stencil, dict[int, tuple[float, Array] | None]()
    hull, z, free = stencil.hull, stencil.z, stencil.basis.coordinates

    def probe(variable: int, width: float) -> tuple[float, Array] | None:
        point = z.copy()
        point[variable] = min(max(z[variable] + width, hull.lower[variable]), hull.upper[variable])
        move = point[variable] - z[variable]
        is_inside = move / width > 2 / WIDER and hull.geometry.contains(point)
        change = far_away(sampler.changes, point[None]) if is_inside else None
        return None if change is None or np.isnan(change[0, 0]) else (move, change[0])

    seen = (row_norms(slopes.entries) + row_norms(slopes.misses)) * slopes.steps
    for line in (seen[: free.size] <= noise).nonzero()[0]:
        variable = int(free[line])
        moves = [side * slopes.steps[line] * stencil.basis.scales[variable] for side in (1, -1)]
        for _ in range(WIDENINGS):
            probes = [*filter(None, (probe(variable, WIDER * move) for move in moves))]
            felt, moves = [one for one in probes if norm(one[1]) > FELT * noise], [one[0] for one in probes]
            if probes:
                found[variable] = min(felt, key=lambda one: cost(sampler.centre + one[1]), default=None)
            if felt:
                break
    return found


def unfelt(far: dict[int, tuple[float, Array] | None], z: Array) -> tuple[int, ...]:
    """The ``widened`` variables on a plateau as wide as their size, which the loop searches."""
    return tuple(i for i, probe in far.items() if probe is None or abs(probe[0]) > 0.5 * (abs(z[i]) or 1.0))


def required(nodes: tuple[Array, Array]) -> tuple[Array, Array]:
    """The steps as a column, and the quotients."""
    if not nodes[1][:, 0] @ nodes[1][:, 0] >= 0:
        raise EvaluationError(NO_VALUE)
    return nodes[0][:, None], nodes[1]


def mirrored(
    stencil: Stencil, sampler: Sampler, lines: Array, first: Array, share: float
) -> tuple[Array, Array]:
    """The probes opposite the first; or at this share of those, where the set or the function ends."""
    steps, quotients = stencil.quotients(sampler, lines, -first, ())
    if (failed := np.isnan(quotients[:, 0])).any():
        steps[failed], quotients[failed] = stencil.quotients(sampler, lines[failed], share * first[failed])
    return required((steps, quotients))


def _nodes(stencil: Stencil, sampler: Sampler, count: int) -> tuple[list[Array], list[Array]]:
    """On each line the first of: its reach, the mirror image if it is in the set, and ever shorter steps."""
    lines = stencil.lines
    first, quotients = required(stencil.quotients(sampler, lines, stencil.reach, EITHER_SIDE))
    if count == 1:
        return [first], [quotients]
    asked = np.where(np.abs(first[:, 0] / stencil.reach - 1) < 0.02, stencil.reach, first[:, 0])
    nodes = [(first, quotients), mirrored(stencil, sampler, lines, asked, 1 / RATIO)]
    if count == 3:
        shares = np.where(asked * nodes[1][0][:, 0] < 0, 1 / RATIO, 2 / RATIO)
        nodes.append(required(stencil.quotients(sampler, lines, shares * asked)))
    return [node[0] for node in nodes], [node[1] for node in nodes]


def _extrapolated(steps: Sequence[Any], quotients: Sequence[Array], order: int = 1) -> tuple[Array, Any]:
    """The term of this order in the polynomial through the centre and the probes, and its gain on noise."""
    slope: Any = 0.0
    gain = total = 0.0
    for i, step in enumerate(steps):
        weight = 1.0
        for other in (*steps[:i], *steps[i + 1 :]):
            weight = weight * other / (other - step)
        if order == 2:
            weight = weight * (1 / step - sum(1 / other for other in steps))
        slope, share = slope + weight * quotients[i], weight / step
        gain, total = gain + abs(share), total + share
    return slope, gain + abs(total)


def untilted(stencil: Stencil, entries: Array, gains: Array, misses: Array, steps: Array) -> Slopes:
    """Every argument has a row for each line."""
    weights = stencil.weights[: stencil.count, None]
    if stencil.is_tilted:
        tilts, steps = stencil.tilts[:-1, None], steps[:-1]
        entries, gains = entries[:-1] - tilts * entries[-1], gains[:-1] + tilts * gains[-1]
        misses = misses[:-1] + tilts * np.copysign(misses[-1], misses[:-1])
    gains = np.abs(gains / weights)
    return Slopes(stencil, entries / weights, gains[:, 0], misses / weights, np.abs(steps[:, 0]))


class _Ladder:
    """Probes along one line, at ± ``step`` times powers of ``RATIO``, on whichever sides are in the set.

    Each window of neighbouring rungs gives the slope of its interpolating polynomial. The error is the noise
    that it carries, plus twice the change that its widest rung made.
    """

    def __init__(self, step: float, target: float, noise: float, finest: float, order: int) -> None:
        self._order = order
        self._step, self._target, self._noise, self._finest = step, target, noise, finest
        self._rungs: dict[int, list[tuple[float, Array]]] = {}
        self.next_rung: int | None = 0
        self.best: tuple[Any, ...] = (np.zeros(1),)
        """The slope, its gain on noise, the change that its widest rung made, and its narrowest step."""
        self.error, self._failures, self._is_capped = inf, 0, False
        self._is_noisy = True
        """Whether noise is the larger part of the best error, so that wider steps should help."""

    def step_of(self, rung: Any) -> float:
        return self._step * RATIO**rung

    def add(self, nodes: list[tuple[float, Array]]) -> None:
        """Takes the probes of ``next_rung``, and chooses the rung after it."""
        rung, before = self.next_rung, self.error
        assert rung is not None
        if nodes:
            self._rungs[rung] = nodes
            self._judge(rung)
        elif self._rungs and rung > max(self._rungs):
            self._is_capped = True
        else:
            self.next_rung = None
            return
        self._failures = self._failures + 1 if inf > self.error > 0.8 * before else 0
        self.next_rung = self._choose()

    def _judge(self, rung: int) -> None:
        """Tries the windows that end at the new rung. Of two that disagree, the narrower holds."""
        ordered = sorted(self._rungs)
        is_narrowest = rung == ordered[0]
        for width in range(2, min(len(ordered), WIDEST_WINDOW) + 1):
            window = ordered[:width] if is_narrowest else ordered[-width:]
            ends = range(width, max(width - 3, 0), -1)
            nodes = [[node for key in window[:end] for node in self._rungs[key]] for end in ends]
            if len(nodes[1]) < 2:
                continue
            (slope, gain), *rest = (
                _extrapolated([t for t, _ in some], [row for _, row in some], self._order) for some in nodes
            )
            changes = [wide - narrow for wide, narrow in pairwise([slope, *(pair[0] for pair in rest)])]
            miss = max(changes[0], LUCK * changes[-1], 2 * EPS * nodes[0][-1][1], key=norm)
            noise, change = gain * self._noise, norm(miss)
            if norm(slope - self.best[0]) <= noise + change + self.error:
                if noise + 2 * change >= self.error:
                    continue
            elif is_narrowest:
                self._failures = -1
            else:
                self._is_capped = True
                return
            self.best = slope, gain, miss, self.step_of(window[0])
            self.error, self._is_noisy = noise + 2 * change, noise > change

    def _choose(self) -> int | None:
        low, high = min(self._rungs), max(self._rungs)
        wider = high + 1 if not self._is_capped and self.step_of(high + 1) <= LONGEST_SPAN else None
        narrower = low - 1 if self.step_of(low) > self._finest else None
        if self.error == inf:
            return narrower if wider is None else wider
        if self.error <= self._target or len(self._rungs) >= MOST_RUNGS:
            return None
        if self._is_noisy:
            return wider if self._failures < PATIENCE else None
        is_unresolved = self.error > 0.1 * norm(self.best[0]) and self._failures < 3 * PATIENCE
        if self._failures >= PATIENCE and not is_unresolved:
            return None
        return wider if self._failures == 1 and wider is not None else narrower
