"""The translated set is the user's set, in its plainest form, and its multipliers give cvxpy's dual values."""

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

from iarqp_con.modeling.cvxpy_set import translate_constraints

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:Reading from a sparse")


def assert_same_projection(build, seed=1):
    target, nearest, _, duals = projection_by_cvxpy(build, seed)
    variable, constraints = build()
    translated = translate_constraints(constraints, variable)
    embedding = np.eye(variable.size) if translated.embedding is None else translated.embedding.toarray()
    np.testing.assert_allclose((embedding.conj().T @ embedding).real, np.eye(translated.set.n), atol=1e-15)
    pulled = (embedding.conj().T @ np.ravel(target)).real
    _, z, multipliers = solve_set(translated.set, lambda x: cp.sum_squares(x - pulled) / 2)
    np.testing.assert_allclose(embedding @ z[: translated.set.n], np.ravel(nearest), atol=1e-4)
    assert all(item.dual_value is None or item.dual_value[0] is None for item in constraints)
    return translated.duals(z[: translated.set.n], multipliers), duals


@pytest.mark.parametrize("name", SETS)
def test_projection_and_duals_agree_with_cvxpy(name):
    found, expected = assert_same_projection(SETS[name])
    if name != "radius zero":  # any larger dual value is as good
        assert_same_duals(found, expected)


@pytest.mark.parametrize("name", BOXES | POLYHEDRA | QUADRATICS | CONES)
def test_plainest_form(name):
    variable, constraints = SETS[name]()
    convex_set = translate_constraints(constraints, variable).set
    assert convex_set.size == convex_set.n
    assert bool(convex_set.cones) == (name in CONES)
    assert bool(convex_set.curved) == (name in QUADRATICS)
    if name in BOXES:
        assert convex_set.rows.shape[0] == 0
