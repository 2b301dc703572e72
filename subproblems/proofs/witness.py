"""Lower bounds on φ: feasible displacements, and the search for good ones."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.subproblems.steps.directions import promising_directions
from iarqp_con.subproblems.steps.engines import minimise
from iarqp_con.subproblems.steps.model import Memory, Model

INSIDE = 1e-13  # the share of δ that a witness leaves spare, so that its computed length is within δ
WEIGHT = 1e-12  # engines need a regulariser: this one is negligible, relative to the polynomial in the ball
LEAST_SIGMA = 1e-100  # and for a polynomial that vanishes, this one still has a cube root
BLOCKED = 1e-6  # a start shorter than this share of δ is the centre again
OUTSIDE = 1e-2  # a direction that misses the set by less than this share of δ teaches nothing of its shape
TANGENT = 0.05  # the angle within which a plane counts as passing through the centre
DIRECTIONS = 100  # the most that are tried at one radius


@dataclass(slots=True)
class Witness:
    d: Array
    gain: float
    """ΔT_j(x, d)."""
    tangent: Array | None = None
    """The move that was brought into the set to give d, if the search began with one."""


@dataclass(slots=True)
class Search:
    """Looks for a large decrement of one Taylor polynomial, around its centre."""

    feasibility: Feasibility
    taylor: Model
    here: Candidate
    subsolver: str

    @property
    def is_costly(self) -> bool:
        return bool(self.feasibility.set.cones) or not self.feasibility.is_small

    def best_of(self, displacements: Iterable[Array], delta: float, enough: float = np.inf) -> Witness:
        """Each is first shortened to δ and brought into the set. No displacement at all gains zero."""
        z, n = self.here.point.z, self.taylor.n
        best = Witness(np.zeros(len(z)), 0.0)
        for d in displacements:
            radius = delta * (1 - INSIDE) - 4 * EPS * norm(z[:n])
            for _ in range(3):
                length = norm(d[:n])
                point = self.feasibility.admit(z + (d * (radius / length) if length > radius > 0 else d))
                if point is None:
                    break
                d = point.z - z
                if norm(d[:n]) <= delta:
                    if (gain := self.taylor.decrement(point.z)) > best.gain:
                        best = Witness(d, gain)
                    break
                radius -= 2 * (norm(d[:n]) - radius)
            if best.gain > enough:
                break
        return best

    def climb(self, d: Array, delta: float, tolerance: float, enough: float = np.inf) -> Candidate:
        """A local maximiser in the δ-ball, from the displacement d. The ball's multiplier comes last."""
        z, taylor = self.here.point.z, self.taylor
        part = self.feasibility.within(z, delta)
        size = norm(taylor.slope) / delta**2 + norm(taylor.gradient(z + d) - taylor.slope) / delta**2
        model = replace(taylor, sigma=WEIGHT * size + LEAST_SIGMA, p=2, memory=Memory())
        start = part.admit(z + d) or part.point(z)
        problem = Subproblem(model, part, tolerance, is_search=True, enough=enough)
        rows, cones = self.here.duals.rows, self.here.duals.cones
        duals = Duals(rows, (*cones, np.zeros(taylor.n + 1))) if cones else Duals(np.append(rows, 0.0))
        return minimise(problem, start, duals, self.subsolver)[0]

    def find(self, delta: float, threshold: float, hints: list[Array], thorough: bool) -> Witness:
        """Stops at the first displacement that gains more than ``threshold``."""
        best = self.best_of(hints, delta, threshold)
        if best.gain > threshold or not (thorough or hints):
            return best
        z, starts = self.here.point.z, list(hints[:2])
        for d, tangent in self._starts(delta, threshold, hints, thorough):
            starts.append(d)
            best = max(best, self.best_of([d], delta), key=lambda witness: witness.gain)
            if best.gain > threshold:
                return replace(best, tangent=tangent)
        starts = [d for d in starts if norm(d[: self.taylor.n]) > BLOCKED * delta]
        starts.sort(key=lambda d: -self.taylor.decrement(z + d) / norm(d[: self.taylor.n]) ** 2)
        if self.is_costly:  # a climb is as dear as a step, and needs some reason for hope
            starts = [d for d in starts if self.taylor.higher or self.taylor.curvature(d) < 0][:1]
        for d in starts[:4]:
            top = self.climb(d, delta, 0.1 * threshold / delta).point.z - z
            best = max(best, self.best_of([top], delta), key=lambda witness: witness.gain)
            if best.gain > threshold:
                break
        return best

    def _starts(
        self, delta: float, threshold: float, hints: list[Array], thorough: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Feasible displacements, each with its tangent. Later ones avoid a side that a projection shows."""
        feasibility, z, n = self.feasibility, self.here.point.z, self.taylor.n
        directions: Iterable[Array] = [d / length for d in hints[:1] if (length := norm(d[:n]))]
        cuts: list[Array] = []
        if thorough:
            flat = np.inf if self.taylor.higher else -threshold / delta**2
            problem = Subproblem(self.taylor, feasibility, 0.0, is_search=True)
            found = promising_directions(problem, self.here, self.taylor.hessian, flat, cuts)
            directions = chain(directions, islice(found, DIRECTIONS))
        for direction in directions:
            if feasibility.is_late:
                return
            target = z + delta * direction
            if len(z) > n and (point := feasibility.admit(target)):  # a projection forgets the auxiliary cost
                yield point.z - z, target - z
            if point := feasibility.nearest(target[:n]):
                yield point.z - z, target - z
                normal = (target - point.z)[:n]
                length, d = norm(normal), (point.z - z)[:n]
                is_tangent = float(normal @ d) <= TANGENT * length * (length + norm(d))
                if feasibility.set.cones and length > OUTSIDE * delta and is_tangent:
                    cuts.append(normal / length)
