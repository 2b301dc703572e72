"""The step on a set with a ``Projector``. It needs only products with the Hessian.

Spectral projected gradients on the model find the face (Birgin, Martínez and Raydan, 2000). Conjugate
gradients on that face, with its curvature from the projection's Jacobian, then give Newton's step.
"""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.optimize import brentq

from iarqp_con.arrays import EPS, Array, is_explicit, norm
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.projection import (
    Operator,
    ProjectedFace,
    Projection,
    Projector,
    are_disjoint,
)
from iarqp_con.subproblems.geometry.shapes.reading.sheet import few_cuts
from iarqp_con.subproblems.geometry.working_set import SMALL, Duals, can_cross_over
from iarqp_con.subproblems.steps.candidate import SUFFICIENT, Candidate, Subproblem, Unsuited
from iarqp_con.subproblems.steps.sparse.newton import can_factorise
from iarqp_con.tolerances import TINY

MEMORY = 10  # a gradient step must fall below the highest of this many values
BUDGET, SEARCH_BUDGET = 3000, 60  # Hessian products for one step, and for one search for a witness
PATIENCE = 25  # moves without a lower value or a smaller residual, after which only rounding is left
LEAST_WAIT, LONGEST_WAIT = 2, 8  # gradient steps between two Newton steps
FARTHEST = 1e3  # a target lies within this many times the size of x, or the projection loses its digits
AIM = 0.5  # the share of the goal that is sought, since admitting the point adds a little
TIGHTER = 0.3  # the share of the usual forcing term: here a round is cheap beside an iteration
UNSURE = 0.7  # nor need φ₁ fall below this share of the regulariser's pull, which is the model's own error
CUT = 0.15  # a step that passes this share of the longest, and still falls outward, gets another σ anyway
HOLD = 3.0  # the normal that keeps a Newton step on its face, relative to the step
SOLVED = 0.03  # conjugate gradients stop at this share of their first residual
REACHES = (1e2, 1e5, 1e8, 1e11)  # of a linear function's target, in sizes of x. The last leaves five digits
RETREAT = 0.1  # of the step length, after a projection has failed
FLAT_WAIT, FLAT_SOLVED = 4, 0.1  # LONGEST_WAIT and SOLVED on boxes and simplices, where a new face is cheap
STIFF = 150  # conjugate gradients on one flat face, past which a sparse factorisation is the cheaper
UNEVEN, LEAST_DIAGONAL = 0.1, 1e-8  # a diagonal that is worth dividing by, and its floor, over its largest
PROGRESS = 0.7  # the share to which φ₁ must fall for a move not to count as idle
SHARES = (1.0, 0.25, 0.06)  # of a Newton step, in the order of trial
ON_SPHERE = 1e-8  # the accuracy of a projection onto a search's ball, relative to its radius


@dataclass
class Trial:
    """The model at a point. If that is a projection, ``normal`` is its normal over ``t``."""

    x: Array
    value: float
    gradient: Array
    noise: float
    goal: float
    projection: Projection | None = None
    t: float = 1.0
    phi: float = np.inf
    """The length of the gradient plus the normal, which bounds φ₁."""
    pull: float = 0.0
    """The part of the normal that a search's ball gives, over x − centre."""

    @property
    def floor(self) -> float:
        """The rounding in ``phi``."""
        return 4 * EPS * (norm(self.gradient) + norm(self.x) / self.t)


@dataclass
class Pace:
    """What one step teaches the next."""

    t: float = 0.0
    wait: int = LEAST_WAIT


class MatrixFree:
    """It leaves a model that proves stiff to an engine that factorises."""

    name = "projection"

    def __init__(self) -> None:
        self.pace = Pace()

    def accepts(self, problem: Subproblem) -> bool:
        feasibility = problem.feasibility
        is_nested = feasibility.ball and len(feasibility.set.row_lower) and feasibility.shapes is None
        return feasibility.projector is not None and feasibility.projector.is_cheap and not is_nested

    def may_give_up(self, problem: Subproblem) -> bool:
        feasibility, hessian = problem.feasibility, problem.model.hessian
        if problem.is_search or feasibility.set.cones:
            return False
        return feasibility.is_small or (
            is_explicit(hessian) and (feasibility.is_medium or can_factorise(problem))
        )

    def minimise(self, problem: Subproblem, start: Point, duals: Duals | None) -> Candidate:
        feasibility, n, may_give_up = problem.feasibility, start.set.n, self.may_give_up(problem)
        projector = feasibility.projector
        assert projector is not None
        descent = Descent(problem, projector, Pace() if problem.is_search else self.pace)
        if feasibility.shapes is None:
            descent.stiff = STIFF if may_give_up else BUDGET
            descent.multipliers = None if duals is None or feasibility.ball else start.signed(duals.rows)
        is_linear = feasibility.ball is not None and problem.model.hessian is None
        best = descent.follow_slope() if is_linear else descent.run(start.z[:n])
        is_stiff = descent.is_spent and not problem.is_search
        if is_stiff and may_give_up:
            raise Unsuited
        is_final = not (is_stiff and can_cross_over(start.set))
        if feasibility.shapes is None and not descent.is_spent:
            is_final = descent.is_finished(best)
        if best.projection is None:
            return replace(problem.assess(start, duals), is_final=is_final)
        point = None if feasibility.ball else feasibility.landed(best.x)
        if (point := point or feasibility.admit(np.concatenate([best.x, start.z[n:]]))) is None:
            raise ArithmeticError("the projection was not admitted")
        found = _with_ball(projector.duals(best.projection, best.t), best, feasibility)
        return replace(problem.judge(point, found), is_final=is_final)


class MatrixFreeAnyway(MatrixFree):
    """For the polyhedra that no factorisation serves, however dear the projection or stiff the model."""

    def accepts(self, problem: Subproblem) -> bool:
        feasibility = problem.feasibility
        return not feasibility.is_small and feasibility.projector is not None and feasibility.shapes is None

    def may_give_up(self, problem: Subproblem) -> bool:
        return problem.feasibility.is_medium and super().may_give_up(problem)


def _with_ball(duals: Duals, trial: Trial, feasibility: Feasibility) -> Duals:
    """Adds the multiplier of a search's ball, which is the last cone or else the last row."""
    if feasibility.ball is None:
        return duals
    centre, radius = feasibility.ball
    if not duals.cones:
        return Duals(np.append(duals.rows, trial.pull * radius * radius / 2))
    d = trial.x - centre[: len(trial.x)]
    return Duals(duals.rows, (*duals.cones, trial.pull * radius * np.append(norm(d), -d)))


class Descent:
    """One minimisation of the model, in the user's variables alone."""

    def __init__(self, problem: Subproblem, projector: Projector, pace: Pace) -> None:
        n = problem.model.n
        self.model = replace(problem.model, centre=problem.model.centre[:n], slope=problem.model.slope[:n])
        self.problem = replace(problem, model=self.model, forcing=TIGHTER * problem.forcing)
        self.projector, self.ball, self.pace = projector, problem.feasibility.ball, pace
        self.left = SEARCH_BUDGET if problem.is_search else BUDGET
        is_flat = problem.feasibility.shapes is None and are_disjoint(problem.feasibility.set.rows)
        self.longest_wait, self.solved = (FLAT_WAIT, FLAT_SOLVED) if is_flat else (LONGEST_WAIT, SOLVED)
        self.stiff = BUDGET
        """The iterations on one face after which the rest of the budget is given up."""
        is_light = problem.feasibility.shapes is not None and problem.feasibility.is_small
        self.most_cuts = few_cuts(n) if is_light and n <= SMALL else np.inf
        """Those that a projection may hold, where a conic solve is the cheaper beyond that."""
        self.multipliers: Array | None = None
        """The last projection's, over t."""
        self.reach = self.shortest = self.longest_t = np.inf
        """Newton's trust region, the least t that curvature asked for, and the most that works."""

    @property
    def is_spent(self) -> bool:
        return self.left <= 0

    def run(self, x: Array) -> Trial:
        model, pace = self.model, self.pace
        current = best = self._at(model.centre if np.array_equal(x, model.centre) else x)
        values, idle, waited = deque([current.value], MEMORY), 0, 0
        t = pace.t or self._first_length(current)
        while idle < PATIENCE and not (self.is_spent or self.problem.is_late):
            if waited >= pace.wait and current.projection is not None and not current.pull:
                moved, waited = self._newton_step(current), 0
                if moved is not None:
                    current, t, values = moved, min(t, self.shortest), deque([moved.value], MEMORY)
            found = self._gradient_step(current, t, max(values))
            if found is None:
                break
            current, t = found
            pace.t, waited, idle = t, waited + 1, idle + 1
            values.append(current.value)
            is_lower = current.value < best.value - best.noise
            if is_lower or (current.phi < best.phi and current.value <= best.value + best.noise):
                best, idle = current, 0 if is_lower or current.phi < PROGRESS * best.phi else idle
            best = current if best.projection is None else best
            if self.is_finished(best):
                break
        return best

    def follow_slope(self) -> Trial:
        """In a search's ball, a linear function is least where the path P(centre − t·slope) leaves it."""
        centre, slope = self.model.centre, self.model.slope
        best, size = self._at(centre), norm(slope)
        for reach in REACHES if size else ():
            t = reach * max(1.0, norm(centre)) / size
            try:
                best = self._land(centre - t * slope, t)
            except ArithmeticError:  # the cuts' multipliers have too few digits left
                break
            if best.pull or best.phi <= best.goal or self.problem.is_late:
                break
        return best

    def is_finished(self, trial: Trial) -> bool:
        step = trial.x - self.model.centre
        is_long = norm(step) > CUT * self.problem.longest and trial.gradient @ step < -0.1 * trial.value
        floor = min(trial.floor, trial.goal + self.problem.tolerance)
        return trial.phi <= max(AIM * trial.goal, floor) or is_long

    def _at(self, x: Array) -> Trial:
        at, problem = self.model.at(x), self.problem
        self.left -= 1
        goal = max(problem.goal(x), UNSURE * at.shift * at.length * (problem.forcing > 0))
        return Trial(x, at.value, at.gradient, at.noise, goal)

    def _land(self, target: Array, t: float) -> Trial:
        """The model at the projection of a target."""
        share = 1.0 if self.ball is None else self._share_within_ball(target, t)
        centre = target if self.ball is None else self.ball[0][: len(target)]
        found = self._project(target if share == 1 else centre + share * (target - centre), share * t)
        trial = self._at(found.x)
        trial.projection, trial.t, trial.pull = found, share * t, (1 / share - 1) / t
        trial.phi = norm(daxpy(trial.gradient, target - found.x, a=t)) / t
        trial.noise += 8 * EPS * float(np.abs(trial.gradient) @ np.abs(found.target))
        return trial

    def _project(self, target: Array, t: float) -> Projection:
        warm = None if self.multipliers is None else self.multipliers * t
        found = self.projector.project(target, warm, self.problem.feasibility.deadline)
        if found is None:
            raise ArithmeticError("the multipliers of the projection were not found")
        if np.count_nonzero(found.multipliers) > self.most_cuts:
            raise Unsuited
        self.multipliers = found.multipliers / t
        return found

    def _share_within_ball(self, target: Array, t: float) -> float:
        """The projection onto the set and the ball is that of a point on the way from its centre."""
        assert self.ball is not None
        centre, radius = self.ball[0][: len(target)], self.ball[1]
        way = target - centre

        def excess(share: float) -> float:
            return norm(self._project(centre + share * way, share * t).x - centre) - radius

        if norm(way) <= radius or excess(1.0) <= 0:
            return 1.0
        least = np.log(0.5 * radius / norm(way))
        return float(np.exp(brentq(lambda s: excess(np.exp(s)), least, 0.0, xtol=ON_SPHERE, disp=False)))

    def _first_length(self, at: Trial) -> float:
        size = max(norm(at.gradient), TINY)
        curvature = abs(float(at.gradient @ self._hessian(at)(at.gradient))) / size / size
        return min(self.model.reach(size) / size, 1 / curvature if curvature else np.inf)

    def _gradient_step(self, at: Trial, t: float, reference: float) -> tuple[Trial, float] | None:
        """The new point, and Barzilai and Borwein's length for the next step."""
        t = min(t, self.longest_t, FARTHEST * max(1.0, norm(at.x)) / max(norm(at.gradient), TINY))
        failures = 0
        for _ in range(40):
            try:
                trial = self._land(at.x - t * at.gradient, t)
            except ArithmeticError:  # a far target makes the projection a linear programme
                if (failures := failures + 1) > 2 or self.problem.is_late:
                    raise
                t = self.longest_t = RETREAT * t
                continue
            step = trial.x - at.x
            slope, curvature = float(at.gradient @ step), float(step @ (trial.gradient - at.gradient))
            fitted = float(step @ step) / curvature if curvature > 0 else 2 * t
            if trial.value <= reference + SUFFICIENT * min(slope, 0.0) + at.noise + trial.noise:
                self.shortest = min(self.shortest, fitted)
                return trial, fitted
            if self.problem.is_late:
                break
            t = min(0.5 * t, max(fitted, 1e-3 * t))
        return None

    def _hessian(self, at: Trial) -> Operator:
        hessian, (shift, vector) = self.model.taylor_hessian(at.x), self.model.regulariser_hessian(at.x)
        is_shared = not is_explicit(hessian)  # an operator may keep the array that it returns

        def product(d: Array) -> Array:
            self.left -= 1
            taylor = np.zeros(len(d)) if hessian is None else np.array(hessian @ d, copy=is_shared)
            return daxpy(vector, daxpy(d, taylor, a=shift), a=float(vector @ d))

        return product

    def _newton_step(self, at: Trial) -> Trial | None:
        """One that has to be shortened, or fails, makes the next wait for more gradient steps."""
        assert at.projection is not None
        face, pace, level = at.projection.face(), self.pace, at.value + at.noise
        move, wait = self._conjugate_gradients(at, face), pace.wait
        length, pace.wait = norm(move), min(2 * wait, self.longest_wait)
        for share in SHARES if length else ():
            self.reach = self.reach if share == 1 else 2 * share * length
            with suppress(ArithmeticError):
                if (trial := self._along(at, face, share * move)).value < level:
                    if share == 1:
                        pace.wait, self.reach = max(LEAST_WAIT, wait // 2), max(self.reach, 4 * length)
                    return trial
        return None

    def _along(self, at: Trial, face: ProjectedFace, move: Array) -> Trial:
        """Moves the target so that its projection makes this move, to first order.

        The target is first pushed out along the normal, so that what crosses an edge of the face stays on it.
        """
        assert at.projection is not None
        normal = at.projection.target - at.x
        factor = max(1.0, HOLD * norm(move) / norm(normal)) if norm(normal) > at.t * at.phi else 1.0
        return self._land(at.x + factor * normal + face.target_move(move, factor), factor * at.t)

    def _diagonal(self, at: Trial) -> Array | None:
        """The Hessian's, at most 1, if it is known and uneven."""
        model, memory = self.model, self.model.memory
        if model.hessian is None or self.problem.feasibility.shapes or not is_explicit(model.hessian):
            return None
        if memory.diagonal is None:
            memory.diagonal = np.abs(model.hessian.diagonal())
        diagonal = memory.diagonal + model.shift(norm(at.x - model.centre))
        largest = diagonal.max()
        return np.maximum(diagonal / largest, LEAST_DIAGONAL) if diagonal.min() < UNEVEN * largest else None

    def _conjugate_gradients(self, at: Trial, face: ProjectedFace) -> Array:
        """Steihaug's method. The move is in the face's coordinates."""
        assert at.projection is not None
        product, diagonal = face.hessian(self._hessian(at), at.t), self._diagonal(at)
        r, y = face.preconditioned(-face.down(at.gradient + (at.projection.target - at.x) / at.t), diagonal)
        direction, move, ry = y.copy(), np.zeros(len(y)), float(r @ y)
        first = ry if diagonal is None else float(r @ r)
        enough = max(0.5 * AIM * at.goal, self.solved * first**0.5, 0.5 * at.floor) ** 2
        reach = min(self.reach, self.model.reach(first**0.5) + norm(at.x - self.model.centre))
        reach = min(reach, FARTHEST * max(1.0, norm(at.x)), self.problem.longest)
        last = self.left - self.stiff
        while ry > 0 and not (self.is_spent or self.problem.is_late):
            image = product(direction)
            curvature, most = float(direction @ image), _to_boundary(move, direction, reach)
            share = ry / curvature if curvature * most > ry else most
            move = daxpy(direction, move, a=share)
            if share == most:
                break
            (r, y), previous = face.preconditioned(daxpy(image, r, a=-share), diagonal), ry
            ry = float(r @ y)
            if (ry if diagonal is None else r @ r) <= enough:
                break
            direction *= ry / previous
            direction += y
            self.left *= self.left > last
        return move


def _to_boundary(move: Array, direction: Array, radius: float) -> float:
    """The multiple of the direction that takes the move out to this length."""
    size, along = float(direction @ direction), float(move @ direction)
    return ((along * along + size * max(radius * radius - float(move @ move), 0.0)) ** 0.5 - along) / size
