"""Small sets with a closed-form projection, in many spellings. Each gives a variable and constraints."""

import cvxpy as cp
import numpy as np

RAMP = np.linspace(0.5, 2.0, 24)
WAVE = np.cos(np.arange(24.0))
TABLE = np.sin(np.arange(49.0) ** 2).reshape(7, 7)
TURN = np.linalg.qr(np.sin(np.arange(576.0) ** 2).reshape(24, 24))[0]


def _of(shape, constraints, **attributes):
    def build():
        x = cp.Variable(shape, **attributes)
        return x, constraints(x)

    return build


def _vector(constraints):
    return _of(24, constraints)


def _symmetric(constraints):
    return _of((7, 7), constraints, symmetric=True)


def _hermitian(constraints):
    return _of((5, 5), constraints, hermitian=True)


def _groups(x):
    return [cp.norm(x[:3]) + 2 * cp.norm(x[3:10]) + cp.norm(x[10:20]) + cp.norm(x[20:]) <= 2]


def _blocks(x):
    first, second = x[:, :4], x[:, 4:]
    return [first >> 0, second >> 0, first == first.T, second == second.T, cp.trace(first + 2 * second) == 1]


def _mixture(x):
    return [
        cp.norm1(x[:6]) <= 1,
        cp.norm(x[6:11]) <= 1,
        cp.norm(x[12:16]) <= x[11],
        cp.sum(x[16:20]) == 1,
        x[16:20] >= 0,
        cp.norm_inf(x[20:23]) <= 0.3,
        WAVE @ x <= -0.2,
    ]


SETS = {
    "one-ball": _vector(lambda x: [cp.norm1(x) <= 2]),
    "weighted one-ball": _vector(lambda x: [RAMP @ cp.abs(x - WAVE) <= 2]),
    "one-ball by its signs": _vector(lambda x: [cp.sum(cp.pos(x) + cp.neg(x)) <= 2]),
    "one-ball in a box": _vector(lambda x: [cp.norm1(x) <= 2, x >= -0.1 * RAMP, x[:5] >= 0, x <= 0.3]),
    "one-ball with rows": _vector(
        lambda x: [cp.norm1(x) <= 2, cp.sum(x) == 1, WAVE @ x >= 0.5, RAMP @ x <= 9]
    ),
    "cone of the one-norm": _vector(lambda x: [cp.norm1(x[1:]) <= x[0], x[0] <= 3]),
    "elastic net": _vector(lambda x: [cp.norm1(x) + cp.sum_squares(x - 0.1) <= 2]),
    "one-balls of rows": _of((6, 4), lambda x: [cp.norm(x, 1, axis=1) <= RAMP[:6]]),
    "ball": _vector(lambda x: [cp.norm(x - WAVE) <= 1]),
    "ellipsoid with bounds": _vector(lambda x: [cp.sum_squares(cp.multiply(RAMP, x)) <= 1, x >= 0]),
    "ball with rows": _vector(lambda x: [cp.sum_squares(x) <= 1, cp.sum(x) == 1, WAVE @ x <= -0.5]),
    "balls of columns": _of((3, 8), lambda x: [cp.norm(x, axis=0) <= 1]),
    "discs": _of(12, lambda x: [cp.abs(x) <= 1], complex=True),
    "complex one-ball": _of(12, lambda x: [cp.norm1(x) <= 2], complex=True),
    "sum of norms": _vector(_groups),
    "cone": _vector(lambda x: [cp.norm(x[1:]) <= 2 * x[0] + 1, x[0] <= 0.2]),
    "turned cone": _vector(lambda x: [cp.norm(TURN[1:] @ x) <= TURN[0] @ x, TURN[0] @ x <= 1]),
    "cones of rows": _of(
        (8, 3), lambda x: [cp.SOC(0.5 * x[:, 0], x[:, 1:], axis=1), x[:, 0] <= 1, x[:, 1] >= 0]
    ),
    "cones with a row": _of((8, 3), lambda x: [cp.norm(x[:, 1:], axis=1) <= x[:, 0], cp.sum(x[:, 0]) == 2]),
    "mixture": _vector(_mixture),
    "densities": _of((7, 7), lambda x: [cp.trace(x) == 1], PSD=True),
    "trace at most": _symmetric(lambda x: [x >> 0.1 * np.eye(7), cp.sum(cp.diag(x)) <= 2]),
    "negative": _symmetric(lambda x: [cp.lambda_max(x - TABLE - TABLE.T) <= 0, cp.trace(x) >= -9]),
    "fantope": _symmetric(lambda x: [x >> 0, 2 * x << 2 * np.eye(7), cp.trace(x) == 2.5]),
    "correlations": _symmetric(lambda x: [x >> 0, cp.diag(x) == 1]),
    "densities with rows": _symmetric(
        lambda x: [x >> 0, cp.trace(x) == 1, cp.trace(TABLE @ x) >= 0.3, x[0, 1] == 0]
    ),
    "symmetric by rows": _of((5, 5), lambda x: [x >> 0, x == x.T, cp.trace(x) == 1]),
    "unsymmetric": _of((5, 5), lambda x: [x >> 0, cp.trace(x) == 1]),
    "blocks with one trace": _of((4, 8), _blocks),
    "states": _hermitian(lambda x: [x >> 0, cp.trace(x) == 1]),
    "states with a row": _hermitian(lambda x: [x >> 0, cp.real(cp.trace(x)) == 1, cp.imag(x[0, 1]) >= 0.1]),
    "Hermitian by rows": _of((4, 4), lambda x: [x >> 0, x == x.H, cp.trace(x) == 1], complex=True),
    "nuclear ball": _of((6, 4), lambda x: [cp.normNuc(x) <= 2]),
    "wide nuclear ball": _of((3, 7), lambda x: [2 * cp.norm(x - TABLE[:3], "nuc") <= 3, cp.sum(x) == 1]),
    "symmetric nuclear ball": _symmetric(lambda x: [cp.normNuc(x) <= 2]),
    "complex nuclear ball": _of((4, 3), lambda x: [cp.normNuc(x) <= 2], complex=True),
    "spectral ball": _of((4, 6), lambda x: [cp.sigma_max(x) <= 1.5]),
    "spectral by its matrix": _of((6, 4), lambda x: [cp.bmat([[np.eye(6), x], [x.T, np.eye(4)]]) >> 0]),
    "complex spectral ball": _of((4, 3), lambda x: [cp.norm(x, 2) <= 1.5], complex=True),
    "squared one-ball": _vector(lambda x: [cp.square(cp.norm1(x)) <= 4]),
    "one-ball by its rows": _vector(
        lambda x: [
            x[:12] <= x[12:],
            -x[12:] <= x[:12],
            x[12:] >= 0,
            RAMP[:12] @ x[12:] <= 2,
            x[0] + x[1] == 0.3,
        ]
    ),
    "one-balls by their epigraphs": _of(
        (6, 4), lambda x: [cp.abs(x[:3] - TABLE[:3, :4]) <= x[3:], cp.sum(x[3:], axis=1) <= 1]
    ),
    "one-ball in a ball": _vector(lambda x: [cp.norm1(x) <= 2, cp.norm(x) <= 0.8, cp.sum(x) >= 0.5]),
    "two balls": _vector(lambda x: [cp.norm(x) <= 1, cp.sum_squares(x) - 0.5 * WAVE @ x <= 0.1, x >= -0.1]),
    "cone in a ball": _vector(lambda x: [cp.norm(x[1:]) <= x[0], cp.norm(x - 0.1) <= 1]),
    "sum of norms with signs": _vector(lambda x: [*_groups(x), x[:12] >= 0, x[20:] <= 0]),
    "complex columns": _of((3, 4), lambda x: [cp.norm(x, axis=0) <= 1], complex=True),
    "sum of complex rows": _of((4, 3), lambda x: [cp.sum(cp.norm(x, axis=1)) <= 2], complex=True),
    "semidefinite twice": _of((7, 7), lambda x: [x >> 0, cp.trace(x) == 1], PSD=True),
    "floor and ceiling": _of(
        (7, 7), lambda x: [cp.lambda_min(x) >= 0.05, x << np.eye(7), cp.lambda_max(x) <= 0.4], PSD=True
    ),
    "doubly nonnegative": _symmetric(lambda x: [x >> 0, x >= 0]),
    "correlations with floors": _symmetric(lambda x: [x >> 0, cp.diag(x) == 1, x >= -0.2]),
    "mixed states": _hermitian(lambda x: [x >> 0, cp.trace(x) == 1, cp.sum_squares(x) <= 0.4]),
    "nuclear ball in a ball": _of((6, 4), lambda x: [cp.normNuc(x) <= 2, cp.norm(x, "fro") <= 1.2]),
    "nuclear and spectral": _of((6, 4), lambda x: [cp.normNuc(x) <= 2.5, cp.sigma_max(x) <= 1]),
}

OTHERS = {
    "simplex": _vector(lambda x: [x >= 0, cp.sum(x) == 1]),
    "oblique ellipsoid": _vector(lambda x: [cp.norm(x + 0.5 * x[::-1]) <= 1]),
    "total variation": _vector(lambda x: [cp.tv(x) <= 1]),
    "overlapping balls": _vector(lambda x: [cp.norm(x[:15]) <= 1, cp.norm(x[10:]) <= 1]),
    "overlapping norms": _vector(lambda x: [cp.norm(x[:15]) + cp.norm(x[10:]) <= 1]),
    "elliptic cone": _vector(lambda x: [cp.norm(cp.multiply(RAMP[1:], x[1:])) <= x[0]]),
    "one-ball in an ellipsoid": _vector(lambda x: [cp.norm1(x) <= 2, cp.norm(cp.multiply(RAMP, x)) <= 1]),
    "oblique pairs": _vector(lambda x: [cp.abs(x[:12]) <= 2 * x[12:], cp.sum(x[12:]) <= 2]),
    "chain": _vector(lambda x: [cp.diff(x) >= 0]),
    "sum of norms with floors": _vector(lambda x: [*_groups(x), x >= -0.1]),
    "entropy": _vector(lambda x: [cp.sum(cp.entr(x)) >= 1]),
    "weighted matrix": _symmetric(lambda x: [cp.multiply(x, np.outer(RAMP[:7], RAMP[:7])) >> 0]),
    "Toeplitz matrix": _of(
        4, lambda x: [cp.bmat([[x[abs(i - j)] for i in range(4)] for j in range(4)]) >> 0]
    ),
    "weighted nuclear ball": _of((6, 4), lambda x: [cp.normNuc(np.diag(RAMP[:6]) @ x) <= 2]),
    "unequal ceilings": _symmetric(lambda x: [x >> 0, x << np.diag(RAMP[:7])]),
}
"""Near misses, whose projections have no such form."""
