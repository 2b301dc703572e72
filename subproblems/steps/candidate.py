"""A feasible point of a subproblem, judged by Step 2's first-order test and never by a solver's status."""

from dataclasses import dataclass
from math import inf
from typing import Protocol

from iarqp_con.arrays import EPS, Array, any_of, largest, norm
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.first_order import (
    Residual,
    face_duals,
    residual,
    rounding_floor,
    upper_bound,
)
from iarqp_con.subproblems.geometry.point import NO_DUALS, Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.model import Model

LONG = 1.001  # the theory does not use Step 2's test for a step longer than 1
SUFFICIENT = 1e-4  # Armijo's share of the decrease that the slope promises
MARGINS = 16.0  # what the constraints' margins add to φ₁, relative to the rounding of its gap
ROUGHNESS = 10.0  # the factor by which the estimate of the rounding floor may fall short
RELATIVE_GOAL = 1e-2  # the φ₁ to reach, relative to the step's mean slope, whatever the tolerance


@dataclass(slots=True)
class Candidate:
    point: Point
    duals: Duals
    left: Residual
    phi: float
    """The bound on φ₁ that the duals give."""
    is_final: bool = False
    """Whether its engine knows that no later one is worth its cost."""
    floor: float = -1.0
    """What rounding leaves of a subproblem's φ₁ here, once that has been asked."""


def assess(
    feasibility: Feasibility, point: Point, gradient: Array, duals: Duals | None = None, enough: float = 0.0
) -> Candidate:
    """The best bound from the point's own multipliers and those given, or the first below ``enough``."""
    best = None
    for option in _multipliers(feasibility, point, gradient, duals):
        left = residual(point, gradient, option)
        phi = upper_bound(point, left, enough=enough)
        if best is None or phi < best.phi:
            best = Candidate(point, option, left, phi)
        if phi <= enough:
            break
    assert best is not None
    return best


def _multipliers(feasibility: Feasibility, point: Point, gradient: Array, duals: Duals | None) -> list[Duals]:
    """Those worth a bound, the likeliest first."""
    if not (point.count or point.set.cones):
        return [NO_DUALS]
    given = [] if duals is None else [duals]
    if feasibility.shapes and (own := feasibility.projected_duals(point, gradient)) is not None:
        return [own, point.no_duals(), *given]
    if given and point.set.cones:
        return [point.no_duals(), *given] if point.z.size == point.set.n else given
    face = feasibility.face(point, *point.active())
    if duals is not None and feasibility.is_small and not face.is_degenerate:
        _, _, below, above = point.touching()  # on the face itself, none are better than its own
        given = given if any_of((duals.rows != 0) > (below | above)) else []
    return [face_duals(point, face, gradient), *given]


@dataclass(slots=True)
class Subproblem:
    """Minimise the model over the set, until its own φ₁ is at most ``tolerance``."""

    model: Model
    feasibility: Feasibility
    tolerance: float
    forcing: float = 0.0
    """If positive, φ₁ need only fall to this share of the decrease that the step achieves within a unit."""
    longest: float = inf
    """A step beyond this length will be cut anyway, so a costly method need not finish it."""
    is_search: bool = False
    """Whether this is a search for a witness, which needs neither relative accuracy nor many conic solves."""
    is_stage: bool = False
    """Whether its answer is only where the next solve starts, so that one engine's attempt will do."""
    enough: float = inf
    """The decrement that settles a search's question. Its φ₁ need only fall to the excess over this."""

    def assess(self, point: Point, duals: Duals | None = None) -> Candidate:
        at = self.model.at(point.z)
        return assess(self.feasibility, point, at.gradient, duals, self.goal(point.z))

    def judge(self, point: Point, duals: Duals) -> Candidate:
        """By these multipliers alone, which needs no factorisation."""
        left = residual(point, self.model.gradient(point.z), duals)
        return Candidate(point, duals, left, upper_bound(point, left))

    def goal(self, z: Array) -> float:
        """The tolerance, tightened so that a tiny objective is minimised too."""
        at = self.model.at(z)
        if self.is_search:
            return max(self.tolerance, at.decrement - self.enough)
        length = at.length if at.s.size == z.size else norm(at.step)
        if not (at.decrement > 0 and length):
            return 0.0
        relative = RELATIVE_GOAL * at.decrement / length
        goal = relative if relative < self.tolerance else self.tolerance
        return max(goal, self.forcing * at.decrement / max(1.0, length)) if self.forcing else goal

    def floor(self, candidate: Candidate) -> float:
        if candidate.floor < 0:
            model, at = self.model, self.model.at(candidate.point.z)
            hessian = model.taylor_hessian(at.z)
            own = rounding_floor(candidate.point, at.gradient, candidate.left, hessian, inf)
            moved = norm(model.slope) if at.length else 0.0
            if (spectrum := model.memory.spectrum) is not None:  # each eigenvalue has the largest one's error
                moved += model.n * largest(spectrum[1]) * at.length
            candidate.floor = own + 4 * EPS * (moved + model.p * at.shift * norm(at.z))
        return candidate.floor

    def is_finished(self, candidate: Candidate, has_idled: bool) -> bool:
        """Whether more work is pointless. The floor, an estimate, counts only after a fruitless try."""
        if candidate.phi <= self.goal(candidate.point.z):
            return True
        if has_idled:
            return candidate.phi <= ROUGHNESS * self.floor(candidate)
        is_low = candidate.phi <= max(self.tolerance, MARGINS * candidate.left.gap_rounding)
        return is_low and candidate.phi <= self.floor(candidate)

    def passes(self, candidate: Candidate) -> bool:
        """Step 2 at order 1: m(s) ≤ 0, and φ₁ at most the tolerance, each but for rounding."""
        at, phi = self.model.at(candidate.point.z), candidate.phi
        is_small = phi <= self.tolerance or phi <= self.goal(at.z) or phi <= ROUGHNESS * self.floor(candidate)
        return is_small and (at.value <= 0 or at.value <= at.noise)

    def is_no_worse(self, point: Point, than: Point) -> bool:
        before = self.model.at(than.z)
        return before.value + before.noise >= self.model.value(point.z)

    def has_idled(self, before: Candidate, value: float, after: Candidate) -> bool:
        """Whether a round that began at this value has neither lowered it nor halved φ₁."""
        z = after.point.z
        return value - self.model.value(z) <= self.model.noise(z) and after.phi > 0.5 * before.phi

    def is_spent(self, value: float, z: Array) -> bool:
        """Whether a fresh model will gain more than another round like the one from this value to z."""
        reached = self.model.value(z)
        return self.model.length(z) > LONG and 0 <= value - reached < -self.forcing * reached

    @property
    def is_late(self) -> bool:
        return self.feasibility.is_late


class Engine(Protocol):
    """A method for the step. One instance serves one set for a whole run, and may keep what it learns."""

    name: str

    def accepts(self, problem: Subproblem) -> bool: ...

    def minimise(self, problem: Subproblem, start: Point, duals: Duals | None) -> Candidate: ...


class Unsuited(Exception):
    """An engine has found that later ones will do better on this set, and is not asked again."""
