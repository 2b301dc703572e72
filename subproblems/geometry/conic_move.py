"""Convex quadratic subproblems over any set, as scaled conic programmes."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import SMALL_WIDTH, Array, Matrix, row_norms, scale_columns, scale_rows, stack
from iarqp_con.cones import ConeKind, Cones, matrix_side
from iarqp_con.convex_set import ConvexSet
from iarqp_con.memory import require
from iarqp_con.subproblems.backends.conic import conic_bytes, solve_cone_programme
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import ConicView, Duals

OUT_OF_REACH = 1e12  # a side this many expected moves away is left out
LEAST_SLOPE = 1e-6  # the objective's unit is its slope, but at least this share of its curvature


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
    length: Array | float = 1.0,
    deadline: float = np.inf,
    is_direct: bool = False,
) -> ConicAnswer | None:
    """Minimises slope·d + ½ dᵀ hessian d with z + d in the set, for a d of about ``length``.

    There may be one length for each variable. A curved row that is no quadratic gives way to its tangent.
    ``is_direct`` is for the geometry of polyhedra, which must not load cvxpy.
    """
    view = ConicView(convex_set)
    point, size = Point(view.set, z), convex_set.size
    columns = length if isinstance(length, np.ndarray) else point.extents_under(slope, length)
    linear = scale_columns(with_identity(point.matrix), columns)
    lengths = row_norms(linear)
    weights = 1 / np.where(lengths > 0, lengths, 1.0)
    linear = scale_rows(linear, weights)
    below, above = (limit * weights for limit in point.limits())
    equal = np.flatnonzero(below == above)
    tops = np.flatnonzero((above < OUT_OF_REACH) & (below != above))
    bottoms = np.flatnonzero((below > -OUT_OF_REACH) & (below != above))

    balances = point.balances(columns)
    cones = [balance.cones for balance in balances]
    order = sorted(range(len(cones)), key=lambda i: (list(ConeKind).index(cones[i].kind), cones[i].size))
    blocks = [linear[equal], linear[tops], -linear[bottoms]]
    blocks += [scale_columns(cones[i].matrix, -columns) for i in order]
    sides = [above[equal], above[tops], -below[bottoms], *(cones[i].slack(z) for i in order)]
    unit = float(np.abs(slope * columns).max(initial=0.0))
    factors = [np.ones(len(side)) for side in sides]
    if cones:  # the solver's tolerances are relative to the largest entry, so no constraint may stand out
        factors[1:3] = (1 / np.maximum(side, 1.0) for side in sides[1:3])
        factors[3:] = (np.repeat(1 / piece_units(cones[i], columns, z), cones[i].size) for i in order)
    balance = np.concatenate(factors)
    if hessian is not None:
        hessian = scale_rows(scale_columns(sp.csr_array(hessian), columns), columns)
        unit = max(unit, LEAST_SLOPE * float(hessian.diagonal().max()))
        hessian = hessian / (unit or 1.0)
    unit, matrix = unit or 1.0, sp.csc_array(scale_rows(stack(blocks), balance))
    side = np.concatenate(sides) * balance
    layout = len(equal), len(tops) + len(bottoms), [cones[i] for i in order]
    found = solve_cone_programme(hessian, slope * columns / unit, matrix, side, layout, deadline, is_direct)
    if found is None:
        return None
    pieces = np.split(found[1] * (unit * balance), np.cumsum([len(side) for side in sides])[:-1])
    signed = np.zeros(len(weights))
    signed[equal] = pieces[0]
    signed[tops] += pieces[1]
    signed[bottoms] -= pieces[2]
    signed *= weights
    conic = tuple(balances[i].restore(pieces[3 + place]) for i, place in enumerate(np.argsort(order)))
    duals = Duals(signed[size:], conic, signed[:size])
    return ConicAnswer(found[0] * columns, view.restore(duals), found[2])


def with_identity(rows: Matrix, widest: int = SMALL_WIDTH) -> Matrix:
    """The normals of the bounds, and then these. They are dense if the rows are, up to this width."""
    size = rows.shape[1]
    return stack([np.eye(size) if size <= widest else sp.eye_array(size, format="csr"), rows])


def require_conic_memory(convex_set: ConvexSet) -> None:
    """Refuses a set that needs conic solves, if even one with no objective is too large."""
    cones, size = convex_set.cones, convex_set.size
    matrix = sp.csr_array(stack([convex_set.rows, *(cone.matrix for cone in cones)]))
    side = max((matrix_side(c.size) for c in cones if c.kind is ConeKind.SEMIDEFINITE), default=0)
    what = f"A conic solve in {size:,} variables and {matrix.shape[0]:,} rows"
    remedy = "Use fewer constraints, or ones that each link nearby variables."
    if side:
        what += f", with a semidefinite matrix of side {side},"
        remedy = (
            "Split the matrix into blocks, or optimise over a factor of it. With subsolver='auto', a matrix "
            "variable under a trace and a few more linear constraints needs no conic solve."
        )
    require(conic_bytes(None, matrix, cones), what, remedy)


def piece_units(cone: Cones, columns: Array, z: Array) -> Array:
    """For each piece, its largest row in units of ``columns``, or else its depth."""
    sizes = np.maximum(cone.largest_rows(columns), cone.depth_at(z))
    return np.where(sizes > 0, sizes, 1.0)
