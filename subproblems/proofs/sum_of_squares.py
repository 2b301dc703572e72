"""An upper bound on a polynomial over the unit ball and polynomial constraints, by a moment relaxation.

The relaxation is a conic set over the moments, and every true moment lies in [−1, 1]. So its dual, however
inexact, proves a bound once the residual is added in the 1-norm.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import combinations, combinations_with_replacement
from math import comb

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, norm
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.dual_repair import repair
from iarqp_con.subproblems.geometry.first_order import residual
from iarqp_con.subproblems.geometry.point import Point

Monomial = tuple[int, ...]
Polynomial = dict[Monomial, float]
WIDEST, ENTRIES = 28, 30_000  # the most rows of the moment matrix, and entries for the products of rows
FIT_ERROR = 1e-11  # allowed for in the coefficients, relative to their sum


def is_affordable(dimension: int, degree: int, rows: int) -> bool:
    half = (degree + 1) // 2
    side, localised = comb(dimension + half, half), comb(dimension + half - 1, half - 1)
    return side <= WIDEST and rows * rows * localised**2 <= ENTRIES


def monomials(dimension: int, degree: int) -> list[Monomial]:
    return [m for k in range(degree + 1) for m in combinations_with_replacement(range(dimension), k)]


def fit_form(form: Callable[[Array], float], dimension: int, degree: int) -> Polynomial:
    """The coefficients of a homogeneous polynomial, from its values."""
    terms = list(combinations_with_replacement(range(dimension), degree))
    points = np.random.default_rng(0).standard_normal((3 * len(terms), dimension))
    design = points[:, np.array(terms)].prod(axis=2)
    return dict(zip(terms, np.linalg.lstsq(design, [form(u) for u in points])[0], strict=True))


def quadratic(constant: float, linear: Array, matrix: Array | None = None) -> Polynomial:
    """constant + linear·u + ½ uᵀ matrix u."""
    polynomial: Polynomial = {(): constant, **{(i,): c for i, c in enumerate(linear) if c}}
    if matrix is not None:
        for i, j in zip(*np.triu(matrix).nonzero(), strict=True):
            polynomial[int(i), int(j)] = matrix[i, j] * (0.5 if i == j else 1.0)
    return polynomial


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = defaultdict(float)
    for one, a in first.items():
        for other, b in second.items():
            product[tuple(sorted(one + other))] += a * b
    return product


def moment_bound(
    objective: Polynomial, constraints: list[Polynomial], dimension: int, deadline: float
) -> tuple[float, list[Array]]:
    """A bound on the objective where ‖u‖ ≤ 1 and each constraint is ≥ 0; and hints at a maximiser."""
    half = (max(2, *map(len, objective)) + 1) // 2
    index = {monomial: i for i, monomial in enumerate(monomials(dimension, 2 * half))}
    linear = [c for c in constraints if max(map(len, c)) <= 1]
    ball = quadratic(1.0, np.zeros(dimension), -2 * np.eye(dimension))
    pairs = (_product(a, b) for a, b in combinations(linear, 2))
    factors: list[Polynomial] = [{(): 1.0}, ball, *constraints, *pairs]
    cones = [
        _localise(factor, monomials(dimension, half - (max(map(len, factor)) + 1) // 2), index)
        for factor in factors
    ]
    if half == 1:  # each row times the ball's own cone, ‖u‖ ≤ 1
        cones += [_times_ball(row, dimension, index) for row in linear]
    scalars = [cone.matrix for cone in cones if cone.size == 1]
    rows = sp.vstack([sp.csr_array((0, len(index))), *scalars], format="csr")
    lower, upper, origin = -np.ones(len(index)), np.ones(len(index)), np.zeros(len(index))
    lower[0] = origin[0] = 1.0
    zeros, wide = np.zeros(rows.shape[0]), tuple(cone for cone in cones if cone.size > 1)
    relaxation = ConvexSet(len(index), lower, upper, rows, zeros, zeros + np.inf, cones=wide)
    slope = np.zeros(len(index))
    for monomial, coefficient in objective.items():
        slope[index[monomial]] = -coefficient
    answer = solve_conic(relaxation, origin, slope, deadline=deadline)
    if answer is None or answer.is_infeasible:
        return np.inf, []
    point = Point(relaxation, origin)
    left = residual(point, slope, repair(point, slope, answer.duals, deadline))
    bound = left.gap - slope[0] + (abs(left.vector) + left.error)[1:].sum() + FIT_ERROR * abs(slope).sum()
    second = answer.d[[[index[min(i, j), max(i, j)] for i in range(dimension)] for j in range(dimension)]]
    hints = [answer.d[1 : dimension + 1], *second[np.argsort(-second.diagonal())[:3]]]
    return float(bound), [sign * u / norm(u) for u in hints if u.any() for sign in (1, -1)]


def _moment_rows(polynomials: list[Polynomial], index: dict[Monomial, int]) -> sp.csr_array:
    entries = [(c, row, index[m]) for row, terms in enumerate(polynomials) for m, c in terms.items()]
    values, rows, columns = zip(*entries, strict=True)
    return sp.csr_array((values, (rows, columns)), shape=(len(polynomials), len(index)))


def _localise(factor: Polynomial, basis: list[Monomial], index: dict[Monomial, int]) -> Cones:
    """The moments of factor · basis basisᵀ form a semidefinite matrix."""
    pairs = zip(*np.tril_indices(len(basis)), strict=True)
    entries = [_product(factor, {basis[i] + basis[j]: 1.0 if i == j else 2**0.5}) for i, j in pairs]
    return Cones(ConeKind.SEMIDEFINITE, len(entries), _moment_rows(entries, index), np.zeros(len(entries)))


def _times_ball(row: Polynomial, dimension: int, index: dict[Monomial, int]) -> Cones:
    entries = [row, *(_product(row, {(i,): 1.0}) for i in range(dimension))]
    return Cones(ConeKind.SECOND_ORDER, len(entries), _moment_rows(entries, index), np.zeros(len(entries)))
