"""The optimality conditions at an answer, linearised with measured curvature."""

from dataclasses import replace
from math import nan
from typing import Any

import numpy as np

from iarqp_con.algorithm.run import with_dense_hessian
from iarqp_con.arrays import EPS, Array, Matrix, dense, is_explicit, largest, norm
from iarqp_con.convex_set import ConvexSet
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.errors import EvaluationError, with_users_errors
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.estimation.scale import ROUGH, Scale
from iarqp_con.running.guard import ErrorState
from iarqp_con.running.problem import Problem, new_oracle
from iarqp_con.subproblems.geometry.degeneracy import FAR, Stationary
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.threads import own_work

ACCURACIES = (1e-10, 1e-7)  # asked of the gradient and of the Hessian, relative to their natural sizes
FLAT = 1e-11  # a curvature, relative to its terms, that rounding cannot tell from none
BEYOND = 30.0  # the curvature is probed this many Newton steps away: x⁴ changes its own within three
SHORTEST = 1e-4  # a length for differences, relative to the variables' sizes
SINGULAR = (
    "The curvature on the active face is zero in some direction, so the answer is not unique or moves at no "
    "finite rate. Add a small penalty that settles it."
)
UNMEASURED = "The objective or a derivative fails beside the answer, so its curvature cannot be measured."
AMBIGUOUS = "The active constraints depend on one another, so their multipliers do not settle the derivative."


class Linearisation:
    """It outlives later solves. ``problem`` None stands for a solve that failed, for the reason given."""

    def __init__(self, problem: Problem | None, error_state: ErrorState, failure: str = "") -> None:
        self.failure = failure
        """Why there is no KKT system to solve, if there is none."""
        if problem is None or problem.last is None:
            return
        state, duals = problem.last
        self.translation, self.feasibility = problem.translation, problem.feasibility
        self._error_state = error_state
        self._scale, self.z, self.value = state.scale, state.at.point.z, state.at.value
        self.feasibility.set_deadline(np.inf)
        if state.scale is not None and state.at.derivatives is not None:
            self._scale = _resolved(state.scale, self._lengths(state.at.point, state.at.derivatives))
        found, is_random = state.at.derivatives, state.run.is_random
        self.is_exact = state.run.oracle.order > 0 and not is_random
        """Whether the gradient is."""
        try:
            if is_random or found is None or found.kind is not Curvature.SUPPLIED or any(found.errors):
                self.value, found = self.measure(self.translation, self.feasibility, self.z, 2)
            found = (with_dense_hessian(found) if self.feasibility.is_small else None) or found
            self.gradient, self.error = found.gradient, found.error(2)
            """The second is a bound on the norm of the Hessian's error."""
            self._analyse(state.at.point, found, duals or state.at.point.no_duals())
        except EvaluationError:
            self.failure = UNMEASURED
        except np.linalg.LinAlgError:
            self.failure = SINGULAR

    @property
    def message(self) -> str:
        """Why the answer has no two-sided derivative in general; empty if it has one."""
        if self.failure or not self.solution.weak:
            return self.failure or AMBIGUOUS * self.solution.is_ambiguous
        return (
            f"{str(self.solution.weak[0])!r} is active with a multiplier of zero, so the answer leaves it "
            "when the data move one way, and not the other."
        )

    @property
    def is_measured(self) -> bool:
        """Whether it has a ``solution``, with its face and its Hessian, even if that is singular."""
        return self.failure in ("", SINGULAR)

    @property
    def blur(self) -> float:
        """The error of a Newton step, relative to the lengths."""
        return ROUGH * EPS if self.failure else max(self.solution.blur, ROUGH * EPS)

    @property
    def differentiable(self) -> bool:
        return not self.message

    def adjoint(self, cotangent: Any) -> Array:
        """The w for which cotangent · dx/dt = ∂(w · ∇f)/∂t, for any parameter t of the objective f alone.

        Both are flat like the user's point. Weakly active constraints are released. NaN after a failure.
        """
        flat = np.ravel(cotangent)
        if self.failure:
            return np.full(flat.shape, nan)
        translation, force = self.translation, np.zeros(self.z.size)
        n, embedding = translation.set.n, translation.embedding
        force[:n] = flat if embedding is None else (embedding.conj().T @ flat).real
        with np.errstate(all="ignore"):
            return -translation.sign * translation.to_user(self.solution.kkt.solve(force)[0][:n]).ravel()

    def measure(
        self, translation: Translation, feasibility: Feasibility, z: Array, order: int
    ) -> tuple[float, Derivatives]:
        """The value and the derivatives, as accurately as can be. A failure raises ``EvaluationError``."""
        oracle, scale = new_oracle(translation, feasibility, self._error_state), self._scale
        if scale is None:
            size, lengths = abs(self.value) or 1.0, np.full(translation.set.n, max(1.0, largest(z)))
        else:
            size, lengths = scale.terms, scale.spans
            oracle.use_lengths(scale, Derivatives(np.zeros(translation.set.n)))
        accuracy = [share * size / norm(lengths) ** j for j, share in enumerate(ACCURACIES[:order], 1)]
        value = oracle.value(z, EPS * size if oracle.is_random else 0.0)
        found = oracle.derivatives(z, max(1, min(order, oracle.order)), accuracy) if value == value else None
        if found is not None:
            if scale is not None:
                oracle.use_lengths(scale, found)
            found = oracle.conclusive(z, found, order, accuracy)
        if found is None:
            raise EvaluationError(UNMEASURED)
        return value, found

    def _analyse(self, reached: Point, found: Derivatives, duals: Duals) -> None:
        """On the set as it was given, since that is the form in which a change of its data shows."""
        given, n = self.feasibility.working.restore(duals, np.zeros(self.z.size)), reached.set.n
        point = self.point_of(self.translation.set, self.z)
        duals = Duals(np.append(given.rows, given.curved), given.cones)
        self.solution = solution = Stationary(
            point, found.gradient, found.hessian, duals, self._lengths(reached, found)
        )
        noise = np.zeros(self.z.size)
        noise[:n] = found.error(1) / n**0.5 if found.spread is None else found.spread
        solution.classify(noise)
        if (weakest := self._weakest()) is None:
            solution.is_ambiguous &= bool(solution.weak)  # at a vertex no curvature counts
        elif not self._is_curved(weakest, found):
            self.failure = SINGULAR
        solution.is_ambiguous |= solution.is_far

    def point_of(self, convex_set: ConvexSet, z: Array) -> Point:
        if self.feasibility.is_small:
            cones = tuple(cone.mapped(dense(cone.matrix)) for cone in convex_set.cones)
            convex_set = replace(convex_set, rows=dense(convex_set.rows), cones=cones)
        return Point(convex_set, z)

    def _lengths(self, point: Point, found: Derivatives) -> Array:
        """The size of each variable. One near zero has the size that it once had, or that f would feel."""
        n, scale, lengths = point.set.n, self._scale, abs(point.z)
        hessian: Matrix = found.hessian
        x, slopes = lengths[:n], abs(found.gradient)
        curvatures = abs(hessian.diagonal()) if is_explicit(hessian) else 0 * x
        size = largest((slopes + curvatures * x) * x)
        felt = np.fmin(np.fmin(size / slopes, np.sqrt(size / curvatures)), largest(x))
        had = point.scale if scale is None else np.fmin(scale.sizes / (scale.sizes > 0), scale.spans)
        lengths[:n] = np.maximum(x, np.maximum(had, FAR * np.minimum(felt, point.spans[:n])))
        if n < len(lengths):
            lengths[n:] = np.maximum(lengths, point.extents(largest(lengths[:n])))[n:]
        return np.where(lengths > 0, lengths, 1.0)

    def _weakest(self) -> Array | None:
        """The move of least curvature, by inverse iteration from Newton's step. None at a vertex."""
        solution, n = self.solution, self.translation.set.n
        lengths, size = solution.lengths, largest(solution.terms * solution.lengths)
        way = solution.step / lengths
        way = way / (largest(way[:n]) or 1.0) + FAR * np.random.default_rng(0).standard_normal(len(lengths))
        for _ in range(2):
            way[n:] = 0.0
            way = solution.kkt.solve(size * way / lengths)[0] / lengths
            if not (length := largest(way[:n])) > FLAT:
                return None if length <= FLAT else way
            way /= length
        return way * lengths

    def _is_curved(self, way: Array, found: Derivatives) -> bool:
        """Whether the curvature along the way is positive, and one more gradient bears it out."""
        solution, n = self.solution, self.translation.set.n
        curvature = float(way @ (solution.hessian @ way)) - float(way[n:] @ (solution.ridge * way)[n:])
        if not curvature > FLAT * float(way[:n] ** 2 @ (solution.terms / solution.lengths)[:n]):
            return False
        share = max(self.blur ** (1 / 3), BEYOND * largest((solution.step / solution.lengths)[:n]))
        share = min(share, BEYOND * FAR)
        for sign in (share, -share):
            if (end := self.feasibility.admit(self.z + sign * way)) is not None:
                move = (end.z - self.z)[:n]
                there = self.measure(self.translation, self.feasibility, end.z, 1)[1]
                surprise = move @ (there.gradient - found.gradient - found.hessian @ move)
                return bool(abs(surprise) < 0.5 * share**2 * curvature)
        return True


def _resolved(scale: Scale, sizes: Array) -> Scale:
    """Where f has come down to zero, so have its lengths, and differences over them would be rounding."""
    factor = max(1.0, SHORTEST * float(np.median(sizes[: len(scale.lengths)] / scale.lengths)))
    lengths, size = factor * scale.lengths, factor**2 * scale.size
    spans, terms = np.maximum(scale.spans, lengths), max(scale.terms, size)
    return replace(scale, lengths=lengths, size=size, spans=spans, terms=terms)


@own_work
@with_users_errors
def linearise(problem: Problem) -> Linearisation:
    error_state = np.geterr()
    with np.errstate(all="ignore"):
        return Linearisation(problem, error_state)
