"""The step in a box under a limited-memory Hessian, by Woodbury's formula on the free variables.

Each round solves one small system, changes all the bounds that it shows to be wrong, and corrects the shift
that stands for the regulariser.
"""

import numpy as np

from iarqp_con.arrays import Array, norm
from iarqp_con.operators import LowRank
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem

ROUNDS = 12  # several times what it needs when it works; after them, projected gradients go on
AIM = 0.5  # the share of the goal for φ₁ that the shift's error may take


class InBox:
    name = "projection"

    def accepts(self, problem: Subproblem) -> bool:
        model, convex_set = problem.model, problem.feasibility.set
        is_plain = convex_set.is_box and convex_set.size == convex_set.n
        return is_plain and isinstance(model.hessian, LowRank) and model.p == 2

    def minimise(self, problem: Subproblem, start: Point, duals: Duals | None) -> Candidate:
        model, lower, upper = problem.model, start.set.lower, start.set.upper
        hessian, centre, slope = model.hessian, model.centre, model.slope
        assert isinstance(hessian, LowRank)
        z, shift = centre, 0.0
        is_held = np.where(slope > 0, centre <= lower, centre >= upper)
        for _ in range(ROUNDS):
            free = _OnFree(hessian, ~is_held, shift)
            s = (z - centre) * is_held
            s -= free.solve(slope + hessian @ s if s.any() else slope)
            target = np.where(is_held, z, centre + s)
            z = np.minimum(np.maximum(target, lower), upper)
            gradient, length = model.gradient(z), norm(s)
            was_held = is_held
            is_held = np.where(is_held, np.where(gradient > 0, z <= lower, z >= upper), z != target)
            is_exact = abs(model.shift(length) - shift) * length <= AIM * problem.goal(z)
            if not length or (is_exact and np.array_equal(is_held, was_held)):
                break
            shift = _next_shift(shift, length, float(s @ free.solve(s)), model.sigma)
        point = problem.feasibility.point(z)
        return problem.assess(point if problem.is_no_worse(point, start) else start)


class _OnFree:
    """The inverse of the shifted Hessian on the free variables, and zero on the others."""

    def __init__(self, hessian: LowRank, is_free: Array, shift: float) -> None:
        self._inverse = is_free / (hessian.base + shift)
        self._images = hessian.factors * self._inverse
        self._core = self._images @ hessian.factors.T + np.diag(hessian.signs)

    def solve(self, vector: Array) -> Array:
        return self._inverse * vector - np.linalg.solve(self._core, self._images @ vector) @ self._images


def _next_shift(shift: float, length: float, softness: float, sigma: float) -> float:
    """The λ with λ = σ‖s‖ / 2, where 1 / ‖s‖ is taken as linear in λ. ``softness`` is sᵀ(H + λ)⁻¹s."""
    rate = max(softness, 0.0) / length / length
    rest, pull = max(1 - rate * shift, 0.0), 0.5 * sigma * length
    return 2 * pull / (rest + (rest * rest + 4 * rate * pull) ** 0.5)
