"""Executors: the same answer from any number of workers, each of which is sent the data once."""

import multiprocessing
import os
import signal
import threading
from collections import Counter
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy.optimize import rosen

import iarqp_con as iq
from iarqp_con.objectives.parallel.workers import Workers


def traced_sum(log):
    """A sum whose data notes each process that it arrives in. Its class travels by value."""

    class Rows:
        def __init__(self):
            self.targets = np.random.default_rng(0).standard_normal((4000, 2))

        def __setstate__(self, state):
            vars(self).update(state)
            with open(log, "a") as file:
                print(os.getpid(), file=file)

        def fun(self, x, indices):
            return np.log(np.cosh(x - self.targets[indices])).sum(axis=1).mean()

        def jac(self, x, indices):
            return np.tanh(x - self.targets[indices]).mean(axis=0)

    rows = Rows()
    return iq.FiniteSum(4000, rows.fun, rows.jac)


def fit(objective, **options):
    result = iq.minimize(objective, [2, -1], bounds=[(-3, 3), (-3, -0.5)], tol=1e-3, seed=0, **options)
    assert result.success
    return result.x.tolist(), result.nfev, result.njev


def arrivals(log):
    counts = Counter(map(int, log.read_text().split()))
    return [count for process, count in counts.items() if process != os.getpid()]


@pytest.mark.parametrize("workers", [1, 3])
def test_threads(workers, tmp_path):
    objective, threads = traced_sum(tmp_path / "log"), set()

    def fun(x):
        threads.add(threading.get_ident())
        return rosen(x)

    with ThreadPoolExecutor(workers) as executor:
        assert fit(objective, executor=executor) == fit(objective)
        assert fit(fun, executor=executor) == fit(rosen)
    assert len(threads) > 1


def test_processes(tmp_path):
    objective = traced_sum(tmp_path / "log")

    def broken(x, indices):
        raise KeyError("mine")

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert fit(objective, executor=executor) == fit(objective)
        assert fit(lambda x: x @ x, executor=executor) == fit(lambda x: x @ x)
        with pytest.raises(KeyError, match="mine"):
            fit(iq.FiniteSum(100, broken, broken), executor=executor)
        lock = threading.Lock()
        with pytest.raises(TypeError, match="ThreadPoolExecutor"):
            fit(lambda x: lock.locked() + rosen(x), executor=executor)
    assert arrivals(tmp_path / "log") == [1]


def test_a_worker_that_cannot_read_the_file_is_sent_its_contents():
    class Elsewhere(Executor):
        def submit(self, function, path, *arguments):
            future = Future()
            future.set_result(function(str(Path(path, "unreachable")), *arguments))
            return future

    assert Workers(Elsewhere(), pow).map([(2, 3), (3, 2)]) == [8, 9]


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    log = tmp_path / "log"
    objective = traced_sum(log)
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, local_directory=tmp_path, **settings) as cluster,
        Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill(x):
            """After the first iteration. The next one runs without it, and the rest with its replacement."""
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)
            else:
                client.wait_for_workers(2)

        assert fit(objective, executor=client, callback=kill) == fit(objective)
    assert not victims
    assert arrivals(log) == [1, 1, 1]
