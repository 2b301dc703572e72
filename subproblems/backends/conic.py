"""Conic programmes, by Clarabel, mostly through cvxpy's interface. Nothing is compiled."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.memory import fits
from iarqp_con.subproblems.backends.clock import is_too_late, seconds_left
from iarqp_con.subproblems.backends.fill import factor_bytes

ACCURACY = 1e-11  # asked of the gap and the residuals, relative to the data: proofs need more than usual
SETTINGS = {"tol_gap_abs": ACCURACY, "tol_gap_rel": ACCURACY, "tol_feas": ACCURACY, "max_threads": 1}
CAREFUL = {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7}  # after a breakdown
BLOCK_ENTRY = 56  # bytes for each entry of a semidefinite cone's dense block, with its copies; 52 is measured
DATA_ENTRY = 120  # the same for each entry, row and column of the data


def solve_cone_programme(
    hessian: Matrix | None,
    slope: Array,
    matrix: Matrix,
    side: Array,
    layout: tuple[int, int, Sequence[Cones]],
    deadline: float,
    is_direct: bool = False,
) -> tuple[Array, Array, bool] | None:
    """Minimises slope·x + ½ xᵀ hessian x with side − matrix @ x in a product of cones.

    ``layout`` gives the numbers of zeros and of nonnegative entries, then the cones in their kinds' order.
    Returns x, the duals, and whether those are instead a ray that claims to show that there is no x.
    None if the solver fails, or if there is no time or no memory for it.
    """
    entries = matrix.nnz + (0 if hessian is None else hessian.nnz) + _block_entries(layout[2])
    if is_too_late(deadline, entries) or not fits(conic_bytes(hessian, matrix, layout[2])):
        return None
    matrix, dimensions = matrix.tocsc(), _dimensions(*layout)
    solve, fallback = _directly() if is_direct else _through_cvxpy(), None
    for extra in ({}, CAREFUL):
        if extra and not seconds_left(deadline, 0.0):
            break
        limit = {"time_limit": seconds_left(deadline, 0.0), "chordal_decomposition_enable": False}
        try:
            solution = solve(hessian, slope, matrix, side, dimensions, SETTINGS | extra | limit)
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


def _through_cvxpy() -> Callable[..., Any]:
    from cvxpy import settings
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

    def solve(hessian: Matrix, slope: Array, matrix: Matrix, side: Array, cones: Any, options: Any) -> Any:
        data = {settings.A: matrix, settings.B: side, settings.C: slope, CLARABEL.DIMS: cones}
        data |= {} if hessian is None else {settings.P: hessian}
        return CLARABEL().solve_via_data(data, False, False, options)

    return solve


def _directly() -> Callable[..., Any]:
    """For rows and second-order cones alone."""
    import clarabel

    def solve(hessian: Matrix, slope: Array, matrix: Matrix, side: Array, cones: Any, options: Any) -> Any:
        settings = clarabel.DefaultSettings()
        square = sp.csc_array((len(slope),) * 2) if hessian is None else hessian
        for name, value in (options | {"verbose": False}).items():
            setattr(settings, name, value)
        blocks = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonneg)]
        blocks += map(clarabel.SecondOrderConeT, cones.soc)
        return clarabel.DefaultSolver(sp.triu(square).tocsc(), slope, matrix, side, blocks, settings).solve()

    return solve


def conic_bytes(hessian: Matrix | None, matrix: Matrix, cones: Sequence[Cones]) -> float:
    """The memory of a solve. The rows of the cones are the last of ``matrix``."""
    height, width = matrix.shape
    fixed = BLOCK_ENTRY * _block_entries(cones) + DATA_ENTRY * (matrix.nnz + height + width)
    sizes = np.repeat([cone.size for cone in cones], [cone.count for cone in cones]).astype(int)
    if not fits(fixed) or fits(fixed + BLOCK_ENTRY * (height + width + len(sizes)) ** 2):
        return fixed
    starts = np.append(0, np.cumsum(sizes))  # one more node for each piece stands for the links within it
    members = np.ones(starts[-1]), np.arange(height - starts[-1], height), starts
    pieces = sp.csr_array(members, (len(sizes), height))
    square = None if hessian is None else hessian + hessian.T
    system = [[square, matrix.T, None], [matrix, None, pieces.T], [None, pieces, None]]
    return fixed + factor_bytes(sp.block_array(system, format="csr"))


def _block_entries(cones: Sequence[Cones]) -> float:
    return sum(float(cone.size) ** 2 * cone.count for cone in cones if cone.kind is ConeKind.SEMIDEFINITE)


def _dimensions(zero: int, nonnegative: int, cones: Sequence[Cones]) -> SimpleNamespace:
    """The fields of cvxpy's ``ConeDims``."""
    dimensions = SimpleNamespace(zero=zero, nonneg=nonnegative, soc=[], psd=[], exp=0, p3d=[], pnd=[])
    for field, added in (cone.shape.layout(cone.count) for cone in cones):
        setattr(dimensions, field, getattr(dimensions, field) + added)
    return dimensions
