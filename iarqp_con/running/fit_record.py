"""Reads a least-squares run's residuals, Jacobian and active face off its last point."""

from functools import partial

from iarqp_con.algorithm.run import Run
from iarqp_con.arrays import Array, Matrix, any_of
from iarqp_con.derivatives import Derivatives
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.least_squares.error_bars import Face
from iarqp_con.objectives.least_squares.fit import Fit
from iarqp_con.objectives.least_squares.matrices import column_norms
from iarqp_con.subproblems.geometry.kkt import ActiveSet
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals


def read_fit(
    translation: Translation, run: Run, z: Array, derivatives: Derivatives | None, duals: Duals | None
) -> Fit | None:
    """None for any other kind of objective."""
    fit: Fit | None = run.oracle.fit(z)
    if fit is None:
        return None
    fit.embedding = translation.embedding
    if fit.jacobian is not None and derivatives is not None:
        point = run.feasibility.point(z)
        fit.face = partial(_active_face, point, derivatives.gradient, duals or point.no_duals(), fit.jacobian)
    return fit


def _active_face(point: Point, gradient: Array, duals: Duals, jacobian: Matrix) -> Face:
    """A bound does not hold a variable that changes no residual: that one merely started there."""
    active, n = ActiveSet.at(point, gradient, duals), point.set.n
    free = active.free.copy()
    if any_of(~free):
        is_idle = (column_norms(jacobian) == 0) & (column_norms(active.normals)[:n] == 0)
        free[:n] |= is_idle & (point.set.lower < point.set.upper)[:n]
    return Face(free, active.normals)
