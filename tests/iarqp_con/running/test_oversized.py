"""Problems too large for `max_time` or for memory end in a status or a refusal."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from harness.oversized import PROBLEMS, scattered, under_rows
from iarqp_con.subproblems.backends import clock, factors

CAPPED = """
import json, resource, sys
from harness.oversized import density_matrix, matrix_inequality, nuclear_ball, one_sum, scattered, under_rows
import iarqp_con as iq

def outcome(solve, **options):
    try:
        return str(solve(verbose=False, **options).status)
    except iq.ModelError as error:
        return str(error)

pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**30,) * 2)
print(json.dumps({
    "projected": outcome(density_matrix(200), maxiter=0),
    "conic": outcome(density_matrix(200), subsolver="cvxpy"),
    "inequality": outcome(matrix_inequality(79)),
    "bounds": outcome(nuclear_ball(200, True)),
    "rows": outcome(under_rows(scattered(15_000, 30_000, 8))),
    "differences": outcome(one_sum(12_000, 0), maxfev=5),
}))
"""


@pytest.fixture(scope="module")
def capped():
    """With 1 GB to spare. A failed allocation in Clarabel would abort the process."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", CAPPED], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("projected", ["iteration_limit"]),
        ("conic", ["side 200", "21.1 GB", "subsolver='auto'"]),
        ("inequality", ["side 79", "would take 0.5 GB", "Split the matrix"]),
        ("bounds", ["40,000 bounds and rows", "GB", "fewer entries"]),
        ("rows", ["order 15,000", "GB", "fewer rows"]),
        ("differences", ["evaluation_limit"]),
    ],
)
def test_under_a_memory_cap(capped, name, parts):
    assert all(part in capped[name] for part in parts), capped[name]


@pytest.mark.parametrize("is_inside", [False, True])
@pytest.mark.parametrize("starts", [1, 3])
def test_no_factorisation_begins_after_the_deadline(monkeypatch, is_inside, starts):
    begun, factorise = [], factors.lapack.dpotrf

    def slow(*arguments, **options):
        begun.append(1e4)
        return factorise(*arguments, **options)

    monkeypatch.setattr(factors.lapack, "dpotrf", slow)
    for module in ("subproblems.backends.clock", "subproblems.geometry.membership"):
        monkeypatch.setattr(f"iarqp_con.{module}.monotonic", lambda: time.monotonic() + sum(begun))
    result = under_rows(scattered(420, 1600, 12), is_inside=is_inside)(max_time=1e3, starts=starts)
    assert result.status == "time_limit" and len(begun) == 1
    assert np.isfinite(result.fun) == is_inside


@pytest.mark.parametrize("name", ["values, one sum 20,000", "entropy 4,000", "empty 6,000"])
def test_no_time_claims_nothing(monkeypatch, name):
    monkeypatch.setattr(clock, "GRACE", 0.0)
    assert PROBLEMS[name]()(max_time=0).status == "time_limit"
