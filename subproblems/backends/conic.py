"""Convex subproblems, through cvxpy's interface to Clarabel.

The set is already in conic form, so each solve hands over data and compiles nothing.
"""

from dataclasses import dataclass
from time import monotonic
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from iarqp_con.arrays import Array, Matrix, row_norms, scale_rows
from iarqp_con.cones import ConeKind, Cones, matrix_side
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import ConicView, Duals

ORDER = (ConeKind.SECOND_ORDER, ConeKind.SEMIDEFINITE, ConeKind.EXPONENTIAL, ConeKind.POWER)


@dataclass(frozen=True)
class ConicAnswer:
    """Nothing here is trusted: callers check the point, and compute bounds from the duals."""

    d: Array
    duals: Duals
    is_infeasible: bool
    """If so, the duals are a ray that shows why."""


def solve_conic(
    convex_set: ConvexSet,
    z: Array,
    slope: Array,
    hessian: Matrix | None = None,
    length: float = 1.0,
    deadline: float = np.inf,
) -> ConicAnswer | None:
    """Minimises slope·d + ½ dᵀ hessian d with z + d in the set, for a d of about ``length``.

    A curved row that is not a quadratic is replaced by its tangent at z.
    """
    view = ConicView(convex_set)
    point, size = Point(view.set, z), convex_set.size
    columns = point.extents(length)
    stretch = sp.diags_array(columns)

    linear = sp.vstack([sp.eye_array(size), sp.csr_array(point.matrix)], format="csr") @ stretch
    lengths = row_norms(linear)
    weights = 1 / np.where(lengths > 0, lengths, 1.0)
    linear = scale_rows(linear, weights)
    below = np.concatenate([convex_set.lower - z, point.below]) * weights
    above = np.concatenate([convex_set.upper - z, point.above]) * weights
    equal = np.flatnonzero(below == above)
    tops = np.flatnonzero((above < 1e12) & (below != above))
    bottoms = np.flatnonzero((below > -1e12) & (below != above))

    cones = view.set.cones
    order = sorted(range(len(cones)), key=lambda i: (ORDER.index(cones[i].kind), cones[i].size))
    blocks = [linear[equal], linear[tops], -linear[bottoms]]
    blocks += [-sp.csr_array(cones[i].matrix) @ stretch for i in order]
    sides = [above[equal], above[tops], -below[bottoms], *(cones[i].slack(z) for i in order)]
    unit = float(np.abs(slope * columns).max(initial=0.0))
    factors = [np.ones(len(side)) for side in sides]
    if cones:  # the solver's tolerances are relative to the largest entry, so no constraint may stand out
        factors[1:3] = (1 / np.maximum(side, 1.0) for side in sides[1:3])
        factors[3:] = (_factors(cones[i], blocks[3 + k], sides[3 + k]) for k, i in enumerate(order))
    balance = np.concatenate(factors)
    data = {
        settings.A: scale_rows(sp.vstack(blocks, format="csr"), balance).tocsc(),
        settings.B: np.concatenate(sides) * balance,
        CLARABEL.DIMS: _dimensions(len(equal), len(tops) + len(bottoms), [cones[i] for i in order]),
    }
    if hessian is not None:
        quadratic = stretch @ sp.csr_array(hessian) @ stretch
        unit = max(unit, 1e-6 * float(quadratic.diagonal().max()))
        data[settings.P] = quadratic / (unit or 1.0)
    unit = unit or 1.0
    data[settings.C] = slope * columns / unit

    solution = _run(data, deadline)
    if solution is None:
        return None
    pieces = np.split(solution.z * (unit * balance), np.cumsum([len(side) for side in sides])[:-1])
    signed = np.zeros(len(weights))
    signed[equal] = pieces[0]
    signed[tops] += pieces[1]
    signed[bottoms] -= pieces[2]
    signed *= weights
    duals = Duals(signed[size:], tuple(pieces[3 + order.index(i)] for i in range(len(cones))), signed[:size])
    infeasible = "PrimalInfeasible" in str(solution.status)
    return ConicAnswer(np.array(solution.x) * columns, view.restore(duals), infeasible)


def _factors(cone: Cones, matrix: Matrix, slack: Array) -> Array:
    """One factor for each piece, which brings its largest row, or else its depth, to one."""
    sizes = np.maximum(row_norms(matrix).reshape(-1, cone.size).max(axis=1), cone.depth(slack))
    return np.repeat(1 / np.where(sizes > 0, sizes, 1.0), cone.size)


def _run(data: dict[str, object], deadline: float) -> SimpleNamespace | None:
    """Asks for more digits than usual, and tries once more with care if the iteration breaks down."""
    options: dict[str, object] = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    options |= {"max_threads": 1, "chordal_decomposition_enable": False}
    fallback = None
    for extra in ({}, {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7}):
        limit = {"time_limit": max(deadline - monotonic(), 0.0)}
        try:
            solution = CLARABEL().solve_via_data(data, False, False, options | extra | limit)
        except (KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException:  # a panic in Clarabel's Rust code is not an Exception
            continue
        status = str(solution.status)
        if "DualInfeasible" in status or not np.isfinite([*solution.x, *solution.z]).all():
            continue
        if "Solved" in status or "PrimalInfeasible" in status:
            return solution
        fallback = fallback or solution
    return fallback


def _dimensions(zero: int, nonnegative: int, cones: list[Cones]) -> SimpleNamespace:
    """The fields of cvxpy's ``ConeDims``."""
    dimensions = SimpleNamespace(zero=zero, nonneg=nonnegative, soc=[], psd=[], exp=0, p3d=[], pnd=[])
    for cone in cones:
        if cone.kind is ConeKind.SECOND_ORDER:
            dimensions.soc += [int(cone.size)] * cone.count
        elif cone.kind is ConeKind.SEMIDEFINITE:
            dimensions.psd += [matrix_side(cone.size)] * cone.count
        elif cone.exponents is None:
            dimensions.exp += cone.count
        elif cone.size == 3:
            dimensions.p3d += cone.exponents[:, 0].tolist()
        else:
            dimensions.pnd += cone.exponents.tolist()
    return dimensions
