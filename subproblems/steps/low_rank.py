"""The step under a limited-memory Hessian, in a box with a few rows, by Woodbury's formula on the face.

Each round solves one small system, changes all the sides that it shows to be wrong, and corrects the shift
that stands for the regulariser.
"""

import numpy as np

from iarqp_con.arrays import Array, any_of, dense, norm
from iarqp_con.operators import LowRank
from iarqp_con.subproblems.backends.factors import lu_solver
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.projection import FEW_SIDES
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.subproblems.steps.sparse.frames import SPARE

ROUNDS = 20  # several times what it needs when it works; after them, projected gradients go on


class InBox:
    name = "projection"

    def accepts(self, problem: Subproblem) -> bool:
        model, own = problem.model, problem.feasibility.set
        is_plain = own.is_polyhedron and own.size == own.n and len(own.row_lower) <= FEW_SIDES
        return is_plain and isinstance(model.hessian, LowRank) and model.p == 2

    def minimise(self, problem: Subproblem, start: Point, duals: Duals | None) -> Candidate:
        model, feasibility, own = problem.model, problem.feasibility, start.set
        hessian, centre, lower, upper = model.hessian, model.centre, own.lower, own.upper
        here = start if start.z is centre else feasibility.point(centre)
        assert isinstance(hessian, LowRank)
        rows, is_equal = dense(here.matrix), here.below == here.above
        y = np.zeros(here.count) if duals is None else here.signed(duals.rows)
        sides, spare = np.sign(y) + is_equal * (y == 0), SPARE * here.terms * ~feasibility.tight
        z, shift = centre, 0.0
        is_held = np.where(model.slope + y @ rows > 0, centre <= lower, centre >= upper)
        for _ in range(ROUNDS):
            held, s = sides.nonzero()[0], (z - centre) * is_held
            face = _OnFace(hessian, rows[held], (~is_held).nonzero()[0], shift)
            limits = np.where(sides > 0, here.above - spare, here.below + spare)[held] - rows[held] @ s
            y = np.zeros(here.count)
            slope = model.slope + hessian @ s if any_of(s != 0) else model.slope
            s[face.free], y[held] = face.solve(slope, limits)
            target = np.where(is_held, z, centre + s)
            z = np.minimum(np.maximum(target, lower), upper)
            left, length = model.gradient(z) + y @ rows, norm(s)
            is_pressed, is_clipped = np.where(left > 0, z <= lower, z >= upper), z != target
            is_held, is_settled = np.where(is_held, is_pressed, is_clipped), True
            if here.count:
                rates, last = rows @ s, sides
                broken = 1.0 * (rates > here.above) - (rates < here.below)
                sides = np.where(sides != 0, sides * (is_equal | (sides * y >= 0)), broken)
                is_settled = not (any_of(is_clipped) or any_of(sides != last))
            if not length or (is_settled and norm(left * ~is_pressed) <= problem.goal(z)):
                break
            shift = _next_shift(shift, length, -float(s[face.free] @ face.solve(s, 0.0)[0]), model.sigma)
        point = feasibility.admit(z) if is_settled else None
        if point is None or not problem.is_no_worse(point, start):
            return problem.assess(start, duals)
        return problem.judge(point, Duals(point.signed(y)))


class _OnFace:
    """Newton's equations for the shifted Hessian on the free variables. A held row is one more factor."""

    def __init__(self, hessian: LowRank, rows: Array, free: Array, shift: float) -> None:
        self.free, self._rank, self._inverse = free, len(hessian.signs), 1 / (hessian.base[free] + shift)
        factors = np.concatenate([hessian.factors.take(free, 1), rows.take(free, 1)])
        self._images = factors * self._inverse
        core = self._images @ factors.T
        core.ravel()[: self._rank * len(core) : len(core) + 1] += hessian.signs
        self._solve = lu_solver(core) if len(core) else np.copy

    def solve(self, slope: Array, limits: Array | float) -> tuple[Array, Array]:
        """The free variables' move, which changes the rows by ``limits``; and the rows' multipliers."""
        slope = slope[self.free]
        side = -(self._images @ slope)
        side[self._rank :] -= limits
        weights = self._solve(side)
        return -(self._inverse * slope + weights @ self._images), weights[self._rank :]


def _next_shift(shift: float, length: float, softness: float, sigma: float) -> float:
    """The λ with λ = σ‖s‖ / 2, where 1 / ‖s‖ is taken as linear in λ. ``softness`` is sᵀ(H + λ)⁻¹s."""
    rate = max(softness, 0.0) / length / length
    rest, pull = max(1 - rate * shift, 0.0), 0.5 * sigma * length
    return 2 * pull / (rest + (rest * rest + 4 * rate * pull) ** 0.5)
