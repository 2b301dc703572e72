"""Sends the installed SciPy's own tests of its constrained methods to the product, and counts the outcomes.

Each call of ``scipy.optimize.minimize`` with such a method goes to ``iq.minimize``, with the same arguments.
A test counts if it made such a call. A failure is sorted by its error and by the line that failed, with rules
that are model-labelled; whatever fits none is listed.
"""

import argparse
import contextlib
import inspect
import io
import re
import time
from collections import Counter
from functools import cache
from pathlib import Path

import pytest
import scipy
import scipy.optimize

import iarqp_con as iq

FILES = (
    "slsqp minimize_constrained constraint_conversion constraints cobyla cobyqa tnc lbfgsb_hessinv optimize"
)
METHODS = ("slsqp", "trust-constr", "cobyla", "cobyqa", "l-bfgs-b", "tnc")
OTHER = "other"
# The internals are L-BFGS-B's stored pairs, the NaN that SciPy puts in a gradient when it differences a
# constraint, and the effects of options that tune one method.
RULES = {
    "a nonconvex set, shown by three points": r"makes the set nonconvex",
    "expects SciPy's own warning or error": r"DID NOT (RAISE|WARN)|Regex pattern did not match",
    "checks SciPy's status code or message": r"\.status|\.message|\['(status|message)'\]",
    "checks SciPy's counts": r"\b(nfev|njev|nit|niter|funccalls|gradcalls)\b",
    "checks SciPy's internals": r"no attribute 'sk'|res\.jac\[i_eb\]|^\S*_(ftol|maxls|violation) ",
}


@cache
def may_call_minimize(owner):
    parts = owner.__mro__[:-1] if inspect.isclass(owner) else [owner]
    return any("minimize" in inspect.getsource(part) for part in parts)


def is_of_another_method(item):
    method = getattr(getattr(item, "callspec", None), "params", {}).get("method")
    return isinstance(method, str) and method.lower() not in METHODS


class Redirect:
    """A pytest plug-in."""

    def __init__(self):
        self.own, self.calls, self.outcomes = scipy.optimize.minimize, 0, {}

    def minimize(self, fun, x0, args=(), method=None, *others, **given):
        is_constrained = method is None and (given.get("bounds") is not None or given.get("constraints"))
        if not (is_constrained or (isinstance(method, str) and method.lower() in METHODS)):
            return self.own(fun, x0, args, method, *others, **given)
        self.calls += 1
        return iq.minimize(fun, x0, args, method, *others, **given)

    def pytest_collection_modifyitems(self, items):
        items[:] = [
            item
            for item in items
            if may_call_minimize(item.cls or item.function) and not is_of_another_method(item)
        ]

    def pytest_runtest_setup(self):
        self.calls = 0

    def pytest_runtest_makereport(self, item, call):
        if call.when != "call" or not self.calls:
            return
        error = call.excinfo
        if error is None:
            self.outcomes[item.nodeid] = "passed", ""
        elif not error.errisinstance((pytest.skip.Exception, pytest.xfail.Exception)):
            lines = [str(entry.statement) for entry in error.traceback if entry.path == item.path]
            evidence = " ".join(f"{lines[-1] if lines else ''} => {error.exconly().splitlines()[0]}".split())
            kind = next(
                (kind for kind, rule in RULES.items() if re.search(rule, f"{item.name} {evidence}")), OTHER
            )
            self.outcomes[item.nodeid] = kind, evidence


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--files", nargs="+", default=FILES.split(), help="of scipy/optimize/tests, without test_"
    )
    parser.add_argument("--match", default="", help="pytest's -k expression")
    parser.add_argument("--all", action="store_true", help="list the failures of every kind")
    arguments = parser.parse_args()
    folder, redirect, began = Path(scipy.optimize.__file__).parent / "tests", Redirect(), time.process_time()
    scipy.optimize.minimize = redirect.minimize
    paths = [str(folder / f"test_{name}.py") for name in arguments.files]
    settings = ["-c", "/dev/null", "--rootdir", str(folder), "-p", "no:cacheprovider", "--tb=no"]
    with contextlib.redirect_stdout(io.StringIO()):
        pytest.main([*paths, *settings, "-k", arguments.match], [redirect])
    for name, (kind, evidence) in redirect.outcomes.items():
        if kind == OTHER or (arguments.all and evidence):
            print(f"{name}\n    {kind}: {evidence[:300]}")
    counts = Counter(kind for kind, _ in redirect.outcomes.values())
    print(f"SciPy {scipy.__version__}: {counts.total()} tests, {time.process_time() - began:.0f} s")
    for kind in ("passed", *RULES, OTHER):
        print(f"{counts[kind]:5d}  {kind}")


if __name__ == "__main__":
    main()
