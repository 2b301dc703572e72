"""Reads a least-squares run's residuals, Jacobian and active face off its last point."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from iarqp_con.algorithm.run import Run
from iarqp_con.arrays import Array, stack
from iarqp_con.derivatives import Derivatives
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.least_squares.error_bars import Face
from iarqp_con.objectives.least_squares.fit import Fit
from iarqp_con.objectives.least_squares.matrices import column_norms
from iarqp_con.running.inverse_hessian import Curvature
from iarqp_con.subproblems.geometry.working_set import Duals


def read_fit(
    translation: Translation, run: Run, z: Array, derivatives: Derivatives | None, duals: Duals | None
) -> Fit | None:
    """None for any other kind of objective."""
    fit: Fit | None = run.oracle.fit(z)
    if fit is not None and fit.jacobian is not None and derivatives is not None:
        point = run.feasibility.point(z)
        curvature = Curvature(point, derivatives, duals or point.no_duals())
        fit.face = partial(_active_face, curvature, fit.jacobian)
    if fit is not None:
        fit.embedding = translation.embedding
    return fit


def _active_face(curvature: Curvature, jacobian: Array) -> Face:
    """A bound does not hold a variable that changes no residual: that one merely started there."""
    point = curvature.point
    bounds, rows = point.sides()
    free, n = bounds == 0, point.set.n
    normals = sp.csr_array(point.matrix)[np.flatnonzero(rows)]
    if point.set.cones:
        normals = stack([normals, sp.csr_array(curvature.cone_faces()[0])])
    is_idle = (column_norms(jacobian) == 0) & (column_norms(normals)[:n] == 0)
    free[:n] |= is_idle & (point.set.lower < point.set.upper)[:n]
    return Face(free, normals)
