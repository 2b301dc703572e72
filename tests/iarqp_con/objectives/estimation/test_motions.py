"""The sparse basis of what equalities allow, against the dense rank."""

import numpy as np
import pytest
import scipy.sparse as sp

from iarqp_con.arrays import row_norms, scale_rows
from iarqp_con.objectives.estimation.motions import motions

N = 400
RNG = np.random.default_rng(0)
CHAIN = sp.diags_array([1.0, -2, 0.5, 1], offsets=range(4), shape=(N - 3, N), format="csr")[::2]
NORMALS = {
    "one sum": np.ones((1, N)),
    "dense rows": RNG.standard_normal((7, N)),
    "dependent margins": np.vstack([np.kron(np.eye(20), np.ones(20)), np.kron(np.ones(20), np.eye(20))]),
    "shuffled chain and a sum": np.vstack([CHAIN.toarray(), np.ones(N)])[:, RNG.permutation(N)],
    "no freedom": np.eye(N) + 0.5 * np.eye(N, k=1),
}


def basis_of(normals):
    normals, width = sp.csr_array(normals), normals.shape[1]
    found = motions(scale_rows(normals, 1 / row_norms(normals)), np.ones(width, bool))
    identity = sp.eye_array(width, format="csc")
    parts = [identity[:, variables] @ sp.csc_array(moves) for variables, moves in found]
    return sp.hstack([identity[:, :0], *parts])


@pytest.mark.parametrize("name", NORMALS)
def test_the_basis_is_orthonormal_and_spans_the_null_space(name):
    normals = NORMALS[name]
    basis = basis_of(normals).toarray()
    assert basis.shape[1] == N - np.linalg.matrix_rank(normals)
    assert np.allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-12)
    assert np.allclose(normals @ basis, 0, atol=1e-10)


def test_under_one_sum_it_grows_little_faster_than_the_variables():
    basis = basis_of(np.ones((1, 5000)))
    assert basis.shape[1] == 4999 and basis.nnz < 80 * 5000
