"""Conic programmes, by Clarabel through cvxpy's interface. It is handed data, and compiles nothing."""

from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np
from cvxpy import settings
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from iarqp_con.arrays import Array, Matrix
from iarqp_con.cones import Cones
from iarqp_con.subproblems.backends.clock import seconds_left

ACCURACY = 1e-11  # asked of the gap and the residuals, relative to the data: proofs need more than usual
SETTINGS = {"tol_gap_abs": ACCURACY, "tol_gap_rel": ACCURACY, "tol_feas": ACCURACY, "max_threads": 1}
CAREFUL = {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7}  # after a breakdown


def solve_cone_programme(
    hessian: Matrix | None,
    slope: Array,
    matrix: Matrix,
    side: Array,
    layout: tuple[int, int, Sequence[Cones]],
    deadline: float,
) -> tuple[Array, Array, bool] | None:
    """Minimises slope·x + ½ xᵀ hessian x with side − matrix @ x in a product of cones.

    ``layout`` gives the numbers of zeros and of nonnegative entries, then the cones in their kinds' order.
    Returns x, the duals, and whether those are instead a ray that claims to show that there is no x.
    """
    data = {settings.A: matrix.tocsc(), settings.B: side, settings.C: slope}
    data |= {CLARABEL.DIMS: _dimensions(*layout)} | ({} if hessian is None else {settings.P: hessian})
    fallback = None
    for extra in ({}, CAREFUL):
        limit = {"time_limit": seconds_left(deadline, 0.0), "chordal_decomposition_enable": False}
        try:
            solution = CLARABEL().solve_via_data(data, False, False, SETTINGS | extra | limit)
        except (KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException:  # a panic in Clarabel's Rust code is not an Exception
            continue
        x, duals, status = np.array(solution.x), np.array(solution.z), str(solution.status)
        if "DualInfeasible" in status or not (np.isfinite(x).all() and np.isfinite(duals).all()):
            continue
        if "Solved" in status or "PrimalInfeasible" in status:
            return x, duals, "PrimalInfeasible" in status
        fallback = fallback or (x, duals, False)
    return fallback


def _dimensions(zero: int, nonnegative: int, cones: Sequence[Cones]) -> SimpleNamespace:
    """The fields of cvxpy's ``ConeDims``."""
    dimensions = SimpleNamespace(zero=zero, nonneg=nonnegative, soc=[], psd=[], exp=0, p3d=[], pnd=[])
    for field, added in (cone.shape.layout(cone.count) for cone in cones):
        setattr(dimensions, field, getattr(dimensions, field) + added)
    return dimensions
