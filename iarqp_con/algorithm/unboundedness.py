"""Tells a run that is falling without limit from one that is on its way to a far minimiser.

Steps lose their accuracy far out, so values along a ray of the set decide, before the iterates get there.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from math import isnan, nan

import numpy as np
import scipy.sparse as sp

from iarqp_con.algorithm.constants import (
    DEEP,
    FAR,
    FAR_ENOUGH,
    LAGGING,
    LEVELLING,
    LOW,
    PACE,
    PROBES,
    RUN_UP,
    STEADY_RUN,
    STRIDE,
)
from iarqp_con.algorithm.iterate import Iterate, Position
from iarqp_con.algorithm.run import Strategy
from iarqp_con.arrays import Array, largest, norm, power_of_two
from iarqp_con.cones import Cones
from iarqp_con.convex_set import ConvexSet, Quadratics, homogeneous
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.result import Iteration
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point


@dataclass
class UnboundednessTest(Strategy):
    is_bounded: bool = False
    """Whether every variable has two bounds."""
    start_scale: float = 1.0
    start_lengths: Array | None = None
    """The natural lengths before the run-up, which blows them up."""
    suspect_growth: float = 1e3
    """Once the iterates or the values have run away by this factor, a ray is tried."""
    suspect_fall: float = 0.0
    """On cones, where steps are dear, one is also tried once ever greater falls have passed this."""
    mark: Array | None = None
    """The point when the iterations were half as many, noted at each power of two."""

    def _steady_move(self, z: Array, value: float, history: list[Iteration]) -> Array | None:
        """The way from the mark, if f falls no slower than before it. Single steps may swing to and fro."""
        count = len(history)
        if count < STEADY_RUN or count & (count - 1):
            return None
        mark, self.mark = self.mark, z
        middle, first = history[count // 2].fun, history[count // 4].fun
        return z - mark if mark is not None and middle - value > PACE * (first - middle) > 0 else None

    def _is_gathering_pace(self, history: list[Iteration]) -> bool:
        falls = [record.fun - record.trial_fun for record in history[-RUN_UP:] if record.accepted]
        is_growing = all(later > PACE * earlier for earlier, later in pairwise(falls))
        return len(falls) == RUN_UP and is_growing and falls[-1] > self.suspect_fall

    def probe(
        self, iterate: Iterate, at: Position, scale: Scale | None, history: list[Iteration]
    ) -> Array | None:
        """A ray of the set along which the values keep falling. The lowest point found is offered."""
        run, move, value = iterate.run, at.last_move, iterate.total
        if self.start_lengths is None:
            self.start_lengths = np.ones(iterate.taylor.n) if scale is None else scale.spans
        if move is None or self.is_bounded:
            return None
        decrease = max(0.0, -value) / (1 + abs(history[0].fun))
        growth = max(largest(iterate.point.z[: iterate.taylor.n]) / self.start_scale, decrease**0.5)
        is_suspect = growth >= (FAR if run.is_random else self.suspect_growth)
        is_early = bool(iterate.point.set.cones) and not run.is_random and self._is_gathering_pace(history)
        steady = None if run.is_random else self._steady_move(iterate.point.z, value, history)
        if is_suspect or is_early:
            self.suspect_growth = max(self.suspect_growth, STRIDE * growth * is_suspect)
            self.suspect_fall = max(self.suspect_fall, STRIDE * (history[-1].fun - history[-1].trial_fun))
        elif (move := steady) is None:
            return None
        deep = DEEP * (1 + abs(history[0].fun) + abs(history[0].decrement))
        if run.feasibility.is_projected and _ends_ahead(run.feasibility, iterate.point, move):
            return None
        for ray in _rays(run.feasibility, move, self.start_lengths):
            is_settled = run.is_random or (value < deep and iterate.taylor.slope @ ray < 0)
            if is_settled or _keeps_falling(iterate, ray, self.start_scale, deep, at):
                return ray
        return None


def _ends_ahead(feasibility: Feasibility, point: Point, move: Array) -> bool:
    """Whether a far target falls back toward the point. One projection then spares the conic solves."""
    n, far = point.set.n, STRIDE**3 * point.scale
    found = feasibility.nearest(point.z[:n] + far / (norm(move[:n]) or 1.0) * move[:n])
    return found is None or norm((found.z - point.z)[:n]) < far / STRIDE


def _rays(feasibility: Feasibility, move: Array, lengths: Array) -> Iterator[Array]:
    """Directions near that of the move, in which the set never ends.

    The move also adjusts variables that are going nowhere, and a long stride would throw those far uphill.
    So the first directions hold the variables that lag far behind the others.
    """
    n = len(lengths)
    paces = np.abs(move[:n]) / lengths
    if not 0 < (top := paces.max(initial=0.0)) < np.inf:
        return
    reach = np.append(lengths * top, np.abs(move[n:]))
    units = power_of_two(reach / reach.max())
    target = move / units / norm(move[:n] / units[:n])
    whole = _recession_cone(feasibility.set).scaled(units)
    for count in sorted({np.count_nonzero(paces > share * top) for share in LAGGING}):
        moves = _with_followers(whole, paces >= np.sort(paces)[-count])
        cone = _along(whole, moves)
        # The rows alone mostly show that there is no ray, and spare the conic solves.
        for part in (replace(cone, cones=()), cone)[not cone.cones :]:
            found = Feasibility(part, feasibility.deadline).nearest(target * moves)
            if found is None or norm(found.z[:n]) < 0.5:
                break
        else:
            assert found is not None
            yield found.z * units / np.abs(found.z * units).max()


def _with_followers(convex_set: ConvexSet, leaders: Array) -> Array:
    """These of the user's variables, and the auxiliary ones that constraints link to them."""
    moves, n = np.append(leaders, np.zeros(convex_set.size - len(leaders), bool)), len(leaders)
    while True:
        pulls = abs(convex_set.rows).T @ (abs(convex_set.rows) @ moves > 0)
        for cone in convex_set.cones:
            pulls += cone.magnitudes.T @ np.repeat(_is_moved(cone, moves), cone.size)
        if not ((pulls > 0) & ~moves)[n:].any():
            return moves
        moves[n:] |= pulls[n:] > 0


def _is_moved(cone: Cones, moves: Array) -> Array:
    return (cone.magnitudes @ moves).reshape(-1, cone.size).any(axis=1)


def _along(recession: ConvexSet, moves: Array) -> ConvexSet:
    """With the other variables held. A cone that they leave at its tip is dropped, since it has no room."""
    lower, upper = np.where(moves, [recession.lower, recession.upper], 0.0)
    cones = [cone.chosen(kept) for cone in recession.cones if (kept := _is_moved(cone, moves)).any()]
    return replace(recession, lower=lower, upper=upper, cones=tuple(cones))


def _recession_cone(convex_set: ConvexSet) -> ConvexSet:
    """Constraints that are convex by assumption are left to the test of each point."""
    rows, lower, upper = (
        [convex_set.rows],
        [homogeneous(convex_set.row_lower)],
        [homogeneous(convex_set.row_upper)],
    )
    for block in convex_set.curved:
        if isinstance(block, Quadratics):
            rows += [block.factor, block.linear]
            lower += [np.zeros(len(block.offset)), np.full(block.count, -np.inf)]
            upper += [np.zeros(len(block.offset) + block.count)]
    return ConvexSet(
        convex_set.size,
        homogeneous(convex_set.lower),
        homogeneous(convex_set.upper),
        sp.vstack([sp.csr_array(part) for part in rows], format="csr"),
        np.concatenate(lower),
        np.concatenate(upper),
        cones=tuple(replace(cone, offset=np.zeros_like(cone.offset)) for cone in convex_set.cones),
    )


def _keeps_falling(iterate: Iterate, ray: Array, start_scale: float, deep: float, at: Position) -> bool:
    """Whether ever longer strides gain no less than the one before. A failure may be an overflow.

    A fall that levels off faster and faster has a minimiser ahead, however far, unlike that of a logarithm.
    One that gathers pace is followed until it outweighs f, since the start may be no measure of distance.
    """
    run, z, stride, gain = iterate.run, iterate.point.z, iterate.point.scale, 0.0
    cost = run.auxiliary_cost(z)
    level, growth, rate, loss = iterate.value + cost, STRIDE, nan, nan
    for _ in range(PROBES):
        probe = run.feasibility.admit(z + growth * stride * ray)
        if probe is None or (probe.z - z) @ ray < 0.5 * growth * stride:
            return gain > 0 and np.abs(z).max() > FAR_ENOUGH * start_scale
        value = run.oracle.value(probe.z) + run.auxiliary_cost(probe.z)
        if isnan(value):
            if not level < LOW:
                return False
            growth = min(growth / 3, 3.0)
            continue
        if not level - value > 0.9 * gain:
            return False
        rate, last_rate = (level - value) / norm(probe.z - z), rate
        loss, last_loss = 1 - rate / last_rate, loss
        is_lasting = loss <= LEVELLING or loss <= STRIDE**0.5 * last_loss
        is_lasting &= level - value < PACE * gain or iterate.total - value > abs(iterate.total)
        z, stride, gain, level = probe.z, probe.scale, level - value, value
        if level < deep or (stride > FAR * start_scale and is_lasting):
            at.offer(z, level - cost)
            return True
    return False
