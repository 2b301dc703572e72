"""Sends the installed cvxpy's own tests to the product, and counts the outcomes.

Each ``problem.solve(...)`` in a test gets ``method="iarqp"``, and keeps its other arguments. A test counts if
it made such a call. A failure is sorted by its error and by the line that failed, with rules that are
model-labelled; whatever fits none is listed.
"""

import argparse
import contextlib
import inspect
import io
import os
import re
import time
from collections import Counter
from pathlib import Path

import cvxpy as cp
import pytest

import iarqp_con  # noqa: F401

FOLDER = Path(cp.__file__).parent / "tests"
LEFT_OUT = re.compile(
    r"(?<!nlp_)solver|clarabel|_write|backend|derivative|param_\w+_prog|openmp|stress|interfaces"
)
"""Files that test cvxpy's links to other solvers, its back ends, or its derivatives of a solution."""
SLOW = re.compile(r"constant_atoms|test_abs|huber_sum|entropy_related")
"""Files with hundreds of solves in a test, which run only if ``--tests`` names them."""
OTHER, LEFT = "other", "left out"
RULES = {
    "an integer set": r"is integer or boolean|is a finite set",
    "a nonconvex set": r"cannot be proved convex|nonlinear equality",
    "an atom with whole values": r"holds (ceil|floor|sign|length),",
    "an objective with kinks that is not convex": r"ModelError: The objective holds",
    "expects cvxpy's own warning, error or log": (
        r"DID NOT (RAISE|WARN)|not raised|not triggered|Regex pattern|warnings|Should warn|cm\.exception"
        r"|error_msg|CITATION|len\(output\)|has no value|gp=True needs"
    ),
    "reads cvxpy's internals or counts": r"\._cache|mock_|num_iters|extra_stats\[|share the id",
}


class Redirect:
    """A pytest plug-in. Calls that cvxpy makes itself, as for the value of an atom, stay with cvxpy."""

    def __init__(self, max_time, report):
        self.own, self.calls, self.outcomes = cp.Problem.solve, 0, {}
        self.max_time, self.report = max_time, report

    def solve(self, problem, caller, args, given):
        if "method" in given or FOLDER not in Path(caller).parents:
            return self.own(problem, *args, **given)
        self.calls += 1
        return self.own(problem, *args, **given, method="iarqp", max_time=self.max_time)

    def pytest_collectreport(self, report):
        if report.failed:
            self.report(report.nodeid, LEFT, report.longreprtext.splitlines()[-1], 0.0)

    def pytest_runtest_setup(self):
        self.calls, self.began = 0, time.process_time()

    def pytest_runtest_makereport(self, item, call):
        if call.when != "call" or not self.calls:
            return
        error, kind, evidence = call.excinfo, "passed", ""
        if error is not None:
            if error.errisinstance((pytest.skip.Exception, pytest.xfail.Exception)):
                return
            lines = [entry for entry in error.traceback if FOLDER in Path(entry.path).parents]
            line = [entry for entry in lines if entry.path.name != "base_test.py"][-1]
            evidence = " ".join(f"{line.lineno + 1}: {line.statement} => {error.exconly()}".split())
            kind = next((kind for kind, rule in RULES.items() if re.search(rule, evidence)), OTHER)
        if self.outcomes.get(item.nodeid, "passed") != "passed":  # an earlier subtest has failed
            return
        self.outcomes[item.nodeid] = kind
        self.report(item.nodeid, kind, evidence, time.process_time() - self.began)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tests", nargs="+", help="files or pytest's node ids, within cvxpy/tests")
    parser.add_argument("--max-time", type=float, default=60.0, help="seconds for one solve")
    parser.add_argument("--all", action="store_true", help="list every test")
    arguments, out = parser.parse_args(), os.fdopen(os.dup(1), "w")  # pytest captures the first

    def report(name, kind, evidence, seconds):
        if kind in (OTHER, LEFT) or arguments.all:
            print(f"{name} [{kind}, {seconds:.1f} s] {evidence[:400]}", file=out, flush=True)

    redirect, began = Redirect(arguments.max_time, report), time.process_time()
    cp.Problem.solve = lambda problem, *args, **given: redirect.solve(
        problem, inspect.currentframe().f_back.f_code.co_filename, args, given
    )
    files = [str(path.relative_to(FOLDER)) for path in sorted(FOLDER.rglob("test_*.py"))]
    files = [name for name in files if not (LEFT_OUT.search(name) or SLOW.search(name))]
    files = [name for name in files if ".solve(" in (FOLDER / name).read_text("utf-8")]
    settings = ["-c", "/dev/null", "--rootdir", str(FOLDER), "-p", "no:cacheprovider", "--tb=no"]
    settings.append("--continue-on-collection-errors")
    with contextlib.redirect_stdout(io.StringIO()):
        pytest.main([*(f"{FOLDER}/{name}" for name in arguments.tests or files), *settings], [redirect])
    counts = Counter(redirect.outcomes.values())
    print(f"cvxpy {cp.__version__}: {counts.total()} tests, {time.process_time() - began:.0f} s")
    for kind in ("passed", *RULES, OTHER):
        print(f"{counts[kind]:5d}  {kind}")


if __name__ == "__main__":
    main()
