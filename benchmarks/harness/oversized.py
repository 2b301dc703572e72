"""Problems that are too large for their limits, each in another phase of a run.

Each function builds a problem, and returns the call that solves it with the options given.
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import iarqp_con as iq

Solve = Callable[..., iq.Result]


def wells(order: int = 2) -> iq.Function:
    """Σ (x² − 1)² + x/10, with derivatives to this order."""
    parts = (
        lambda x: float(np.sum((x * x - 1) ** 2 + x / 10)),
        lambda x: 4 * x * (x * x - 1) + 0.1,
        lambda x: sp.diags_array(12 * x.ravel() ** 2 - 4),
    )
    return iq.Function(*parts[: order + 1])


def scattered(height: int, width: int, each: int) -> sp.csr_array:
    """Rows that link variables at random, so that every factorisation fills in."""
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(height), each), rng.integers(width, size=height * each)
    return sp.csr_array((rng.standard_normal(height * each), places), (height, width))


def under_rows(rows: sp.csr_array, slack: float = 0.0, order: int = 2, is_inside: bool = False) -> Solve:
    rng = np.random.default_rng(1)
    inner, outer = rng.uniform(-1, 1, (2, rows.shape[1]))
    limits = LinearConstraint(rows, rows @ inner - slack, rows @ inner + slack)
    return partial(
        iq.minimize, wells(order), inner if is_inside else 3 * outer, bounds=(-2, 2), constraints=limits
    )


def empty_rows(width: int) -> Solve:
    rows = scattered(width // 2, width, 8)
    rows = sp.vstack([rows, sp.csr_array(rows.sum(axis=0)[None])], format="csr")
    limits = LinearConstraint(
        rows, np.append(np.zeros(width // 2), -np.inf), np.append(np.ones(width // 2), -1)
    )
    return partial(iq.minimize, wells(), np.ones(width), bounds=(-2, 2), constraints=limits)


def in_a_box(width: int, order: int) -> Solve:
    return partial(iq.minimize, wells(order), np.linspace(-2, 2, width), bounds=(-2, 2))


def coupled(width: int, is_dense: bool) -> Solve:
    """An indefinite quadratic in a box."""
    links = scattered(width, width, 6)
    hessian = (links + links.T).toarray() if is_dense else sp.csr_array(links + links.T)
    objective = iq.Function(lambda x: x @ (hessian @ x) / 2, lambda x: hessian @ x, lambda x: hessian)
    return partial(iq.minimize, objective, np.full(width, 0.1), bounds=(-1, 1))


def in_cvxpy(x: cp.Variable, constraints: list[cp.Constraint], order: int = 2) -> Solve:
    start = np.random.default_rng(0).standard_normal(x.shape)
    x.value = start if x.ndim == 1 else x.project(start)
    return partial(iq.solve, constraints, objective=wells(order), variables=x)


def density_matrix(side: int, order: int = 2) -> Solve:
    x = cp.Variable((side, side), symmetric=True)
    return in_cvxpy(x, [x >> 0, cp.trace(x) == 1], order)


def matrix_inequality(side: int) -> Solve:
    """A semidefinite constraint with no closed-form projection."""
    x = cp.Variable(side)
    return in_cvxpy(x, [cp.diag(x) + np.cos(np.outer(np.arange(side), np.arange(side))) >> 0])


def linked_cones(width: int) -> Solve:
    x = cp.Variable(width)
    moved = cp.reshape(scattered(width, width, 4) @ x, (4, width // 4), order="F")
    return in_cvxpy(x, [cp.norm(moved, axis=0) <= 1 + x[: width // 4]])


def entropy(width: int) -> Solve:
    x = cp.Variable(width)
    return in_cvxpy(x, [cp.sum(cp.entr(x)) >= width / 10, scattered(width // 4, width, 6) @ (x - 0.5) == 0])


def one_sum(width: int, order: int) -> Solve:
    return under_rows(sp.csr_array(np.ones((1, width))), order=order)


def linked_by_a_sum(width: int) -> Solve:
    """The model's own objective has a full Hessian."""
    x = cp.Variable(width, bounds=[-2, 2], value=np.linspace(-1, 1, width))
    return partial(
        iq.solve, cp.Problem(cp.Minimize(cp.log(1 + cp.sum(cp.exp(x) - x**3)) - cp.sum_squares(x)))
    )


def nuclear_ball(side: int, is_cut: bool) -> Solve:
    x = cp.Variable((side, side))
    return in_cvxpy(x, [cp.normNuc(x) <= 10, *[x >= 0] * is_cut])


PROBLEMS: dict[str, Callable[[], Solve]] = {
    "equalities 1,400": lambda: under_rows(scattered(700, 1400, 8)),
    "equalities 2,400": lambda: under_rows(scattered(1200, 2400, 8)),
    "equalities 8,000": lambda: under_rows(scattered(4000, 8000, 8)),
    "equalities 60,000": lambda: under_rows(scattered(30_000, 60_000, 8)),
    "equalities 6,000, from inside": lambda: under_rows(scattered(3000, 6000, 8), is_inside=True),
    "inequalities 1,400": lambda: under_rows(scattered(1400, 1400, 8), 0.5, is_inside=True),
    "inequalities 6,000": lambda: under_rows(scattered(6000, 6000, 8), 0.5, is_inside=True),
    "dense rows 1,400": lambda: under_rows(scattered(700, 1400, 1400), 0.5, is_inside=True),
    "empty 6,000": lambda: empty_rows(6000),
    "values, one sum 20,000": lambda: one_sum(20_000, 0),
    "values, equalities 2,400": lambda: under_rows(scattered(1200, 2400, 8), order=0, is_inside=True),
    "values, equalities 40,000": lambda: under_rows(scattered(20_000, 40_000, 8), order=0, is_inside=True),
    "values, box 200,000": lambda: in_a_box(200_000, 0),
    "gradient, one sum 20,000, order 2": lambda: partial(one_sum(20_000, 1), q=2),
    "gradient, box 50,000, order 2": lambda: partial(in_a_box(50_000, 1), q=2),
    "box 1,000,000": lambda: in_a_box(1_000_000, 2),
    "dense Hessian 3,000": lambda: coupled(3000, True),
    "scattered Hessian 100,000": lambda: coupled(100_000, False),
    "density matrix 300": lambda: density_matrix(300),
    "density matrix 300, values": lambda: density_matrix(300, 0),
    "density matrix 300, by cvxpy": lambda: partial(density_matrix(300), subsolver="cvxpy"),
    "matrix inequality 50": lambda: matrix_inequality(50),
    "matrix inequality 300": lambda: matrix_inequality(300),
    "nuclear ball 200": lambda: nuclear_ball(200, False),
    "nuclear ball 200, with bounds": lambda: nuclear_ball(200, True),
    "full Hessian of an expression 20,000": lambda: linked_by_a_sum(20_000),
    "scattered Hessian 30,000, by Ipopt": lambda: partial(coupled(30_000, False), subsolver="ipopt"),
    "linked cones 4,000": lambda: linked_cones(4000),
    "entropy 4,000": lambda: entropy(4000),
    "equalities 6,000, by Ipopt": lambda: partial(
        under_rows(scattered(3000, 6000, 8), is_inside=True), subsolver="ipopt"
    ),
    "equalities 2,400, 8 starts": lambda: partial(
        under_rows(scattered(1200, 2400, 8), is_inside=True), starts=8
    ),
}
