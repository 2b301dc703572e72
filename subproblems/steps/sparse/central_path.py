"""A primal-dual interior method on the model, warm from the last step's multipliers."""

from dataclasses import dataclass

import numpy as np

from iarqp_con.arrays import Array, norm
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate
from iarqp_con.subproblems.steps.sparse.barriers import BARRIERS, Change, Pairs, centred
from iarqp_con.subproblems.steps.sparse.frames import SPARE
from iarqp_con.subproblems.steps.sparse.newton import Newton

TO_BOUNDARY = 0.99  # the share of the way to a zero slack or multiplier that one iteration goes
LAG = 0.03  # the gap stays above this share of the last move's gain, or a nonconvex path jams at a wrong face
JAMMED, WIDENING = 0.15, 4.0  # after two moves shorter than this share, the gap grows: it began too small
STUCK = 1e-3  # on an indefinite model, two moves shorter than this share end the path
ASTRAY = 4.0  # a move may break a curved row by this many times its terms: beyond, a tangent tells nothing


@dataclass
class Move:
    d: Array
    rows: Array
    """The change in their multipliers."""
    changes: list[Change]
    gain: float


class CentralPath:
    """Each finite side of a bound or an inequality has a slack and a weight, and each cone has a barrier.

    The slacks start away from zero though the point does not, and the first whole move makes them agree.
    """

    def __init__(self, newton: Newton, start: Candidate, spread: float) -> None:
        """The slacks start about ``spread`` of a typical move away from zero."""
        self.newton, self.point, self.size = newton, start.point, start.point.set.size
        point, (below, above) = self.point, self.point.limits()
        self.equal = below == above
        self.tops, self.bottoms = (np.flatnonzero(np.isfinite(s) & ~self.equal) for s in (above, below))
        self.sides = np.append(self.tops, self.bottoms)
        self.signs = np.append(np.ones(len(self.tops)), -np.ones(len(self.bottoms)))
        lengths = np.append(np.ones(self.size), np.broadcast_to(point.lengths, point.above.shape))[self.sides]
        self._spare = np.append(np.zeros(self.size), margins(newton, point))[self.sides]
        compliance, product = newton.move / newton.force, spread**2 * newton.move * newton.force
        self.compliance, actual = compliance * lengths**2, self._true_slacks()
        pressure = np.maximum(np.append(-start.left.vector, start.duals.rows)[self.sides] * self.signs, 0.0)
        lead = actual - pressure * self.compliance * (actual <= newton.move * lengths)
        self.pairs = Pairs(*centred(lead, self.compliance, product))
        self.cones = [
            BARRIERS[frame.cones.kind](frame, point.z, dual, compliance, product)
            for frame, dual in zip(newton.frames, start.duals.cones, strict=True)
        ]
        self.parts = [self.pairs, *self.cones]
        weights = self._sum(self.pairs.weights)[self.size :]
        self.y = np.where(self.equal[self.size :], start.duals.rows, weights)
        self.gain, self.shares = 0.0, (0.0, 0.0)
        """What the last move promised, and how much of it the slacks and the multipliers took."""

    def _true_slacks(self) -> Array:
        below, above = self.point.limits()
        return np.append(above[self.tops], -below[self.bottoms]) - self._spare

    def _sum(self, values: Array) -> Array:
        return np.bincount(self.sides, self.signs * values, len(self.equal)).astype(float, copy=False)

    @property
    def gap(self) -> float:
        return sum(part.gap() for part in self.parts)

    @property
    def duals(self) -> Duals:
        return Duals(self.point.signed(self.y), tuple(cone.dual() for cone in self.cones))

    def face(self) -> Array:
        """For each bound and row, the side whose weight outweighs its slack."""
        return np.sign(self._sum(self.pairs.weights * self.compliance > self.pairs.slacks))

    def is_inside(self) -> bool:
        """Of the bounds and the linear inequalities."""
        is_linear = self.sides < self.size + self.point.linear
        return bool((self._true_slacks() + self._spare >= 0)[is_linear].all())

    def advance(self, least_gap: float) -> bool:
        """One of Mehrotra's iterations. False if it is stuck, or a factorisation or a function fails."""
        newton, point, pairs = self.newton, self.point, self.pairs
        stiffness = np.bincount(self.sides, pairs.weights / pairs.slacks, len(self.equal)).astype(float)
        stiffness[self.equal] = np.inf
        if not newton.factorise(point, self.y, stiffness, newton.frames):
            return False
        left = newton.left(point, self.y, [cone.dual() for cone in self.cones])
        framed = [frame.into(frame.slack(point.z)) for frame in newton.frames]
        state = left, stiffness, self._true_slacks(), framed
        move, gap, last = self._move(*state, 0.0, [None] * len(self.parts)), self.gap, min(self.shares)
        if gap:
            primal, dual = self._shares(move, 1.0)
            reached = sum(p.gap(c, primal, dual) for p, c in zip(self.parts, move.changes, strict=True))
            lag = LAG * self.gain * (newton.damping > 0)
            centring = min(reached / gap, 1.0) ** 3
            aim = max(gap * centring, min(gap, max(lag, least_gap)))
            predicted: list[Change | None] = [(primal * s, dual * w) for s, w in move.changes]
            if self.cones and 0 < last < JAMMED and min(primal, dual) < JAMMED and not newton.damping:
                aim, predicted = WIDENING * gap, [None] * len(predicted)
            elif self.cones:
                state, predicted = self._eased(*state, centring), list(move.changes)
            move = self._move(*state, aim / sum(part.degree for part in self.parts), predicted)
        primal, dual = self._shares(move, TO_BOUNDARY)
        primal = self._go(move.d, min(primal, newton.trusted_share(point.z, move.d, move.gain)))
        if self.cones and not newton.damping:
            dual = min(dual, primal)
        for part, change in zip(self.parts, move.changes, strict=True):
            part.take(change, primal, dual)
        self.y, self.gain, self.shares = self.y + dual * move.rows, primal * move.gain, (primal, dual)
        is_stuck = not primal or (newton.damping and 0 < last < STUCK and primal < STUCK)
        return bool(not is_stuck and np.isfinite(norm(self.point.z) + norm(self.y) + self.gap))

    def _eased(
        self, left: Array, stiffness: Array, actual: Array, framed: list[Array], kept: float
    ) -> tuple[Array, Array, Array, list[Array]]:
        """The residuals fall only as fast as the gap could, or the path jams against the cones' curvature."""
        left = left - kept * (left + self._sum(self.pairs.weights)[: self.size])
        framed = [own + kept * (cone.held() - own) for own, cone in zip(framed, self.cones, strict=True)]
        return left, stiffness, actual + kept * (self.pairs.slacks - actual), framed

    def _shares(self, move: Move, most: float) -> tuple[float, float]:
        rates = np.max([part.rates(c) for part, c in zip(self.parts, move.changes, strict=True)], axis=0)
        return most / max(float(rates[0]), most), most / max(float(rates[1]), most)

    def _go(self, d: Array, share: float) -> float:
        """Takes as much of this share of d as the curved rows allow."""
        old, curved = self.point, slice(self.point.linear, None)
        allowed = np.abs(self._sum(self.pairs.slacks)[self.size :]) + np.abs(old.above) + ASTRAY * old.terms
        for _ in range(40):
            self.point = self.newton.problem.feasibility.point(old.z + share * d)
            if (self.point.above[curved] >= -allowed[curved]).all():
                return share
            share *= 0.3
        return 0.0

    def _move(
        self,
        left: Array,
        stiffness: Array,
        actual: Array,
        framed: list[Array],
        aim: float,
        predicted: list[Change | None],
    ) -> Move:
        """Newton's move toward products of ``aim``."""
        size, point, slacks, weights = self.size, self.point, self.pairs.slacks, self.pairs.weights
        second_order = 0.0 if predicted[0] is None else np.multiply(*predicted[0])
        wanted = aim - weights * (actual - slacks) - second_order
        pull, give = self._sum(wanted / slacks), np.where(stiffness[size:] > 0, 1 / stiffness[size:], 0.0)
        targets = [cone.targets(aim, change) for cone, change in zip(self.cones, predicted[1:], strict=True)]
        shortfalls = [np.where(self.equal[size:], point.above, (self.y - pull[size:]) * give)]
        shortfalls += [(own - target).ravel() for own, target in zip(framed, targets, strict=True)]
        d, u = self.newton.solve(-left - pull[:size], np.concatenate(shortfalls))
        d[self.equal[:size]] = 0.0
        rows, *parts = np.split(u, np.cumsum([len(part) for part in shortfalls])[:-1])
        # A row's rate is read from its multiplier, which keeps its digits when the slack is tiny.
        rates = np.append(d, (self.y + rows - pull[size:]) * give)[self.sides] * self.signs
        changes = [(actual - rates - slacks, (wanted + weights * rates) / slacks - weights)]
        changes += [
            c.change(t, p.reshape(t.shape)) for c, t, p in zip(self.cones, targets, parts, strict=True)
        ]
        return Move(d, rows, changes, abs(float(self.newton.model.gradient(point.z) @ d)))


def margins(newton: Newton, point: Point) -> Array:
    """How far within its sides each row is to end."""
    spare = SPARE * point.terms * ~newton.problem.feasibility.tight
    return np.minimum(spare, (point.above - point.below) / 4)
