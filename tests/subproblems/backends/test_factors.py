"""Solves with the products of rows, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from iarqp_con.subproblems.backends.factors import gram_solver


@pytest.mark.parametrize("full", [0, 1, 3])
def test_full_rows_among_sparse_ones(full):
    rng = np.random.default_rng(0)
    chain = sp.eye_array(500, 520) - 0.5 * sp.eye_array(500, 520, k=1)
    block = sp.csr_array(sp.vstack([sp.csr_array(rng.standard_normal((full, 520))), chain]))
    target = rng.standard_normal(500 + full)
    expected = np.linalg.solve((block @ block.T).toarray() + 1e-3 * np.eye(500 + full), target)
    assert gram_solver(block, 1e-3)(target) == pytest.approx(expected)
