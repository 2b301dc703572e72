"""Sets in cvxpy, one for each cone, attribute and common spelling, and an independent solver."""

from functools import cache

import cvxpy as cp
import numpy as np

from iarqp_con.cones import ConeKind, matrix_side, unpack
from iarqp_con.convex_set import Multipliers

ACCURATE = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_rng = np.random.default_rng(0)
A, B, C = _rng.normal(size=(4, 3)), _rng.normal(size=4) / 4, _rng.normal(size=3) / 4
P = A.T @ A + np.eye(3)


def vector(constraints, **attributes):
    def build():
        x = cp.Variable(3, name="x", **attributes)
        return x, constraints(x)

    return build


def matrix(constraints, shape=(3, 3), **attributes):
    def build():
        x = cp.Variable(shape, name="X", **attributes)
        return x, constraints(x)

    return build


BOXES = {
    "bounds": vector(lambda x: [x >= -0.5, x <= 0.25]),
    "scaled bounds": vector(lambda x: [3 * x + 1 >= 0, -0.7 * x[0] >= -0.1, x[1] == 0.2]),
    "infinite bounds": vector(lambda x: [x >= np.array([0, -np.inf, 0]), x <= np.array([np.inf, 0.1, 1])]),
    "abs": vector(lambda x: [cp.abs(x - C) <= 0.5]),
    "abs with an infinite side": vector(lambda x: [cp.abs(x) <= np.array([0.1, np.inf, 0.2])]),
    "abs twice": vector(lambda x: [cp.abs(x) <= 2, cp.abs(x) <= 0.5]),
    "norm_inf": vector(lambda x: [cp.norm_inf(x) <= 0.5]),
    "max abs": vector(lambda x: [cp.max(cp.abs(x)) <= 0.5]),
    "max and min": vector(lambda x: [cp.max(x) <= 0.5, cp.min(x) >= -0.25]),
    "square": vector(lambda x: [cp.square(x - C) <= 0.25]),
    "radius zero": vector(lambda x: [cp.norm(x - C) <= 0]),
    "nonneg": vector(lambda x: [x <= 0.5], nonneg=True),
    "nonpos": vector(lambda x: [], nonpos=True),
    "bounds attribute": vector(lambda x: [], bounds=[np.array([-0.1, -np.inf, 0]), 0.3]),
    "scalar": matrix(lambda x: [cp.abs(x) <= 0.01], shape=()),
    "rectangle": matrix(lambda x: [x <= 0.1 * np.arange(6).reshape(2, 3), x[0, 1] >= 0], shape=(2, 3)),
    "three axes": matrix(lambda x: [x <= 0.1 * np.arange(12).reshape(2, 3, 2)], shape=(2, 3, 2)),
    "diagonal semidefinite": matrix(lambda x: [x >> 0], diag=True),
}
POLYHEDRA = {
    "simplex": vector(lambda x: [cp.sum(x) == 1, x >= 0]),
    "rows": vector(lambda x: [A @ x <= B + 0.5]),
    "abs of rows": vector(lambda x: [cp.abs(A @ x - B) <= 0.6]),
    "cumsum": vector(lambda x: [cp.cumsum(x) <= 0.1, cp.cumsum(x) >= -0.3]),
    "symmetric": matrix(lambda x: [cp.trace(x) == 1, x[0, 1] >= 2, x[2, 1] <= -3], symmetric=True),
    "diag": matrix(lambda x: [cp.trace(x) == 1], diag=True, nonneg=True),
    "sparsity": matrix(lambda x: [cp.sum(x) == 1], sparsity=([2, 0, 1], [0, 1, 1]), bounds=[-0.1, 0.8]),
    "complex rows": vector(lambda x: [(C + 1j) @ x == 1 + 2j, cp.imag(x[0]) >= 3], complex=True),
    "imaginary": vector(lambda x: [cp.sum(cp.imag(x)) == 1], imag=True),
}
QUADRATICS = {
    "ball": vector(lambda x: [cp.norm(x - C) <= 0.5]),
    "scaled ball": vector(lambda x: [3 * cp.norm(2 * x) + 1 <= 2]),
    "ball twice": vector(lambda x: [cp.norm(x) <= 2, cp.norm(x) <= 0.5]),
    "squared norm": vector(lambda x: [cp.norm(x - C) ** 2 <= 0.25]),
    "sum_squares": vector(lambda x: [cp.sum_squares(A @ x - B) <= 1]),
    "sum of square": vector(lambda x: [cp.sum(cp.square(x)) <= 0.25]),
    "squares one by one": vector(lambda x: [x[0] ** 2 + 2 * x[1] ** 2 + (x[2] - 0.1) ** 2 <= 0.25]),
    "quad_form": vector(lambda x: [cp.quad_form(x, P) + C @ x <= 1]),
    "concave quad_form": vector(lambda x: [cp.quad_form(x, -P) >= -1]),
    "paraboloid": vector(lambda x: [cp.sum_squares(x[:2]) <= x[2] - 1]),
    "parabolas": vector(lambda x: [cp.square(x[:2]) <= x[2] - 1]),
    "square and abs": vector(lambda x: [cp.sum_squares(x[:2]) + cp.abs(x[2]) <= 0.5]),
    "two balls and a plane": vector(
        lambda x: [cp.norm(x - C) <= 0.6, cp.sum_squares(x) <= 0.3, cp.sum(x) == 0.1]
    ),
    "SOC with a constant": vector(lambda x: [cp.SOC(cp.Constant(0.5), x - C)]),
    "Frobenius": matrix(lambda x: [cp.norm(x, "fro") <= 0.5], symmetric=True),
    "balls by column": matrix(lambda x: [cp.norm(x, axis=0) <= np.array([0.1, 0.2, 0.3])]),
    "complex ball": vector(lambda x: [cp.norm(x - 1j) <= 0.5], complex=True),
    "complex discs": vector(lambda x: [cp.abs(x) <= 0.25], complex=True),
    "Hermitian Frobenius": matrix(lambda x: [cp.norm(x, "fro") <= 0.5], hermitian=True),
}
CONES = {
    "second-order": vector(lambda x: [cp.norm(A @ x + B) <= C @ x + 1]),
    "SOC": vector(lambda x: [cp.SOC(x[0] - 1, x[1:])]),
    "SOC by row": matrix(lambda x: [cp.SOC(x[:, 0] - 1, x[:, 1:], axis=1)]),
    "spectraplex": matrix(lambda x: [x >> 0, cp.trace(x) == 1], symmetric=True),
    "PSD": matrix(lambda x: [cp.trace(x) == 1], PSD=True),
    "NSD": matrix(lambda x: [cp.diag(x) == -1], NSD=True),
    "lambda_max": matrix(lambda x: [cp.lambda_max(x) <= 0.1], symmetric=True),
    "spectral norm": matrix(lambda x: [cp.sigma_max(x) <= 0.5], shape=(2, 3)),
    "Hermitian": matrix(lambda x: [x >> 0, cp.real(cp.trace(x)) == 1], hermitian=True),
    "complex PSD": matrix(lambda x: [cp.real(cp.trace(x)) == 1], shape=(2, 2), complex=True, PSD=True),
    "ExpCone": vector(lambda x: [cp.ExpCone(x[0] + 2, x[1] + 1, x[2])]),
    "exp": vector(lambda x: [cp.exp(x[0] + 2) <= x[1]]),
    "PowCone3D": vector(lambda x: [cp.PowCone3D(x[0], x[1], x[2] + 3, 0.3)]),
    "PowConeND": vector(lambda x: [cp.PowConeND(x, cp.Constant(2.0), np.array([0.2, 0.3, 0.5]))]),
}
LIFTED = {
    "norm1": vector(lambda x: [cp.norm1(x) <= 0.5]),
    "sum_largest": vector(lambda x: [cp.sum_largest(x, 2) <= -2]),
    "3-norm": vector(lambda x: [cp.pnorm(x, 3, approx=False) <= 0.5]),
    "3-norm by second-order cones": vector(lambda x: [cp.pnorm(x, 3) <= 0.5]),
    "fourth powers": vector(lambda x: [cp.sum(x**4) <= 0.1]),
    "sum of norms": vector(lambda x: [cp.norm(x) + cp.norm(x - C) + cp.sum_squares(x) <= 1]),
    "sqrt": vector(lambda x: [cp.sum(cp.sqrt(x)) >= 4]),
    "geo_mean": vector(lambda x: [cp.geo_mean(x) >= 2]),
    "huber": vector(lambda x: [cp.sum(cp.huber(x, 0.2)) <= 0.2]),
    "log_sum_exp": vector(lambda x: [cp.log_sum_exp(x) <= -1]),
    "entr": vector(lambda x: [cp.sum(cp.entr(x)) >= 1, cp.sum(x) == 1]),
    "nuclear norm": matrix(lambda x: [cp.normNuc(x) <= 0.5], shape=(2, 3)),
    "log_det": matrix(lambda x: [cp.log_det(x) >= 1], shape=(2, 2), symmetric=True),
}
SETS = BOXES | POLYHEDRA | QUADRATICS | CONES | LIFTED


def target_for(variable, seed=1):
    """A point to project, as far out as the sets above need for their constraints to be active."""
    rng = np.random.default_rng(seed)
    target = rng.normal(size=variable.shape)
    return target + 1j * rng.normal(size=variable.shape) if variable.is_complex() else target


def dense_value(variable):
    value = variable.value if variable.sparse_idx is None else variable.value_sparse
    return value.toarray() if hasattr(value, "toarray") else value


@cache
def projection_by_cvxpy(build, seed):
    """The target, the nearest point, half the squared distance, and the dual values."""
    variable, constraints = build()
    target = target_for(variable, seed)
    gap = variable - target
    parts = [cp.real(gap), cp.imag(gap)] if variable.is_complex() else [gap]
    problem = cp.Problem(cp.Minimize(sum(cp.sum_squares(part) for part in parts) / 2), constraints)
    problem.solve(**ACCURATE, canon_backend=cp.SCIPY_CANON_BACKEND)
    return target, dense_value(variable), problem.value, [item.dual_value for item in constraints]


def assert_same_duals(found, expected, tolerance=2e-4):
    for one, other in zip(found, expected, strict=True):
        for part, truth in zip(*(v if isinstance(v, list) else [v] for v in (one, other)), strict=True):
            assert np.shape(part) == np.shape(truth)
            np.testing.assert_allclose(part, truth, atol=tolerance, rtol=tolerance)


def solve_set(convex_set, objective):
    """Minimises a cvxpy ``objective(x)`` plus the set's cost, by the definition of a ``ConvexSet``."""
    z = cp.Variable(convex_set.size)
    sides = [
        (np.isfinite(side), sign, expression, side)
        for expression, lower, upper in (
            (z, convex_set.lower, convex_set.upper),
            (convex_set.rows @ z, convex_set.row_lower, convex_set.row_upper),
        )
        for sign, side in ((-1, lower), (1, upper))
    ]
    linear = [
        sign * (e[finite] - side[finite]) <= 0 if finite.any() else None for finite, sign, e, side in sides
    ]
    curved = [
        cp.sum_squares((block.factor @ z + block.offset)[block.group == i]) + (block.linear @ z)[i]
        <= block.bound[i]
        for block in convex_set.curved
        for i in range(block.count)
    ]
    slacks = [cp.Variable(len(block.offset)) for block in convex_set.cones]
    ties = [s == block.matrix @ z + block.offset for s, block in zip(slacks, convex_set.cones, strict=True)]
    cones = [
        _in_cone(block, i, s[i * block.size : (i + 1) * block.size])
        for s, block in zip(slacks, convex_set.cones, strict=True)
        for i in range(block.count)
    ]
    cost = 0 if convex_set.cost is None else convex_set.cost @ z[convex_set.n :]
    constraints = [item for item in linear if item is not None] + curved + ties + cones
    problem = cp.Problem(cp.Minimize(objective(z[: convex_set.n]) + cost), constraints)
    problem.solve(**ACCURATE)
    if z.value is None:
        return problem.value, None, None
    signed = [np.zeros(len(side)) for *_, side in sides]
    for values, item, (finite, sign, *_) in zip(signed, linear, sides, strict=True):
        if item is not None:
            values[finite] = sign * item.dual_value
    multipliers = Multipliers(
        bounds=signed[0] + signed[1],
        rows=signed[2] + signed[3],
        curved=np.array([float(np.sum(item.dual_value)) for item in curved]),
        cones=tuple(tie.dual_value for tie in ties),
    )
    return problem.value, z.value, multipliers


def _in_cone(block, index, slack):
    if block.kind is ConeKind.SECOND_ORDER:
        return cp.SOC(slack[0], slack[1:])
    if block.kind is ConeKind.SEMIDEFINITE:
        side = matrix_side(block.size)
        basis = unpack(np.eye(block.size)).reshape(block.size, -1).T
        return cp.reshape(basis @ slack, (side, side), order="C") >> 0
    if block.kind is ConeKind.EXPONENTIAL:
        return cp.ExpCone(slack[0], slack[1], slack[2])
    if block.size == 3:
        return cp.PowCone3D(slack[0], slack[1], slack[2], block.exponents[index, 0])
    return cp.PowConeND(slack[:-1], slack[-1], block.exponents[index])
