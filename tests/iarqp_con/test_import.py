"""What the import loads and changes. Each case needs an interpreter of its own."""

import subprocess
import sys

import pytest

HEAVY = "cvxpy", "pyomo", "casadi", "jax", "torch", "tqdm", "matplotlib", "dask", "distributed", "cyipopt"
CVXPY = """
x = cp.Variable(2)
problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= 1])
assert abs(problem.solve(method="iarqp") - 2) < 1e-6
"""
PYOMO = """
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

for solver in (pyo.SolverFactory("iarqp"), pyo.SolverFactory("iarqp_v2"), NewFactory("iarqp")):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    model.cost = pyo.Objective(expr=(model.x - 2) ** 2)
    solver.solve(model)
    assert abs(model.x.value - 1) < 1e-6
"""


def run(*lines):
    done = subprocess.run([sys.executable, "-c", "\n".join(lines)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_solve_with_bounds_and_rows_loads_no_heavy_package():
    run(f"""
import sys
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess
import iarqp_con as iq

rows = [LinearConstraint([[1, 1, 1]], 1, 1), {{"type": "ineq", "fun": lambda x: x[0] - 2 * x[1]}}]
for given in ({{}}, {{"jac": rosen_der}}, {{"jac": rosen_der, "hess": rosen_hess}}):
    assert iq.minimize(rosen, [3, 0, 0], bounds=[(0, 2)] * 3, constraints=rows, **given).success
assert not (loaded := [name for name in {(*HEAVY, "scipy.stats")} if name in sys.modules]), loaded
""")


def test_the_import_changes_nothing_of_others():
    run("""
import multiprocessing, unittest, warnings
import numpy as np

np.random.seed(0)
import iarqp_con

assert np.random.random() == np.random.RandomState(0).random()
multiprocessing.set_start_method("spawn")
with unittest.TestCase().assertWarns(UserWarning):
    warnings.warn("a warning")
""")


@pytest.mark.parametrize("step", [1, -1], ids=["before", "after"])
def test_the_plugins_work_whichever_is_imported_first(step):
    imports = ["import iarqp_con", "import cvxpy as cp, pyomo.environ as pyo"][::step]
    run(*imports, CVXPY, PYOMO, "assert type(cp.__loader__).__module__.startswith('_frozen_importlib')")


def test_a_reader_may_be_what_imports_its_language():
    readers = [f"import iarqp_con.modeling.from_{name}.model" for name in ("cvxpy", "pyomo")]
    run(*readers, "import cvxpy as cp, pyomo.environ as pyo", CVXPY, PYOMO)
