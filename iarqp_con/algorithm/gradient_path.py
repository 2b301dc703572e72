"""Continuation from a convex problem, where the Hessian is learnt and so cannot tell the corners apart.

The minimiser of f + λ‖x − x₀‖²/2 is followed as λ falls to zero, as ``continuation.py`` does for a model.
Each stage is one projected gradient step with momentum, and takes no value. The stages take the place of the
iterations that would have found a face, and their end is a step like any other.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from iarqp_con.algorithm.iterate import SEARCH, Iterate, Trial
from iarqp_con.algorithm.run import Run, Strategy
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.arrays import Array, norm
from iarqp_con.derivatives import Curvature
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.steps.continuation import new_sides

STAGES = 20  # about the values and gradients that they save. More find lower minima, for more calls
MANY, SHARE = 8, 0.2  # the new sides, and their share of the variables, that show a choice among corners
PAIRS = 5  # the latest steps, from which curvature is estimated. No path begins after more than these
NEW = 1e-2  # a direction among them counts if it has this share of the longest
CONCAVE = 0.1  # the least negative curvature that begins a path, relative to the greatest curvature
STRIDE, MOMENTUM = 2.5, 0.9  # over the greatest curvature: Polyak's method is stable below 2(1 + momentum)
PULL = 1.5  # the first λ, relative to the negative curvature seen, which falls short of the true one
FARTHEST = 10.0  # relative to the run's way so far: a path that goes farther has met no sides
FADING = 0.8  # of the greatest curvature at each stage, since it falls as variables reach their sides


@dataclass
class GradientPath(Strategy):
    first_points: Array | None = None
    first_gradients: Array | None = None
    """Of the run's first iterates, in rows. Empty once the time for a path is past."""

    @staticmethod
    def applies(run: Run) -> bool:
        oracle, convex_set = run.oracle, run.feasibility.set
        is_exact = oracle.order == 1 and not run.is_random and oracle.sample is None
        has_corners = convex_set.n >= MANY and not convex_set.is_whole_space and convex_set.cost is None
        return is_exact and has_corners and run.constants.is_adaptive

    def tell(self, trial: Trial) -> None:
        points, gradients, old, new = (
            self.first_points,
            self.first_gradients,
            trial.iterate,
            trial.derivatives,
        )
        if not trial.accepted or new is None or new.kind is not Curvature.QUASI_NEWTON:
            return
        if points is None or gradients is None:
            points, gradients = old.point.z[None], old.derivatives.gradient[None]
        if 0 < len(points) <= PAIRS:
            self.first_points = np.vstack([points, trial.step.point.z])
            self.first_gradients = np.vstack([gradients, new.gradient])
        else:
            self.first_points = self.first_gradients = np.empty(0)

    def rival(self, iterate: Iterate, step: Proposal) -> Proposal | None:
        """The path's end, once in a run: if f has curved down, and the step's end is on many new sides."""
        points, gradients, run, n = self.first_points, self.first_gradients, iterate.run, iterate.model.n
        if points is None or gradients is None or len(points) < 3:
            return None
        if new_sides(run.feasibility.point(points[0]), step.point) < max(MANY, SHARE * n):
            return None
        units = iterate.scaling.units[:n]
        xs, slopes = [*points[:, :n] / units], [*gradients * units]
        least, greatest, asymmetry = _curvatures(xs, slopes)
        if not -least > max(CONCAVE * greatest, asymmetry):
            return None
        self.first_points = self.first_gradients = np.empty(0)
        end = _follow(iterate, xs, slopes)
        value = inf if end is iterate.point else run.oracle.value(end.z)
        gain = iterate.value - value
        return (
            iterate.step_to(end, gain, step.sigma, SEARCH, value) if iterate.allowance < gain < inf else None
        )


def _follow(iterate: Iterate, xs: list[Array], slopes: list[Array]) -> Point:
    """From the iterate, which is the last of the points. They and their slopes are in the steps' units."""
    run, scaling, n, end = iterate.run, iterate.scaling, iterate.model.n, iterate.point
    down, steepest, move, reach = 0.0, 0.0, np.zeros(n), FARTHEST * norm(xs[-1] - xs[0])
    for stage in range(STAGES, 0, -1):
        least, greatest, _ = _curvatures(xs[-1 - PAIRS :], slopes[-1 - PAIRS :])
        down, steepest = max(down, -least), max(FADING * steepest, greatest, -least)
        shift = PULL * down * (stage / STAGES) ** 2
        move = MOMENTUM * move - STRIDE * (slopes[-1] + shift * (xs[-1] - xs[0])) / (steepest + shift)
        scaled = scaling.feasibility.nearest(xs[-1] + move)
        if scaled is None or run.feasibility.is_late or norm(scaled.z[:n] - xs[0]) > reach:
            break
        if not (move := scaled.z[:n] - xs[-1]).any():
            continue
        point = run.feasibility.admit(scaled.z * scaling.units)
        if point is None or (there := run.oracle.derivatives(point.z, 1)) is None:
            break
        end = point
        xs.append(scaled.z[:n])
        slopes.append(there.gradient * scaling.units[:n])
    return end


def _curvatures(xs: list[Array], slopes: list[Array]) -> tuple[float, float, float]:
    """The extreme Ritz values on the span of the steps, and how far f is from a quadratic there."""
    left, sizes, basis = np.linalg.svd(np.diff(xs, axis=0), full_matrices=False)
    is_new = sizes > NEW * sizes[0]
    matrix = (left[:, is_new] / sizes[is_new]).T @ np.diff(slopes, axis=0) @ basis[is_new].T
    if not (matrix.size and np.isfinite(matrix).all()):
        return 0.0, 0.0, 0.0
    values = np.linalg.eigvalsh(matrix + matrix.T) / 2
    return values[0], values[-1], float(np.linalg.norm(matrix - matrix.T))
