"""A model that knows a square root of its Hessian keeps its smallest singular values, on any face."""

import numpy as np
import pytest
from scipy.linalg import null_space

from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.steps.candidate import Subproblem
from iarqp_con.subproblems.steps.model import Model
from iarqp_con.subproblems.steps.step import find_step


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "held", ["nothing", "an equality", "a bound", "a bound on the way", "a bound to leave"]
)
def test_a_jacobian_of_condition_1e12_gets_its_gauss_newton_step(held, seed):
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(rng.standard_normal((30, 5)))[0], np.linalg.qr(rng.standard_normal((5, 5)))[0]
    jacobian = left * [1, 1e-3, 1e-8, 1e-11, 1e-12] @ right
    residuals = left @ rng.uniform(0.5, 1, 5) + 0.1 * rng.standard_normal(30)
    lower, upper, rows, fixed = np.full(5, -np.inf), np.full(5, np.inf), np.empty((0, 5)), np.empty((0, 5))
    free = np.linalg.lstsq(jacobian, -residuals, rcond=1e-15)[0]
    ahead, behind = (upper, lower) if free[0] > 0 else (lower, upper)
    if held == "an equality":
        rows = fixed = np.ones((1, 5))
    elif held == "a bound to leave":
        behind[0] = 0.0
    elif held != "nothing":
        ahead[0], fixed = (held != "a bound") * free[0] / 2, np.eye(1, 5)
    basis = null_space(fixed) if len(fixed) else np.eye(5)
    some = np.eye(5)[0] * (ahead[0] if np.isfinite(ahead[0]) else 0.0)
    best = some + basis @ np.linalg.lstsq(jacobian @ basis, -residuals - jacobian @ some, rcond=1e-15)[0]

    with np.errstate(all="ignore"):
        feasibility = Feasibility(ConvexSet(5, lower, upper, rows, np.zeros(len(rows)), np.zeros(len(rows))))
        start, root = feasibility.nearest(np.zeros(5)), np.linalg.qr(jacobian, mode="r")
        model = Model(start.z, 5, residuals @ jacobian, root.T @ root, sigma=1e-45, root=root)
        step = find_step(Subproblem(model, feasibility, 1e-8), start, None, "auto", [1e-8, 1e-8])
    reached, least = (0.5 * np.sum((residuals + jacobian @ s) ** 2) for s in (step.s, best))
    assert reached == pytest.approx(least, abs=1e-2)
    assert step.decrement == pytest.approx(0.5 * residuals @ residuals - reached, abs=1e-2)
