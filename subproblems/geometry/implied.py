"""A set with its implied equalities stated, and the way back for its multipliers.

An implied equality's multiplier may have either sign. Some multipliers of the right signs cancel out, and
enough of those mend every sign. The result is judged on the set as it was, so nothing here is trusted.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array
from iarqp_con.subproblems.backends.linear import solve_lp
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals


@dataclass(frozen=True)
class Flattened:
    feasibility: Feasibility
    sides: Array
    """For each bound and then each linear row: 1 or −1 if its upper or lower side is an implied equality."""
    cancelling: Array
    """Multipliers whose normals add up to zero, of size 1 or more on those sides."""

    def restore(self, duals: Duals, left: Array) -> Duals:
        """``left`` is what the multipliers leave of the gradient, and the bounds have to take."""
        implied, sides = self.sides.nonzero()[0], self.sides[len(left) :]
        share = np.max(-np.append(-left, duals.rows)[implied] / self.cancelling[implied], initial=0.0)
        rows = duals.rows[: len(sides)] + share * self.cancelling[len(left) :]
        return Duals(np.append(np.where(rows * sides < 0, 0.0, rows), duals.rows[len(sides) :]), duals.cones)

    def within(self, centre: Array, radius: float) -> "Flattened":
        return replace(self, feasibility=self.feasibility.within(centre, radius))


def flattened(feasibility: Feasibility, point: Point) -> Flattened | None:
    """With the implied equalities that are known. None if no multipliers bear them out."""
    convex_set, size, hull = feasibility.set, point.set.size, feasibility.hull()
    lower = np.append(convex_set.lower, convex_set.row_lower)
    upper = np.append(convex_set.upper, convex_set.row_upper)
    is_tight = np.append(hull.bounds, hull.rows[: point.linear])
    is_upper = np.append(
        upper[:size] - point.z < point.z - lower[:size], (point.above < -point.below)[: point.linear]
    )
    sides, used = np.where(is_upper, 1.0, -1.0) * (is_tight & (lower < upper)), is_tight.nonzero()[0]
    normals = sp.vstack([sp.eye_array(size), sp.csr_array(convex_set.rows)], format="csr")[used]
    limits = np.where(sides > 0, 1.0, -np.inf)[used], np.where(sides < 0, -1.0, np.inf)[used]
    found = solve_lp(sides[used], limits, 0 * normals.T[[0]], np.zeros(1), normals.T, feasibility.deadline)
    if found is None:
        return None
    lower, upper = np.where(sides > 0, upper, lower), np.where(sides < 0, lower, upper)
    part = feasibility.narrowed(lower[:size], upper[:size], row_lower=lower[size:], row_upper=upper[size:])
    return Flattened(part, sides, np.bincount(used, found, len(sides)))
