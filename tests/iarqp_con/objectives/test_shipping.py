"""A script's objective computes on an executor what the executor's own ``submit`` would."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

import pytest

import iarqp_con as iq

SCRIPT = """
import json, multiprocessing, threading
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import iarqp_con as iq

CENTRE, LOCK, found = 0.0, threading.Lock(), {}

class Crash(Exception):
    pass

def prepare(centre):
    global CENTRE
    CENTRE = centre

def bowl(x):
    with LOCK:
        return float(np.sum((x - CENTRE) ** 2))

def slope(x):
    return 2 * (x - CENTRE)

def crash(x):
    raise Crash("mine")

def answer(fun, **options):
    result = iq.minimize(fun, [1.0, 2.0], bounds=(-5, 5), executor=pool, **options)
    return [result.success, *np.round(result.x, 4).tolist()]

def catches(kind, fun, **options):
    try:
        answer(fun, **options)
    except kind as error:
        return str(error)

def catches_a_local_class(**options):
    class Local(Exception):
        pass
    def fail(x):
        raise Local("mine")
    return catches(Local, fail, **options)

with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), prepare, (3.0,)) as pool:
    assert pool.submit(bowl, np.full(2, 3.0)).result() == 0
    found["several starts"] = answer(bowl, starts=2)
    found["probes"] = answer(bowl)
    found["a gradient"] = answer(bowl, jac=slope)
    found["a lambda around it"] = answer(lambda x: bowl(x), starts=2)
    found["a lambda that reads the global"] = answer(lambda x: np.sum((x - CENTRE) ** 2), starts=2)

    def late(x):
        return float(np.sum((x - CENTRE) ** 2))

    found["a function that the workers have not seen"] = answer(late, starts=2)
    found["its class"] = catches(Crash, crash)
    found["its class, from several starts"] = catches(Crash, crash, starts=2)
    found["a local class"] = catches_a_local_class()
    found["a local class, from several starts"] = catches_a_local_class(starts=2)
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    script = tmp_path_factory.mktemp("pool") / "script.py"
    script.write_text(SCRIPT)
    path = os.pathsep.join([str(Path(iq.__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    run = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, env=os.environ | {"PYTHONPATH": path}
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_a_script_on_a_pool_with_an_initializer(found):
    answers = {name: answer for name, answer in found.items() if "class" not in name}
    assert len(answers) == 6 and answers == {name: [True, 3, 3] for name in answers}
    errors = {name: text for name, text in found.items() if "class" in name}
    assert len(errors) == 4 and errors == dict.fromkeys(errors, "mine")


@pytest.mark.parametrize("options", [{}, {"starts": 2}])
def test_the_initializer_of_threads(options):
    local = threading.local()
    with ThreadPoolExecutor(2, initializer=lambda: setattr(local, "centre", 3.0)) as pool:
        result = iq.minimize(lambda x: (x[0] - local.centre) ** 2, [1.0], executor=pool, **options)
    assert result.success and result.x == pytest.approx([3], abs=1e-5)


def test_an_executor_of_the_users_own_that_shares_the_process():
    class Wrapped(Executor):
        def submit(self, function, *arguments):
            return pool.submit(function, *arguments)

    lock, calls = threading.Lock(), []

    def fun(x):
        with lock:
            calls.append(x)
        return (x[0] - 3) ** 2

    with ThreadPoolExecutor(2) as pool:
        result = iq.minimize(fun, [1.0], executor=Wrapped())
    assert result.x == pytest.approx([3], abs=1e-5) and len(calls) == result.nfev
