"""The variables in which the residuals are linear, solved for at once, however far away their answer is.

An amplitude that starts at 1 under data of 1e15, or a polynomial's coefficient far from zero, must move by
many times its size. A step of that length would throw the other variables, and a difference of that
variable's own size is lost in rounding. A linear variable's secant is exact at any width.
"""

import numpy as np

from iarqp_con.arrays import EPS, Array, any_of, norm
from iarqp_con.convex_set import Geometry
from iarqp_con.objectives.estimation.probes import far_away
from iarqp_con.objectives.least_squares.jacobians import Linearisation
from iarqp_con.objectives.least_squares.residuals import Residuals

FAINT = 1e-3  # a variable whose whole size changes the residuals by less than this share may be far off
STRAIGHT = 1e-3  # the relative gap between two secants of a linear variable; their rounding is a tenth of it
WIDER, PROBES = 1e4, 9  # the growth of a probe that the residuals do not feel, and the most for one variable


def may_be_far(here: Linearisation) -> bool:
    if here.root is None:
        return False
    sizes = abs(here.z[: len(here.norms)])
    return any_of((here.norms * sizes < FAINT * norm(here.residuals)) & (sizes > 0))


def solve_linear(source: Residuals, geometry: Geometry, here: Linearisation) -> tuple[Array, float] | None:
    """The point at which the linear variables fit best; or if they act as a product, the best one alone."""
    found = {i: column for i in range(source.n) if (column := _column(source, geometry, here, i)) is not None}
    if not found:
        return None
    variables, columns = np.array([*found]), np.array([*found.values()]).T
    sizes = np.linalg.norm(columns, axis=0)
    joint, single = np.zeros((2, len(here.z)))
    joint[variables] = np.linalg.lstsq(columns / sizes, -here.residuals, rcond=64 * EPS)[0] / sizes
    best = abs(slopes := here.residuals @ columns / sizes).argmax()
    single[variables[best]] = -slopes[best] / sizes[best]
    for move in (joint, single)[: len(found)]:
        if (z := geometry.settle(here.z + move)) is not None and (cost := source.value(z)) < here.cost:
            return z, cost
    return None


def _column(source: Residuals, geometry: Geometry, here: Linearisation, variable: int) -> Array | None:
    """The Jacobian's column, from a move that outweighs the residuals' terms, if two secants agree on it."""
    noise, size = source.precision * norm(here.terms), norm(here.terms)
    width, slope = abs(here.z[variable]) or 1.0, None
    if here.misses[variable] < 0.1 * STRAIGHT * here.norms[variable]:
        width, slope = size / here.norms[variable], here.jacobian[:, variable]
    for _ in range(PROBES):
        sides = (here.z + side * width * (np.arange(len(here.z)) == variable) for side in (1, -1))
        if (z := next(filter(geometry.contains, sides), None)) is None:
            break
        if (rows := far_away(source.rows, z[None])) is None or np.isnan(rows[0, 0]):
            break
        secant = (change := rows[0] - here.residuals) / (z - here.z)[variable]
        if slope is not None:
            return secant if norm(secant - slope) < STRAIGHT * norm(slope) else None
        if 0.1 * STRAIGHT * norm(change) > noise:
            width, slope = width * max(2.0, size / norm(change)), secant
        else:
            width *= WIDER
    return None
