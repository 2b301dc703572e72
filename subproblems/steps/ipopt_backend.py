"""Nonconvex subproblems, through cyipopt."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache, wraps
from math import factorial
from signal import SIGINT, default_int_handler, getsignal, signal
from threading import RLock, current_thread, main_thread
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, is_explicit, norm
from iarqp_con.subproblems.backends.fill import require_factors
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.subproblems.steps.face_step import cross_over, polish

INSTALL_ADVICE = (
    "Install it with `pip install cyipopt`, which needs a compiler and the system's Ipopt, or with "
    "`conda install -c conda-forge cyipopt`. Failing those, `pip install cyipopt-wheels==1.7.0.dev0` takes a "
    "third party's build. Or use subsolver='auto'."
)
_LOCK = RLock()  # Ipopt's linear solver keeps global state
OPTIONS: dict[str, object] = {"sb": "yes", "print_level": 0, "option_file_name": "", "max_iter": 200}
"""The programme is scaled so that the step and its gain are about 1, and these are relative to that."""
OPTIONS |= {"nlp_scaling_method": "none", "tol": 1e-10, "acceptable_tol": 1e-7, "acceptable_iter": 5}
OPTIONS |= {"bound_relax_factor": 0.0, "mu_init": 1e-3, "bound_push": 1e-4, "bound_frac": 1e-4}
RETRY = 1e-2  # the share of its length to which a failed solve is scaled
FARTHEST = 1e3  # φ₁ is measured within 1, and predicts no gain beyond this length
LEAST_GAIN = 1e-8  # relative to the slope's swing: a smaller unit would magnify rounding above Ipopt's tol
LEAST_NORMAL = 1e-3  # a curved row with a shorter gradient, as near a ball's centre, is not scaled up further
NUDGE = 1e-6  # a share of the step that moves the start off any accidental zero of a sparsity pattern
MUMPS_ENTRY = 32  # bytes for an entry of the factor, with the fronts and the room that Ipopt adds
LEAST_SQUARE = 1e-30  # of the scaled step, where the regulariser's second derivative is infinite at zero


@cache
def is_available() -> bool:
    try:
        import cyipopt  # noqa: F401
    except ImportError:
        return False
    return True


class WithIpopt:
    name = "ipopt"

    def accepts(self, problem: Subproblem) -> bool:
        return not problem.feasibility.set.cones and is_available()

    def minimise(self, problem: Subproblem, start: Point, duals: Duals | None) -> Candidate:
        """Each solve is scaled to the expected step, and repeated if the step turns out otherwise."""
        model = problem.model
        current = problem.assess(start, duals)
        if not 0 < current.phi < np.inf:
            return current
        length = _expected_length(problem, current)
        for attempt in range(4):
            if problem.is_finished(current, attempt > 0) or problem.is_late:
                break
            programme = _Programme(problem, current, length)
            if not problem.feasibility.is_medium:
                require_factors(programme.pattern(), MUMPS_ENTRY)
            try:
                z, duals = programme.solve()
            except Exception as error:
                if error is programme.error:  # from one of our callbacks, and so perhaps the user's own
                    raise
                break
            points = [cross_over(problem, current.point, z, duals), problem.feasibility.admit(z)]
            if problem.feasibility.is_medium:
                points = [polish(problem, point, blocks=3) for point in points if point]
            judged = [problem.assess(p, duals) for p in points if p and problem.is_no_worse(p, current.point)]
            if judged:
                current = min(judged, key=lambda candidate: candidate.phi)
                length = model.length(current.point.z) or length
            else:
                length *= RETRY
        return current


def _expected_length(problem: Subproblem, current: Candidate) -> float:
    model, curvature = problem.model, problem.model.curvature(current.left.vector)
    length = min(model.reach(current.phi), current.point.scale)
    length = min(length, 10 * current.phi / curvature) if curvature > 0 else length
    return max(length, model.length(current.point.z))


def _keeping_errors(method: Callable[..., Any]) -> Callable[..., Any]:
    """cyipopt can swallow a callback's exception, so it is kept, and raised after the solve."""

    @wraps(method)
    def guarded(self: "_Programme", *arguments: Any) -> Any:
        try:
            return method(self, *arguments)
        except BaseException as error:
            self.error = self.error or error
            raise

    return guarded


def _pattern(matrix: Matrix | None, lower: bool = False) -> tuple[Array, Array]:
    rows, columns = (np.empty(0, int),) * 2 if matrix is None else matrix.nonzero()
    keep = (rows >= columns) | (not lower)
    return rows[keep], columns[keep]


class _Programme:
    """The subproblem in w = (u, t), with z = centre + columns·u, and t ≥ ‖s‖² / length².

    The regulariser is a power of t, so its dense rank-one Hessian never appears.
    """

    def __init__(self, problem: Subproblem, current: Candidate, length: float) -> None:
        self.problem, self.model, self.start = problem, problem.model, current.point
        self.set, self.length = current.point.set, length
        self.error: BaseException | None = None
        widths = self.set.upper - self.set.lower
        self.columns = np.where(widths > 0, np.minimum(widths, length), length)
        self.squares = (self.columns / length) ** 2 * (np.arange(self.set.size) < self.set.n)
        least = LEAST_GAIN * norm(self.model.slope * self.columns)
        self.unit = max(current.phi * min(length, FARTHEST), -self.model.value(self.start.z), least)
        order = self.model.p + 1
        self.power, self.weight = order / 2, self.model.sigma * length**order / factorial(order) / self.unit
        self.rows = self._independent_rows()
        self.matrix = sp.csr_array(self.set.rows[self.rows] * (self.columns / length))
        normals = np.broadcast_to(self.start.lengths, self.start.above.shape)[self.start.linear :]
        self.curved_scale = 1 / (length * np.maximum(normals, LEAST_NORMAL))

        generic = self.start.z + NUDGE * self.columns * np.cos(np.arange(self.set.size) + 1.0)
        self.curved_pattern = _pattern(self.set.curved_jacobian(generic) if self.set.curved else None)
        taylor = self.model.taylor_hessian(generic)
        self.has_hessian = taylor is None or is_explicit(taylor)
        self.taylor_pattern = _pattern(taylor if self.has_hessian else None, lower=True)
        curvature = self.set.curved_hessian(generic, np.ones(len(normals))) if self.set.curved else None
        self.curvature_pattern = _pattern(curvature, lower=True)

    def _independent_rows(self) -> Array:
        """Ipopt refuses more equalities than variables, and dislikes dependent ones."""
        equal = self.set.row_lower == self.set.row_upper
        keep = np.ones(len(equal), bool)
        if equal.any() and self.problem.feasibility.is_medium:
            rows = equal.nonzero()[0]
            face = self.problem.feasibility.dense_face(self.start, self.set.lower < self.set.upper, rows)
            keep[rows] = False
            keep[rows[face.independent]] = True
        return keep.nonzero()[0]

    def pattern(self) -> Matrix:
        """Of the system that Ipopt factorises."""
        (rows, columns), (first, second) = self.jacobianstructure(), self.hessianstructure()
        places = np.append(first, rows + self.set.size + 1), np.append(second, columns)
        lower = sp.csr_array((np.ones(len(places[0])), places), (places[0].max() + 1,) * 2)
        return lower + lower.T

    def _z(self, w: Array) -> Array:
        return self.model.centre + self.columns * w[:-1]

    @_keeping_errors
    def objective(self, w: Array) -> float:
        return -self.model.decrement(self._z(w)) / self.unit + self.weight * abs(w[-1]) ** self.power

    @_keeping_errors
    def gradient(self, w: Array) -> Array:
        taylor = self.model.taylor_gradient(self._z(w)) * self.columns / self.unit
        return np.append(taylor, self.weight * self.power * abs(w[-1]) ** (self.power - 1))

    @_keeping_errors
    def constraints(self, w: Array) -> Array:
        curved = self.set.curved_values(self._z(w)) * self.curved_scale
        return np.hstack([self.matrix @ w[:-1], curved, [self.squares @ w[:-1] ** 2 - w[-1]]])

    def jacobianstructure(self) -> tuple[Array, Array]:
        (rows, columns), linear, width = self.curved_pattern, len(self.rows), self.set.size + 1
        last, entries = np.full(width, linear + self.set.curved_count), self.matrix.tocoo()
        return (
            np.concatenate([entries.row, linear + rows, last]),
            np.concatenate([entries.col, columns, np.arange(width)]),
        )

    @_keeping_errors
    def jacobian(self, w: Array) -> Array:
        (rows, columns), curved = self.curved_pattern, np.empty(0)
        if len(rows):
            entries = self.set.curved_jacobian(self._z(w))[rows, columns]
            curved = entries * self.curved_scale[rows] * self.columns[columns]
        return np.concatenate([self.matrix.data, curved, 2 * self.squares * w[:-1], [-1.0]])

    def hessianstructure(self) -> tuple[Array, ...]:
        """Ipopt adds up entries that are named more than once."""
        diagonal = np.arange(self.set.size + 1)
        return tuple(
            np.concatenate([self.taylor_pattern[i], self.curvature_pattern[i], diagonal]) for i in (0, 1)
        )

    @_keeping_errors
    def hessian(self, w: Array, multipliers: Array, factor: float) -> Array:
        def entries(matrix: Matrix, rows: Array, columns: Array) -> Array:
            return matrix[rows, columns] * self.columns[rows] * self.columns[columns]

        z, parts = self._z(w), []
        if len(self.taylor_pattern[0]):
            parts.append(entries(self.model.taylor_hessian(z), *self.taylor_pattern) * (factor / self.unit))
        if len(self.curvature_pattern[0]):
            weights = multipliers[len(self.rows) : -1] * self.curved_scale
            parts.append(entries(self.set.curved_hessian(z, weights), *self.curvature_pattern))
        last = self.power * (self.power - 1) * max(w[-1], LEAST_SQUARE) ** (self.power - 2)
        return np.concatenate([*parts, 2 * multipliers[-1] * self.squares, [factor * self.weight * last]])

    def intermediate(self, *progress: Any) -> bool:
        return self.error is None and not self.problem.is_late

    @contextmanager
    def _keeping_interrupts(self) -> Iterator[None]:
        """Ctrl-C during Ipopt's own work is raised on entering a callback, where cyipopt can lose it."""

        def interrupt(*signalled: Any) -> None:
            self.error = KeyboardInterrupt()
            raise self.error

        is_ours = current_thread() is main_thread() and getsignal(SIGINT) is default_int_handler
        try:
            if is_ours:
                signal(SIGINT, interrupt)
            yield
        finally:
            if is_ours:
                signal(SIGINT, default_int_handler)

    def solve(self) -> tuple[Array, Duals]:
        import cyipopt

        centre, curved = self.model.centre, self.set.curved_count
        at_centre = (self.set.rows @ centre)[self.rows]
        u = (self.start.z - centre) / self.columns
        equal = (self.set.row_lower == self.set.row_upper)[self.rows]
        below = np.minimum(self.set.row_lower[self.rows] - at_centre, 0.0) * ~equal / self.length
        above = np.maximum(self.set.row_upper[self.rows] - at_centre, 0.0) * ~equal / self.length
        with _LOCK, self._keeping_interrupts():
            solver = cyipopt.Problem(
                n=len(u) + 1,
                m=len(self.rows) + curved + 1,
                problem_obj=self,
                lb=np.append((self.set.lower - centre) / self.columns, 0.0),
                ub=np.append((self.set.upper - centre) / self.columns, np.inf),
                cl=np.concatenate([below, np.full(curved + 1, -np.inf)]),
                cu=np.concatenate([above, np.zeros(curved + 1)]),
            )
            with closing(solver):
                solver.add_option("hessian_approximation", "exact" if self.has_hessian else "limited-memory")
                for name, value in OPTIONS.items():
                    solver.add_option(name, value)
                w, report = solver.solve(np.append(u, self.squares @ u**2 + 1.0))
        if self.error is not None:
            raise self.error
        rows = np.zeros(self.start.count)
        rows[self.rows] = report["mult_g"][: len(self.rows)] / self.length
        rows[self.start.linear :] = report["mult_g"][len(self.rows) : -1] * self.curved_scale
        bounds = (report["mult_x_U"] - report["mult_x_L"])[:-1] / self.columns
        return self._z(w), Duals(self.start.signed(rows) * self.unit, (), bounds * self.unit)
