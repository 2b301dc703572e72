"""A result is a dataclass and SciPy's dictionary at once, and what users stored with a release opens."""

import copy
import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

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
    assert (result.jac, result.hess_inv, result.multipliers, dict(result)["success"]) == (
        None,
        None,
        None,
        True,
    )


@pytest.fixture
def result():
    return iq.minimize(lambda x: (x[0] - 3) ** 2, [0.0], jac=lambda x: 2 * (x - 3), hess=lambda x: 2.0)


def test_it_is_the_dictionary_of_its_attributes(result):
    assert isinstance(result, OptimizeResult)
    assert {field.name for field in dataclasses.fields(result)} | {"success"} <= set(dict(result))
    assert all(getattr(result, name) is value for name, value in result.items())
    assert result["certified_order"] == result.get("certified_order") == 2 and result.nit > 0
    assert "x" in result and "absent" not in result and result.get("absent", 7) == 7
    assert {"plot", "x"} <= set(dir(result)) and not hasattr(result, "absent")
    with pytest.raises(KeyError):
        result["absent"]
    result.note, result["nit"] = "mine", 99
    assert (result["note"], result.nit, vars(result)["nit"]) == ("mine", 99, 99)
    result.status = iq.Status.STALLED
    assert result.success is result["success"] is False


def test_it_is_a_dataclass(result):
    assert dataclasses.asdict(result)["certificate"][0]["order"] == 1
    changed = dataclasses.replace(result, status=iq.Status.TIME_LIMIT)
    assert (changed.success, changed.nfev, result.success) == (False, result.nfev, True)
    assert changed != result and not changed == result  # noqa: SIM201
    same = dataclasses.replace(result, jac=None)
    assert same == result and not same != result  # noqa: SIM202
    assert repr(result).startswith("Result(x=array([3.]), fun=") and "history" not in repr(result)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_is_whole_and_separate(result, clone):
    result.note = "mine"
    other = clone(result)
    assert type(other) is iq.Result and other.keys() == result.keys() and str(other) == str(result)
    assert other.hess_inv.todense() == pytest.approx(0.5) and other.note == "mine"
    other.nit += 1
    assert other.nit == result.nit + 1
