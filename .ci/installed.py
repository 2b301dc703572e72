"""Checks an installed copy of the package: installed.py {with-cyipopt,without-cyipopt} CLONE."""

import sys
from importlib.util import find_spec
from pathlib import Path

import iarqp_con as iq

has_cyipopt, clone = sys.argv[1] == "with-cyipopt", Path(sys.argv[2])
package = Path(iq.__file__).parent

assert package.is_relative_to(sys.prefix), f"iarqp_con came from {package}"
assert (find_spec("cyipopt") is not None) == has_cyipopt
assert (package / "py.typed").exists()
for folder in ("modeling", "subproblems"):
    assert not (package.parent / folder).exists(), f"{folder} was installed as a top-level package"
for source, target in (("iarqp_con", ""), ("modeling", "modeling"), ("subproblems", "subproblems")):
    for path in (clone / source).rglob("*.py"):
        assert (package / target / path.relative_to(clone / source)).exists(), f"{path} was not installed"


def solve_with_ipopt() -> iq.Result:
    return iq.minimize(lambda x: -x @ x, [0.5], jac=lambda x: -2 * x, bounds=[(0, 1)], subsolver="ipopt")


if has_cyipopt:
    result = solve_with_ipopt()
    assert result.success and abs(result.fun + 1) < 1e-6, result
else:
    try:
        solve_with_ipopt()
    except (ImportError, ValueError) as error:
        ways = [str(error).index(way) for way in ("pip install cyipopt`", "conda-forge", "cyipopt-wheels")]
        assert ways == sorted(ways), error
    else:
        raise AssertionError('subsolver="ipopt" ran without cyipopt')
