"""What users stored with a release still opens."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import iarqp_con as iq


def test_a_result_pickled_by_the_first_release_loads_whole():
    """It is of (x² − 1)² + 0.3x + y², from four starts."""
    result = pickle.loads(Path(__file__).with_name("released_result.pickle").read_bytes())
    lowest, _, other = np.sort(np.roots([4, 0, -4, 0.3]))
    assert isinstance(result, iq.Result)
    assert (result.status, result.success, result.certified_order) == (iq.Status.CONVERGED, True, 2)
    assert (result.nit, result["nfev"], result.njev, result.nhev, result.distance) == (16, 20, 19, 19, 0)
    assert [found.x[0] for found in result.minimisers] == pytest.approx([lowest, other], abs=1e-6)
    assert result.fun == pytest.approx((lowest**2 - 1) ** 2 + 0.3 * lowest)
    assert [record.iteration for record in result.history] == [0, 1, 2]
    assert "2 distinct" in str(result)
    assert pickle.loads(pickle.dumps(result)).x == pytest.approx(result.x)
