"""The solver keeps to one BLAS thread, and leaves the user theirs."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import iarqp_con as iq
from iarqp_con.algorithm import loop
from iarqp_con.threads import own_work


@pytest.fixture
def sizes():
    """Of the pools that can have two threads, which they do during the test."""
    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        pools = [pool for pool in blas.lib_controllers if pool.num_threads == 2]
        yield lambda: {pool.num_threads for pool in pools}


def test_whose_work_gets_the_threads(sizes, monkeypatch):
    own, users, minimise = [], [], loop.minimise

    def fun(x):
        users.append(sizes())
        return float(np.sum((x - 1) ** 4))

    monkeypatch.setattr(loop, "minimise", lambda *arguments: own.append(sizes()) or minimise(*arguments))
    iq.minimize(fun, [0.0, 3.0], callback=fun, maxiter=3)
    assert len(own) == 1 and 1 in own[0]
    assert set.union(*users) == sizes() == {2}


def test_an_exception_gives_the_threads_back(sizes):
    with pytest.raises(ZeroDivisionError):
        iq.minimize(lambda x: 1 / 0, [0.0])
    assert sizes() == {2}


def largest_pool():
    return max(pool.num_threads for pool in ThreadpoolController().select(user_api="blas").lib_controllers)


def test_a_worker_that_is_forked_during_a_solve_has_its_threads(sizes):
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        pool_size = own_work(lambda: pool.submit(largest_pool).result())()
    assert pool_size == 2
