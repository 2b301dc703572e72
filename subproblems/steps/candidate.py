"""A feasible point of a subproblem, judged by Step 2's first-order test and never by a solver's status."""

from dataclasses import dataclass
from math import inf
from typing import Protocol

import numpy as np

from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.first_order import (
    Residual,
    face_duals,
    residual,
    rounding_floor,
    upper_bound,
)
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.shapes.feasibility import projected_duals
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.model import Model
from iarqp_con.tolerances import TINY

LONG = 1.001  # the theory does not use Step 2's test for a step longer than 1
SUFFICIENT = 1e-4  # Armijo's share of the decrease that the slope promises
MARGINS = 16.0  # what the constraints' margins add to φ₁, relative to the rounding of its gap
RELATIVE_GOAL = 1e-2  # the φ₁ to reach, relative to the step's mean slope, whatever the tolerance


@dataclass(frozen=True)
class Candidate:
    point: Point
    duals: Duals
    left: Residual
    phi: float
    """The bound on φ₁ that the duals give."""
    is_final: bool = False
    """Whether its engine knows that no later one is worth its cost."""


def assess(feasibility: Feasibility, point: Point, gradient: Array, duals: Duals | None = None) -> Candidate:
    """The better of the bounds from the active face's own multipliers and from those given."""
    options = [duals] if duals is not None and (point.count or point.set.cones) else []
    if (own := projected_duals(feasibility, point, gradient)) is not None:
        options += [point.no_duals(), own]
    elif duals is None or not point.set.cones:
        options += [face_duals(point, feasibility.face(point), gradient) if point.count else point.no_duals()]
    elif point.set.size == point.set.n:
        options.append(point.no_duals())
    lefts = [residual(point, gradient, option) for option in options]
    judged = [Candidate(point, y, v, upper_bound(point, v)) for y, v in zip(options, lefts, strict=True)]
    return min(reversed(judged), key=lambda candidate: candidate.phi)


@dataclass(frozen=True)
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

    def assess(self, point: Point, duals: Duals | None = None) -> Candidate:
        return assess(self.feasibility, point, self.model.gradient(point.z), duals)

    def goal(self, z: Array) -> float:
        """The tolerance, tightened so that a tiny objective is minimised too."""
        if self.is_search:
            return self.tolerance
        decrease, length = max(self.model.decrement(z), 0.0), norm(z - self.model.centre)
        relative = RELATIVE_GOAL * decrease / max(length, TINY)
        return max(min(self.tolerance, relative), self.forcing * decrease / max(1.0, length))

    def floor(self, candidate: Candidate) -> float:
        point, model = candidate.point, self.model
        moved = norm(model.slope * (model.step(point.z) != 0).any())
        hessian = model.taylor_hessian(point.z)
        regulariser = model.p * model.shift(model.length(point.z)) * norm(point.z)
        own = rounding_floor(point, model.gradient(point.z), candidate.left, hessian, np.inf)
        return own + 4 * EPS * (moved + regulariser)

    def is_finished(self, candidate: Candidate, has_idled: bool) -> bool:
        """Whether more work is pointless. The floor, an estimate, counts only after a fruitless try."""
        if candidate.phi <= self.goal(candidate.point.z):
            return True
        is_low = candidate.phi <= max(self.tolerance, MARGINS * candidate.left.gap_rounding)
        return (has_idled or is_low) and candidate.phi <= self.floor(candidate)

    def passes(self, candidate: Candidate) -> bool:
        """Step 2 at order 1: m(s) ≤ 0, and φ₁ at most the tolerance, each but for rounding."""
        z, phi = candidate.point.z, candidate.phi
        small = phi <= max(self.tolerance, self.goal(z)) or phi <= 10 * self.floor(candidate)
        return small and self.model.value(z) <= self.model.noise(z)

    def is_no_worse(self, point: Point, than: Point) -> bool:
        return self.model.value(than.z) + self.model.noise(than.z) >= self.model.value(point.z)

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
