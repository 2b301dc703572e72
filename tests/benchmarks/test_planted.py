"""A slice of the planted problems: every disguise gets the planted verdict and value, from inside the set."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import iarqp_con as iq
from harness.planted import trial
from harness.planted.disguises import HARSH, MILD
from harness.planted.languages import SOLVERS
from harness.planted.trial import attempt, judge, watched
from iarqp_con.objectives.estimation import probes
from iarqp_con.result import Status
from iarqp_con.subproblems.geometry import membership

numbered = partial(trial.numbered, only=MILD)
SLICE = range(32, 52)
HARD = {
    31: "cones beside a far origin, in uneven units",
    44: "a ray on its cone's boundary",
    72: "a shift",
    38: "a ray beside cones",
    17: "a steady fall, under steps that swing",
    317: "a ray with variables that lag",
    433: "a ray in uneven units",
    489: "room that is learnt again from a nearer point",
    239: "values alone, with an axis far longer than the set is wide",
    361: "multipliers that need repair",
    872: "room that was misjudged from outside the set",
    1996: "a first step that is 100,000 times too long",
    360: "a measured curvature that a pressed cone spoils",
    738: "a valley that only an auxiliary variable blocks",
    1411: "rows that passed for equalities, beside a far origin",
    1829: "a row that must be released along a valley",
    1534: "values alone, in a set far smaller than its distance",
}


def assert_solved(problem):
    outcome = attempt(problem, verbose=False)
    assert (outcome.word, outcome.calls_outside) == ("solved", 0), f"{problem}: {outcome.detail}"


@pytest.mark.parametrize("number", SLICE)
def test_a_disguise_changes_nothing(number):
    assert_solved(numbered(number, largest=6))


@pytest.mark.parametrize("number", HARD, ids=HARD.values())
def test_hard_ones(number):
    assert_solved(numbered(number))


@pytest.mark.parametrize("factor", [1.003, 1.007, 1.012, 1.019])
def test_values_alone_at_a_vertex_in_uneven_units(factor):
    problem = numbered(993)
    assert_solved(replace(problem, size=factor * problem.size))


@pytest.mark.parametrize("factor", [1.007, 1.012, 1.013])
def test_differences_that_hide_a_fall_give_no_success(factor, monkeypatch):
    monkeypatch.setattr(membership, "deeper_way", lambda *_: None)  # the probes then have hardly any room
    monkeypatch.setattr(probes, "TILTS", probes.TILTS[:8])
    problem = numbered(993)
    outcome = attempt(replace(problem, size=factor * problem.size), verbose=False, maxiter=80)
    assert outcome.word in ("solved", "unsolved"), outcome.detail


def test_the_slice_holds_every_verdict_and_language():
    problems = [numbered(number, largest=6) for number in SLICE]
    assert {problem.plain.verdict for problem in problems} == {"minimiser", "infeasible", "unbounded"}
    assert {problem.language for problem in problems} == set(SOLVERS)


def test_the_judge_sees_false_verdicts_and_calls_outside():
    problem, outside = numbered(72), []
    plain = problem.plain
    right = iq.Result(problem.x(plain.answer), problem.size * plain.value, Status.CONVERGED, "")
    assert judge(problem, right)[0] == "solved"
    for change in ({"status": Status.INFEASIBLE}, {"fun": right.fun + problem.size}, {"x": right.x - 1}):
        assert judge(problem, replace(right, **change))[0] == "false"
    watched(problem, outside).fun(np.nextafter(problem.x(plain.lower), -np.inf).clip(-1e9))
    assert len(outside) == 1


@pytest.mark.parametrize("name", HARSH)
def test_a_harsh_disguise_keeps_the_planted_answer_and_the_judge_still_sees_a_wrong_one(name):
    problems = [trial.numbered(number, largest=10) for number in range(60)]
    problems = [p for p in problems if name in p.disguises and p.plain.verdict == "minimiser"]
    assert len(problems) > 3
    for problem in problems:
        plain = problem.plain
        for offset, word in ((0.0, "solved"), (0.05, "false")):
            x = problem.x(plain.answer + offset)
            result = iq.Result(x, problem.size * plain.value, Status.CONVERGED, "")
            assert judge(problem, result)[0] == word, str(problem)


def test_a_start_in_a_set_whose_interior_is_not_found_raises_nothing():
    outcome = attempt(trial.numbered(2139), verbose=False, maxiter=2)
    assert outcome.word in ("solved", "unsolved") and not outcome.calls_outside, outcome.detail
