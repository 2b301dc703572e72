"""The translated set is the user's set, in its plainest form, with cvxpy's dual values."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy_cases import (
    BOXES,
    CONES,
    POLYHEDRA,
    QUADRATICS,
    SETS,
    assert_same_duals,
    projection_by_cvxpy,
    solve_set,
)

from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:Reading from a sparse")


def assert_same_projection(build, seed=1):
    target, nearest, _, duals = projection_by_cvxpy(build, seed)
    variable, constraints = build()
    translated = translate_cvxpy(constraints, variables=variable)
    embedding = np.eye(variable.size) if translated.embedding is None else translated.embedding.toarray()
    np.testing.assert_allclose((embedding.conj().T @ embedding).real, np.eye(translated.set.n), atol=1e-15)
    pulled = (embedding.conj().T @ np.ravel(target)).real
    _, z, multipliers = solve_set(translated.set, lambda x: cp.sum_squares(x - pulled) / 2)
    np.testing.assert_allclose(embedding @ z[: translated.set.n], np.ravel(nearest), atol=1e-4)
    assert all(item.dual_value is None or item.dual_value[0] is None for item in constraints)
    translated.write_back(z[: translated.set.n], multipliers)
    return [item.dual_value for item in constraints], duals


@pytest.mark.parametrize("name", SETS)
def test_projection_and_duals_agree_with_cvxpy(name):
    found, expected = assert_same_projection(SETS[name])
    if name != "radius zero":  # any larger dual value is as good
        assert_same_duals(found, expected)


@pytest.mark.parametrize("name", BOXES | POLYHEDRA | QUADRATICS | CONES)
def test_plainest_form(name):
    variable, constraints = SETS[name]()
    convex_set = translate_cvxpy(constraints, variables=variable).set
    assert convex_set.size == convex_set.n
    assert bool(convex_set.cones) == (name in CONES)
    assert bool(convex_set.curved) == (name in QUADRATICS)
    if name in BOXES:
        assert convex_set.rows.shape[0] == 0


def random_set(seed):
    """Sums of random convex terms, some shared between constraints, with room around the origin."""
    rng = np.random.default_rng(seed)
    x = cp.Variable(4)
    atoms = [
        cp.norm,
        cp.norm1,
        cp.norm_inf,
        cp.sum_squares,
        cp.max,
        cp.log_sum_exp,
        lambda u: cp.abs(u[0]),
        lambda u: cp.square(u[0]),
        lambda u: cp.sum(cp.square(cp.pos(u))),
        lambda u: cp.max(cp.square(u)),
        lambda u: cp.cumsum(u)[-1],
        lambda u: cp.exp(cp.sum_squares(u)),
        lambda u: cp.quad_over_lin(u, x[0] + 2),
        lambda u: cp.lambda_max(cp.diag(u) + 0.1),
        lambda u: cp.inv_pos(u[0] + 2),
    ]
    terms = []
    for index in rng.integers(len(atoms), size=4):
        size = rng.integers(1, 4)
        rows = rng.normal(size=(size, 4)) if rng.random() < 0.6 else np.eye(4)[rng.permutation(4)[:size]]
        terms.append(atoms[index](rows @ x + 0.2 * rng.normal(size=size)))
    x.value = np.zeros(4)
    sums = [
        sum(rng.uniform(0.5, 2) * terms[i] for i in rng.permutation(4)[: rng.integers(1, 4)])
        for _ in range(2)
    ]
    return x, [total <= float(np.sum(total.value)) + rng.uniform(0.1, 0.5) for total in sums]


@pytest.mark.parametrize("seed", range(15))
def test_presolve_keeps_random_sets_and_their_duals(seed):
    assert_same_duals(*assert_same_projection(lambda: random_set(seed), seed), tolerance=2e-3)
