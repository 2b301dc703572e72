"""A wrong option is explained before anything is evaluated, and the manual lists every one."""

from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import iarqp_con as iq
from iarqp_con.options import NAMES

OUT_OF_RANGE = {
    "p": [0, 1.5, True],
    "q": [0, "2"],
    "tol": [0, np.nan, [], "1e-6", [1e-6, -1]],
    "risk": [0, 1],
    "subsolver": ["scs", np.zeros(2)],
    "sigma_rule": ["fixed"],
    "sigma0": [0, np.inf],
    "sigma_min": [-1],
    "eta": [1],
    "gamma": [1],
    "theta": [0.5],
    "omega": [0.3],
    "maxiter": [-1, 2.5],
    "maxfev": [0],
    "max_time": [-1, np.nan],
    "seed": [-1, "a"],
    "callback": [3],
    "checkpoint": [True, ""],
    "starts": [0, "many"],
    "executor": [4],
}


def call(**options):
    iq.minimize(lambda x: pytest.fail("the objective was called"), [0.0], **options)


@pytest.mark.parametrize("name", OUT_OF_RANGE)
def test_out_of_range(name):
    for value in OUT_OF_RANGE[name]:
        with pytest.raises(ValueError, match=f"^{name} is .* Give "):
            call(**{name: value})


@pytest.mark.parametrize(("name", "meant"), [("max_iter", "maxiter"), ("maxfun", "maxfev"), ("gtol", "tol")])
def test_unknown(name, meant):
    with pytest.raises(TypeError, match=f"'{name}'.*'{meant}'"):
        iq.solve([], **{name: 1})


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("maxIter", "Did you mean 'maxiter'"),
        ("constraint", "Did you mean 'constraints'"),
        ("learning_rate", "The options are assume_convex, "),
        ("colour", "The options are"),
    ],
)
def test_a_name_is_suggested_only_when_one_is_close(name, advice):
    with pytest.raises(TypeError, match=f"'{name}'. {advice}"):
        call(**{name: 1})


@pytest.mark.parametrize(
    "options",
    [
        {"q": 3, "p": 2},
        {"sigma_min": 2, "sigma0": 1},
        {"omega": 0.1, "eta": 0.1},
        {"tol": [1e-6, 1e-3], "q": 1},
    ],
)
def test_options_that_disagree_are_both_named(options):
    with pytest.raises(ValueError, match=".*".join(options)):
        call(**options)


def test_the_manual_has_every_option_status_and_field():
    page = (Path(__file__).parents[2] / "docs" / "options.md").read_text("utf-8")
    names = [
        *NAMES,
        *iq.Status,
        *(field.name for kind in (iq.Result, iq.Iteration) for field in fields(kind)),
    ]
    assert [name for name in names if f"`{name}`" not in page] == []
