"""``--nudge SEED`` moves every start by a few rounding errors, as another processor would move the path.

A test that passes only for some seeds passes by luck. One that is about the very bits of its start, or that
compares a run with one in another process, is marked ``exact_start``.
"""

import numpy as np
import pytest

MOST = 4  # units in the last place


def pytest_addoption(parser):
    parser.addoption("--nudge", type=int, metavar="SEED", help="move every start by a few rounding errors")


def pytest_configure(config):
    config.addinivalue_line("markers", "exact_start: --nudge leaves its starts as they are")


def pytest_report_header(config):
    return None if (seed := config.getoption("nudge")) is None else f"starts nudged with seed {seed}"


def nudged(x, seed):
    """An entry's move depends on its size alone, so zeros, ties and signs stay, and solves repeat."""
    factor = np.random.default_rng(seed).integers(2**62, dtype=np.uint64) * np.uint64(2) + np.uint64(1)
    bits = np.abs(x).view(np.uint64)
    draws = ((bits ^ (bits >> np.uint64(32))) * factor) >> np.uint64(40)
    steps = (draws % np.uint64(2 * MOST)).astype(float) - MOST
    return np.where(x == 0, x, x + (steps + (steps >= 0)) * np.spacing(x))


@pytest.fixture(autouse=True)
def _nudge(request):
    """Every entry point and language begins at ``Feasibility.start``. A point that is only measured stays."""
    seed = request.config.getoption("nudge")
    if seed is None or request.node.get_closest_marker("exact_start"):
        yield
        return
    from iarqp_con.subproblems.geometry.feasibility import Feasibility, Start

    def start(self, x, is_nearest=False, start=Feasibility.start):
        found = start(self, x, is_nearest)
        if found is None or is_nearest:
            return found
        z = found.point.z
        is_free = (self.set.lower < z) & (z < self.set.upper) & (np.arange(len(z)) < len(x))
        return Start(self.admit(np.where(is_free, nudged(z, seed), z)) or found.point, found.distance)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Feasibility, "start", start)
        yield
