"""Lower bounds on φ: feasible displacements, and the search for good ones."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.subproblems.steps.directions import promising_directions
from iarqp_con.subproblems.steps.engines import minimise
from iarqp_con.subproblems.steps.model import Memory, Model

INSIDE = 1e-13  # the share of δ that a witness leaves spare, so that its computed length is within δ
WEIGHT = 1e-12  # engines need a regulariser: this one is negligible, relative to the polynomial in the ball
LEAST_SIGMA = 1e-100  # and for a polynomial that vanishes, this one still has a cube root
BLOCKED = 1e-6  # a start shorter than this share of δ is the centre again


@dataclass(frozen=True)
class Witness:
    d: Array
    gain: float
    """ΔT_j(x, d)."""


@dataclass(frozen=True)
class Search:
    """Looks for a large decrement of one Taylor polynomial, around its centre."""

    feasibility: Feasibility
    taylor: Model
    here: Candidate
    subsolver: str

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

    def climb(self, d: Array, delta: float, tolerance: float) -> Candidate:
        """A local maximiser in the δ-ball, from the displacement d. The ball's multiplier comes last."""
        z, taylor = self.here.point.z, self.taylor
        part = self.feasibility.within(z, delta)
        size = norm(taylor.slope) / delta**2 + norm(taylor.gradient(z + d) - taylor.slope) / delta**2
        model = replace(taylor, sigma=WEIGHT * size + LEAST_SIGMA, p=2, memory=Memory())
        start = part.admit(z + d) or part.point(z)
        return minimise(Subproblem(model, part, tolerance, is_search=True), start, None, self.subsolver)[0]

    def find(self, delta: float, threshold: float, guesses: list[Array], thorough: bool) -> Witness:
        """Stops at the first displacement that gains more than ``threshold``."""
        best = self.best_of(guesses, delta, threshold)
        if best.gain > threshold or not (thorough or guesses):
            return best
        point, order = self.here.point, 2 + len(self.taylor.higher)
        is_costly = bool(point.set.cones) or not self.feasibility.is_small
        problem, starts = Subproblem(self.taylor, self.feasibility, 0.0), list(guesses[:2])
        flat = -threshold / delta**2 if order == 2 else np.inf
        directions = promising_directions(problem, self.here, self.taylor.hessian, flat, order)
        for direction in islice(directions, (4 if is_costly else 100) * thorough):
            target = self.feasibility.nearest(point.z[: self.taylor.n] + delta * direction)
            if target is not None and not problem.is_late:
                starts.append(target.z - point.z)
                best = max(best, self.best_of(starts[-1:], delta), key=lambda witness: witness.gain)
                if best.gain > threshold:
                    return best
        starts = [d for d in starts if norm(d) > BLOCKED * delta]
        starts.sort(key=lambda d: -self.taylor.decrement(point.z + d) / float(d @ d))
        for d in starts[: 1 if is_costly else 4]:
            top = self.climb(d, delta, 0.1 * threshold / delta).point.z - point.z
            best = max(best, self.best_of([top], delta), key=lambda witness: witness.gain)
            if best.gain > threshold:
                break
        return best
