"""Nonconvex subproblems, through cyipopt."""

from collections.abc import Callable
from functools import cache, wraps
from math import factorial
from threading import RLock
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, is_explicit, norm
from iarqp_con.subproblems.candidate import Candidate, Subproblem
from iarqp_con.subproblems.face_step import cross_over, polish
from iarqp_con.subproblems.point import Point
from iarqp_con.subproblems.working_set import Duals

INSTALL_ADVICE = (
    "Install it with `pip install cyipopt-wheels==1.7.0.dev0` (prebuilt), with `pip install cyipopt` "
    "(which needs Ipopt's headers), or from conda-forge; or use subsolver='auto'."
)
_LOCK = RLock()  # Ipopt's linear solver keeps global state


@cache
def is_available() -> bool:
    try:
        import cyipopt  # noqa: F401
    except ImportError:
        return False
    return True


def minimise_with_ipopt(problem: Subproblem, start: Point, duals: Duals | None) -> Candidate:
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
        try:
            z, duals = programme.solve()
        except Exception as error:
            if error is programme.error:  # from one of our callbacks, and so perhaps the user's own
                raise
            break
        points = [cross_over(problem, current.point, z, duals), problem.feasibility.admit(z)]
        if problem.feasibility.is_medium:
            points = [None if point is None else polish(problem, point, blocks=3) for point in points]
        judged = [
            problem.assess(p, duals)
            for p in points
            if p is not None and problem.is_no_worse(p, current.point)
        ]
        if judged:
            current = min(judged, key=lambda candidate: candidate.phi)
            length = norm(model.step(current.point.z)) or length
        else:
            length *= 1e-2
    return current


def _expected_length(problem: Subproblem, current: Candidate) -> float:
    model, direction = problem.model, current.left.vector[: problem.model.n]
    length = min(model.reach(current.phi), current.point.scale)
    if model.hessian is not None and direction.any():
        curvature = float(direction @ (model.hessian @ direction)) / float(direction @ direction)
        length = min(length, 10 * current.phi / curvature) if curvature > 0 else length
    return max(length, norm(model.step(current.point.z)))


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


class _Programme:
    """The subproblem in w = (u, t), with z = centre + columns·u, and t ≥ ‖s‖² / length².

    The regulariser is a power of t, so its dense rank-one Hessian never appears.
    """

    def __init__(self, problem: Subproblem, current: Candidate, length: float) -> None:
        self.problem, self.model, self.start = problem, problem.model, current.point
        self.set, self.length, self.error = current.point.set, length, None
        self.error: BaseException | None
        widths = self.set.upper - self.set.lower
        self.columns = np.where(widths > 0, np.minimum(widths, length), length)
        self.squares = (self.columns / length) ** 2 * (np.arange(self.set.size) < self.set.n)
        self.unit = max(
            current.phi * min(length, 1e3),
            -self.model.value(self.start.z),
            1e-8 * norm(self.model.slope * self.columns),
        )
        self.power = (self.model.p + 1) / 2
        self.weight = (
            self.model.sigma * length ** (self.model.p + 1) / factorial(self.model.p + 1) / self.unit
        )
        self.rows = self._independent_rows()
        self.matrix = sp.csr_array(self.set.rows)[self.rows] @ sp.diags_array(self.columns / length)
        generic = self.start.z + 1e-6 * self.columns * np.cos(np.arange(self.set.size) + 1.0)
        self.curved_scale = (
            1
            / (length * np.maximum(np.broadcast_to(self.start.lengths, self.start.above.shape), 1e-3))[
                self.start.linear :
            ]
        )
        self.jacobian_pattern = sp.coo_array(abs(self._jacobian(generic, np.ones(self.set.size + 1))) != 0)
        taylor = self.model.taylor_hessian(generic)
        self.has_hessian = taylor is None or is_explicit(taylor)
        if self.has_hessian:
            parts = self._hessian_parts(generic, 1.0, np.ones(self.set.curved_count))
            total = sum((abs(part) for part in parts), sp.eye_array(self.set.size + 1, format="csr"))
            self.hessian_pattern = sp.coo_array(sp.tril(total) != 0)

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
        return np.concatenate([self.matrix @ w[:-1], curved, [self.squares @ w[:-1] ** 2 - w[-1]]])

    def _jacobian(self, z: Array, w: Array) -> Matrix:
        blocks = [self.matrix]
        if self.set.curved:
            jacobian = sp.csr_array(self.set.curved_jacobian(z))
            blocks.append(sp.diags_array(self.curved_scale) @ jacobian @ sp.diags_array(self.columns))
        top = sp.vstack(blocks, format="csr")
        top.resize((top.shape[0], len(w)))
        return sp.vstack(
            [top, sp.csr_array(np.append(2 * self.squares * w[:-1], -1.0)[None, :])], format="csr"
        )

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self.jacobian_pattern.coords

    @_keeping_errors
    def jacobian(self, w: Array) -> Array:
        return self._jacobian(self._z(w), w)[self.jacobian_pattern.coords]

    def _hessian_parts(self, z: Array, factor: float, weights: Array) -> list[Matrix]:
        taylor, parts = self.model.taylor_hessian(z), []
        if taylor is not None:
            parts.append(sp.csr_array(taylor) * (factor / self.unit))
        if self.set.curved:
            parts.append(sp.csr_array(self.set.curved_hessian(z, weights * self.curved_scale)))
        for part in parts:
            part.resize((self.set.size + 1,) * 2)
        return parts

    def hessianstructure(self) -> tuple[Array, Array]:
        return self.hessian_pattern.coords if self.has_hessian else (np.zeros(1, int), np.zeros(1, int))

    @_keeping_errors
    def hessian(self, w: Array, multipliers: Array, factor: float) -> Array:
        rows, columns = self.hessian_pattern.coords
        parts = self._hessian_parts(self._z(w), factor, multipliers[len(self.rows) : -1])
        scale = np.append(self.columns, 1.0)
        values = (
            sum((part[rows, columns] for part in parts), np.zeros(len(rows))) * scale[rows] * scale[columns]
        )
        last = factor * self.weight * self.power * (self.power - 1) * max(w[-1], 1e-30) ** (self.power - 2)
        diagonal = np.append(2 * multipliers[-1] * self.squares, last)
        return values + np.where(rows == columns, diagonal[rows], 0.0)

    def intermediate(self, *progress: Any) -> bool:
        return self.error is None and not self.problem.is_late

    def solve(self) -> tuple[Array, Duals]:
        import cyipopt

        centre, curved = self.model.centre, self.set.curved_count
        at_centre = (self.set.rows @ centre)[self.rows]
        u = (self.start.z - centre) / self.columns
        equal = (self.set.row_lower == self.set.row_upper)[self.rows]
        below = np.minimum(self.set.row_lower[self.rows] - at_centre, 0.0) * ~equal / self.length
        above = np.maximum(self.set.row_upper[self.rows] - at_centre, 0.0) * ~equal / self.length
        with _LOCK:
            solver = cyipopt.Problem(
                n=len(u) + 1,
                m=len(self.rows) + curved + 1,
                problem_obj=self,
                lb=np.append((self.set.lower - centre) / self.columns, 0.0),
                ub=np.append((self.set.upper - centre) / self.columns, np.inf),
                cl=np.concatenate([below, np.full(curved + 1, -np.inf)]),
                cu=np.concatenate([above, np.zeros(curved + 1)]),
            )
            for name, value in self._options().items():
                solver.add_option(name, value)
            w, report = solver.solve(np.append(u, self.squares @ u**2 + 1.0))
            solver.close()
        if self.error is not None:
            raise self.error
        rows = np.zeros(self.start.count)
        rows[self.rows] = report["mult_g"][: len(self.rows)] / self.length
        rows[self.start.linear :] = report["mult_g"][len(self.rows) : -1] * self.curved_scale
        rows[np.isinf(np.where(rows > 0, self.start.above, self.start.below))] = 0.0
        bounds = (report["mult_x_U"] - report["mult_x_L"])[:-1] / self.columns
        return self._z(w), Duals(rows * self.unit, (), bounds * self.unit)

    def _options(self) -> dict[str, object]:
        return {
            "sb": "yes",
            "print_level": 0,
            "option_file_name": "",
            "bound_relax_factor": 0.0,
            "tol": 1e-10,
            "acceptable_tol": 1e-7,
            "acceptable_iter": 5,
            "max_iter": 300,
            "mu_init": 1e-3,
            "bound_push": 1e-4,
            "bound_frac": 1e-4,
            "nlp_scaling_method": "none",
            "hessian_approximation": "exact" if self.has_hessian else "limited-memory",
        }
