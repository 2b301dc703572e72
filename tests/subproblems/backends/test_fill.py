"""The predicted size of a factor, against an elimination that is carried out."""

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sp

from iarqp_con.subproblems.backends.fill import factor_entries


@pytest.mark.parametrize("density", [0.0, 0.005, 0.02, 0.1])
def test_the_count_is_that_of_the_elimination(density):
    links = np.random.default_rng(0).random((120, 120)) < density
    links = links | links.T | np.eye(120, dtype=bool)
    order = ca.sparsify(ca.DM(1.0 * links)).sparsity().amd()
    filled = links[np.ix_(order, order)]
    for k in range(120):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
    assert factor_entries(sp.csr_array(links)) == np.tril(filled).sum()


def test_a_shuffled_tree_does_not_fill_in():
    rng, order = np.random.default_rng(0), 5000
    names, children = rng.permutation(order), np.arange(1, order)
    links = sp.coo_array((np.ones(order - 1), (names[children], names[children // 3])), (order, order))
    assert factor_entries(links + links.T) == 2 * order - 1
