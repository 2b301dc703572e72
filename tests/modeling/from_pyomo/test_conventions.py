"""What Pyomo's users write for other solvers."""

import io

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo_cases import xyz

import iarqp_con as iq


def disc():
    """Its optimum is -2 at (1, 1, 0), where the dual is -1/2."""
    model = xyz(lambda x, y, z: x * x + y * y <= 2, lambda x, y, z: 3 * z - x - y)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


@pytest.mark.parametrize(
    ("objective", "sense", "best"),
    [
        (lambda x, y, z: abs(x) ** 3 - 3 * x, pyo.minimize, -2),
        (lambda x, y, z: abs(x - 1) + 2 * abs(y - 2) - x * x / 10, pyo.minimize, -0.1),
        (lambda x, y, z: x * y / 10 - abs(x - 1) - abs(y - 2), pyo.maximize, 0.2),
        (lambda x, y, z: pyo.cos(abs(y + 1)) + abs(x) ** 2, pyo.minimize, -1),
    ],
)
def test_abs_in_the_objective(objective, sense, best):
    model = xyz(objective=objective, sense=sense)
    result = iq.solve(model)
    assert result.success and (result.fun, pyo.value(model.cost)) == pytest.approx((best, best), abs=1e-6)


def test_options_as_text_and_as_ipopt_names_them():
    solver = pyo.SolverFactory("iarqp", executable="ipopt")
    solver.options.update({"tol": "1e-4", "print_level": 0, "linear_solver": "ma27"})
    solver.options["assume_convex"], solver.options["max_iter"] = "no", "0"
    assert solver.solve(disc()).solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert pyo.check_optimal_termination(solver.solve(disc(), options={"maxiter": "50"}))
    assert solver.result.certificate[0].threshold == 1e-4
    with pytest.raises(TypeError, match="no option 'maxitre'"):
        solver.solve(disc(), options={"maxitre": 3})


def test_the_log_goes_to_its_file_and_a_bad_path_changes_nothing(tmp_path, capsys):
    solver, model = pyo.SolverFactory("iarqp"), disc()
    with pytest.raises(FileNotFoundError):
        solver.solve(model, logfile=tmp_path / "missing" / "run.log")
    assert model.x.value is None
    solver.solve(model, logfile=str(tmp_path / "run.log"))
    text = (tmp_path / "run.log").read_text()
    assert "accepted" in text and str(solver.result) in text and not capsys.readouterr().out


def test_ipopts_suffixes_hold_the_bounds_multipliers():
    model = disc()
    model.ipopt_zL_out, model.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    pyo.SolverFactory("iarqp").solve(model)
    assert (model.ipopt_zL_out[model.z], model.ipopt_zU_out[model.z]) == pytest.approx((3, 0))


def test_variables_of_two_models_may_share_a_name():
    other, model = xyz(), xyz()
    model.cost = pyo.Objective(expr=(model.x - 1) ** 2 + (other.x + 2) ** 2)
    pyo.SolverFactory("iarqp").solve(model)
    assert (model.x.value, other.x.value) == pytest.approx((1, -2), abs=1e-6)


@pytest.mark.parametrize("way", ["plug-in", "later", "solve"])
def test_a_kernel_model(way):
    block = pmo.block()
    block.x = pmo.variable_list(pmo.variable(lb=0) for _ in range(3))
    block.size, block.dual = pmo.parameter(2), pmo.suffix(direction=pmo.suffix.IMPORT)
    block.inner = pmo.block()
    block.inner.disc = pmo.constraint(block.x[0] ** 2 + block.x[1] ** 2 <= block.size)
    block.rows = pmo.matrix_constraint(np.array([[0, 0, 1.0]]), lb=1, x=block.x)
    block.cone = pmo.conic.quadratic(block.x[2], [block.x[0]])
    block.cost = pmo.objective(block.x[0] + block.x[1] - block.x[2] ** 2 / 4, sense=pmo.maximize)
    block.cone.deactivate()
    if way == "solve":
        iq.solve(block)
    else:
        results = pmo.SolverFactory("iarqp").solve(block, load_solutions=way != "later")
        if way == "later":
            assert block.x[0].value is None
            block.load_solution(results.solution(0))
    assert [x.value for x in block.x] == pytest.approx([1, 1, 1], abs=1e-5)
    assert (block.dual[block.inner.disc], block.dual[block.rows[0]]) == pytest.approx((0.5, -0.5), abs=1e-5)
    block.size.value = 8
    block.cone.activate()
    iq.solve(block)
    assert block.x[2].value == pytest.approx(block.x[0].value) and block.x[0].value > 1.1


def test_the_newer_interface():
    from pyomo.contrib.solver.common.factory import SolverFactory
    from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
    from pyomo.contrib.solver.common.util import NoOptimalSolutionError

    solver, model, log = SolverFactory("iarqp"), disc(), io.StringIO()
    results = solver.solve(model, load_solutions=False, tee=log, solver_options={"tol": 1e-8})
    assert solver.available() and results.solution_status == SolutionStatus.optimal
    assert model.x.value is None and "accepted" in log.getvalue()
    assert results.incumbent_objective == pytest.approx(-2)
    assert results.solution_loader.get_duals()[model.limit] == pytest.approx(-0.5)
    assert results.solution_loader.get_reduced_costs([model.z])[model.z] == pytest.approx(3)
    results.solution_loader.load_vars([model.y])
    assert (model.x.value, model.y.value) == (None, pytest.approx(1))
    solver.solve(model)
    assert (model.x.value, model.dual[model.limit]) == pytest.approx((1, -0.5), abs=1e-5)
    assert pyo.check_optimal_termination(pyo.SolverFactory("iarqp_v2").solve(disc()))

    model.far = pyo.Constraint(expr=model.x >= 2)
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(model)
    results = solver.solve(model, raise_exception_on_nonoptimal_result=False, load_solutions=False)
    assert results.termination_condition == TerminationCondition.provenInfeasible
