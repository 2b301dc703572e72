"""Pyomo models solved end to end, against published and closed-form optima."""

import gc
import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo_cases import CONVEX, place, slack, xyz
from scipy.optimize import minimize

import iarqp_con as iq

SUBSOLVERS = ["auto", "ipopt", "cvxpy"]
MATRIX = np.array([[1.0, 2, 0, -1], [2, -1, 1, 0], [0, 1, 3, 1], [-1, 0, 1, -2]])


def vector_model(start, bounds=(None, None)):
    model = pyo.ConcreteModel()
    pairs = bounds if isinstance(bounds, list) else [bounds] * len(start)
    model.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)), bounds=lambda _, i: pairs[i])
    model.limits = pyo.ConstraintList()
    return model, list(model.x.values())


def hs5():
    model, (a, b) = vector_model([0, 0], [(-1.5, 4), (-3, 3)])
    model.cost = pyo.Objective(expr=pyo.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1)
    return model, -math.sqrt(3) / 2 - math.pi / 3


def hs45():
    model, x = vector_model([2] * 5, [(0, i) for i in range(1, 6)])
    model.cost = pyo.Objective(expr=2 - pyo.prod(x) / 120)
    return model, 1


def eigenvalue(sense):
    model, x = vector_model([0] * 4)
    model.limits.add(sum(entry**2 for entry in x) <= 4)
    model.cost = pyo.Objective(
        expr=sum(MATRIX[i, j] * x[i] * x[j] for i in range(4) for j in range(4)), sense=sense
    )
    return model, 4 * np.linalg.eigvalsh(MATRIX)[0 if sense == pyo.minimize else -1]


def hs29():
    model, (a, b, c) = vector_model([1, 1, 1])
    model.limits.add(48 - a**2 - 2 * b**2 - 4 * c**2 >= 0)
    model.cost = pyo.Objective(expr=-a * b * c)
    return model, -16 * math.sqrt(2)


def hs37():
    model, (a, b, c) = vector_model([10, 10, 10], (0, 42))
    model.limits.add((0, a + 2 * b + 2 * c, 72))
    model.cost = pyo.Objective(expr=a * b * c, sense=pyo.maximize)
    return model, 3456


def hs41():
    model, (a, b, c, d) = vector_model([2] * 4, [(0, 1)] * 3 + [(0, 2)])
    for scale in (1, 3):
        model.limits.add(scale * (a + 2 * b + 2 * c) == scale * d)
    model.cost = pyo.Objective(expr=2 - a * b * c)
    return model, 52 / 27


PROBLEMS = {
    "box HS5": hs5,
    "box HS45": hs45,
    "ball least eigenvalue": lambda: eigenvalue(pyo.minimize),
    "ball greatest eigenvalue": lambda: eigenvalue(pyo.maximize),
    "ellipsoid HS29": hs29,
    "polyhedron HS37": hs37,
    "polyhedron HS41": hs41,
}


def assert_feasible(model, point):
    for variable, value in zip(model.x.values(), point, strict=True):
        assert not (variable.has_lb() and value < variable.lb) and not (
            variable.has_ub() and value > variable.ub
        )
        variable.set_value(float(value))
    for constraint in model.limits.values():
        assert min(constraint.lslack(), constraint.uslack()) >= (-1e-9 if constraint.equality else 0)


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_known_optima(name, subsolver):
    model, optimum = PROBLEMS[name]()
    result = iq.solve(model, subsolver=subsolver)
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=1e-6)
    assert pyo.value(model.cost) == pytest.approx(result.fun, rel=1e-12)
    assert result.x.tolist() == [variable.value for variable in model.x.values()]
    assert_feasible(model, result.x)


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
@pytest.mark.parametrize("name", ["box HS45", "ellipsoid HS29", "polyhedron HS37", "polyhedron HS41"])
def test_a_python_objective_is_called_only_inside_and_counted_truly(name, subsolver):
    model, _ = PROBLEMS[name]()
    model.cost.deactivate()
    calls = {lambda x: np.cos(x).sum(): [], lambda x: -np.sin(x): [], lambda x: -np.diag(np.cos(x)): []}

    def recorded(function):
        return lambda x: calls[function].append(x.copy()) or function(x)

    result = iq.solve(
        model, objective=iq.Function(*map(recorded, calls)), variables=model.x, subsolver=subsolver
    )
    assert result.success
    assert [result.nfev, result.njev, result.nhev] == [len(points) for points in calls.values()]
    for points in calls.values():
        for point in points:
            assert_feasible(model, point)


def test_a_python_objective_adds_to_the_models_own_in_its_sense():
    model = xyz(lambda x, y, z: x + y + z <= 2, lambda x, y, z: 3 - (y - 1) ** 2, pyo.maximize)
    result = iq.solve(
        model, objective=lambda v: -((v[0] - 2) ** 2) - (v[1] - 0.5) ** 2, variables=[model.z, model.x]
    )
    assert result.x == pytest.approx([1.5, 0], abs=1e-5)
    assert (result.fun, model.y.value) == pytest.approx((2.25, 0.5), abs=1e-5)


def with_suffixes(model):
    model.dual, model.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return model


def gradient(model, expression, point):
    def value(shifted):
        place(model, shifted)
        return pyo.value(expression)

    return np.array([value(point + step) - value(point - step) for step in 1e-7 * np.eye(3)]) / 2e-7


@pytest.mark.parametrize("name", [name for name in CONVEX if "absolute" not in name])
def test_each_spelling_gives_the_nearest_point_and_its_multiplier(name):
    """For a convex problem these conditions prove optimality, whatever the solver did."""
    rng = np.random.default_rng(1)
    model = with_suffixes(xyz(CONVEX[name]))
    target = next(
        point for point in rng.uniform([-2, 0.3, 0.3], 2.7, (999, 3)) if -9 < slack(model, point) < -0.2
    )
    sign = 1 if len(name) % 2 else -1
    distance = sum(
        (variable - end) ** 2 for variable, end in zip((model.x, model.y, model.z), target, strict=True)
    )
    model.cost = pyo.Objective(expr=sign * distance, sense=sign)
    result = iq.solve(model)
    assert result.success
    assert 0 <= slack(model, result.x) < 1e-5
    dual, costs = model.dual[model.limit], [model.rc[variable] for variable in (model.x, model.y, model.z)]
    assert sign * dual * (1 if model.limit.has_ub() else -1) < 0
    assert gradient(model, model.cost, result.x) == pytest.approx(
        dual * gradient(model, model.limit.body, result.x) + costs, abs=1e-3
    )


def test_the_dual_of_a_constraint_that_became_a_bound():
    model = with_suffixes(xyz(lambda x, y, z: 2 * abs(x) <= 1, lambda x, y, z: 3 * x + y))
    assert iq.solve(model).fun == pytest.approx(-1.5)
    assert (model.dual[model.limit], model.rc[model.x], model.rc[model.y]) == pytest.approx(
        (-1.5, 0, 1), abs=1e-5
    )


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("load_solutions", [True, False])
def test_duals_and_reduced_costs_are_those_of_highs(sense, load_solutions):
    def program():
        model, (a, b, c, d, e) = vector_model([0] * 5, (0, 4))
        for row in (a + b + c == 5, (1, a - d, 2), -2 * e <= -1, b + e >= 1, a + d <= 20):
            model.limits.add(row)
        model.cost = pyo.Objective(expr=a + 2.5 * b + 4 * c + 0.7 * d + 3 * e, sense=sense)
        return with_suffixes(model)

    model, reference = program(), program()
    pyo.SolverFactory("appsi_highs").solve(reference)
    results = pyo.SolverFactory("iarqp").solve(model, load_solutions=load_solutions)
    if not load_solutions:
        assert ([variable.value for variable in model.x.values()], len(model.dual)) == ([0] * 5, 0)
        model.solutions.load_from(results)

    def answer(solved):
        pairs = [(variable.value, solved.rc[variable]) for variable in solved.x.values()]
        return [*np.ravel(pairs), *(solved.dual[constraint] for constraint in solved.limits.values())]

    assert pyo.check_optimal_termination(results)
    assert answer(model) == pytest.approx(answer(reference), abs=1e-6)
    assert not any(variable.stale for variable in model.x.values())


def test_the_dual_of_an_equality():
    model = with_suffixes(xyz(lambda x, y, z: y + z == 1, lambda x, y, z: y + 2 * z))
    pyo.SolverFactory("iarqp").solve(model)
    assert (model.dual[model.limit], model.rc[model.z], model.x.value) == (
        pytest.approx(1),
        pytest.approx(1),
        None,
    )


def test_the_plug_in_has_the_usual_interface(capfd):
    model, optimum = hs5()
    with pyo.SolverFactory("iarqp", options={"maxiter": 1}) as solver:
        assert solver.available()
        results = solver.solve(model, keepfiles=False, symbolic_solver_labels=True)
        assert not pyo.check_optimal_termination(results)
        assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
        assert capfd.readouterr().out == ""
        results = solver.solve(model, options={"maxiter": 100}, tee=True, timelimit=100)
    assert pyo.check_optimal_termination(results)
    assert len(capfd.readouterr().out.splitlines()) > solver.result.nit
    assert results.problem.upper_bound == pytest.approx(optimum)
    assert "optimal" in str(results)
    assert dict(solver.options) == {"maxiter": 1}
    solver.solve(model, options_string="tol=1e-3 subsolver=cvxpy")
    assert solver.result.certificate[0].threshold == 1e-3
    solver.set_options("tole=1e-3")
    with pytest.raises(TypeError, match="tol"):
        solver.solve(model)


def test_an_empty_set_names_its_conflict_and_leaves_the_model_alone():
    model = xyz(lambda x, y, z: y + z == 1, lambda x, y, z: x**2 + y**2)
    model.least = pyo.Constraint(expr=model.y >= 2)
    model.idle = pyo.Constraint(expr=model.x + model.y <= 9)
    results = pyo.SolverFactory("iarqp").solve(model)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert not pyo.check_optimal_termination(results)
    assert all(name in results.solver.message for name in ("limit", "least", "lower bound of z"))
    assert ("idle" in results.solver.message, model.x.value) == (False, None)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda m: m.y.fix(4, skip_validation=True), "fixed value of y"),
        (lambda m: (m.y.fix(3), m.z.fix(3)), "limit"),
        (lambda m: m.limit.set_value(pyo.sqrt(m.x**2 + m.y**2) <= -1), "limit"),
        (lambda m: m.limit.set_value(pyo.exp(m.y) + pyo.exp(m.z) <= 1), "limit"),
        (lambda m: m.limit.set_value(pyo.Constraint.Infeasible), "limit"),
    ],
)
def test_other_ways_to_be_empty(change, name):
    model = xyz(lambda x, y, z: y + z <= 5, lambda x, y, z: x * y)
    change(model)
    result = iq.solve(model)
    assert (result.status, result.nfev) == ("infeasible", 0)
    assert name in result.message


def test_an_unbounded_model():
    model, (a, b) = vector_model([1, 1], (0, None))
    model.cost = pyo.Objective(expr=a * b, sense=pyo.maximize)
    assert (
        pyo.SolverFactory("iarqp").solve(model).solver.termination_condition
        == pyo.TerminationCondition.unbounded
    )


def test_nothing_free():
    model, x = vector_model([2, 2, 2])
    model.cost = pyo.Objective(
        expr=sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(2))
    )
    model.x.fix()
    result = iq.solve(model)
    assert (result.success, result.fun) == (True, 802)


def test_bounds_alone_are_a_model():
    model, (a,) = vector_model([7], (0, 1))
    assert (iq.solve(model).success, a.value) == (True, 1)


def test_no_objective_finds_a_feasible_point():
    model = xyz(CONVEX["hyperbola"])
    assert iq.solve(model).success
    assert model.limit.slack() >= 0


@pytest.mark.parametrize(
    "remove", [lambda n: n.fix(0), lambda n: n.setub(0), lambda n: n.model().limits.add(3 * n == 0)]
)
def test_a_gibbs_energy_from_zero_with_one_species_absent(remove):
    model, x = vector_model([0, 0, 0, 0], (0, None))
    energies = np.array([0.0, 1.0, -0.5, -9.0])
    model.limits.add(sum(x) == 2)
    model.cost = pyo.Objective(
        expr=sum(n * (g + pyo.log(n / sum(x))) for n, g in zip(x, energies, strict=True))
    )
    remove(x[3])
    weights = np.exp(-energies[:3])
    assert iq.solve(model).x[:3] == pytest.approx(2 * weights / weights.sum(), abs=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        lambda n, total: n * (pyo.log(n) - pyo.log(total)),
        lambda n, total: n * (pyo.log(n) + total),
        lambda n, total: n**1.5,
    ],
)
@pytest.mark.parametrize("remove", [lambda n: n.fix(0), lambda n: n.model().limits.add(3 * n == 0)])
def test_other_spellings_of_a_species_that_becomes_absent(term, remove):
    model, x = vector_model([0.1, 0.7, 0.2], (0, None))
    model.limits.add(sum(x) == 1)
    model.cost = pyo.Objective(expr=sum(term(n, sum(x)) for n in x))
    x[2].fix()
    assert iq.solve(model).x == pytest.approx([0.4, 0.4], abs=1e-5)
    x[2].unfix()
    remove(x[2])
    assert iq.solve(model).x[:2] == pytest.approx([0.5, 0.5], abs=1e-5)


def test_an_absent_element_removes_its_species_and_spares_the_other_duals():
    model, (a, b, c, d, e, idle) = vector_model([None] * 6, (0, None))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.amount = pyo.Param(initialize=0, mutable=True)
    model.limits.add(e <= d)
    model.limits.add(c + 2 * d == model.amount)
    total, unused = model.limits.add(a + b + c == 1), model.limits.add(3 * idle <= 0)
    model.cost = pyo.Objective(expr=sum(n * pyo.log(n) for n in (a, b, c, d, e)) - 6 * idle)
    result = iq.solve(model)
    assert result.success
    assert result.x == pytest.approx([0.5, 0.5, 0, 0, 0, 0], abs=1e-6)
    assert model.dual[total] == pytest.approx(1 + math.log(0.5), abs=1e-5)
    assert model.dual[unused] <= -2 + 1e-6
    model.amount = 1
    assert iq.solve(model).x[:5].min() > 0.1


def test_the_answer_can_be_stored_in_the_results_and_loaded_into_a_block():
    model, solver = xyz(objective=lambda x, y, z: (x - 1) ** 2), pyo.SolverFactory("iarqp")
    model.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.ipopt_zL_out[model.x] = 7
    model.y.value = model.z.value = 0
    results = solver.solve(model)
    assert len(results.solution) == model.ipopt_zL_out[model.x] == 0
    model.solutions.store_to(results)
    assert results.solution(0).variable["x"]["Value"] == pytest.approx(1)

    model.part = pyo.Block()
    model.part.w = pyo.Var(bounds=(1, 2))
    model.part.cost = pyo.Objective(expr=-(model.part.w**2))
    results = solver.solve(model.part, load_solutions=False)
    assert model.part.w.value is None
    model.part.solutions.load_from(results)
    assert model.part.w.value == 2


def test_a_pyomo_expression_is_no_python_objective():
    model = xyz()
    with pytest.raises(iq.ModelError, match="objective= takes a Python function"):
        iq.solve(model, objective=model.x**2)


def test_an_assumed_constraint_is_solved_and_declared():
    model = with_suffixes(xyz(lambda x, y, z: z <= pyo.sin(y), lambda x, y, z: y / 2 - z))
    result = pyo.SolverFactory("iarqp").solve(model, options={"assume_convex": True})
    assert pyo.check_optimal_termination(result)
    assert "assum" in result.solver.message
    assert (model.y.value, model.dual[model.limit]) == pytest.approx((math.pi / 3, -1), abs=1e-5)
    assert model.z.value <= math.sin(model.y.value)


def test_an_assumed_constraint_travels_to_a_process_pool():
    model = xyz(lambda x, y, z: z <= pyo.sin(y), lambda x, y, z: y / 2 - z)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        result = iq.solve(model, assume_convex=True, starts=2, executor=pool)
    assert (result.success, model.y.value) == (True, pytest.approx(math.pi / 3, abs=1e-5))


def test_a_ratio_that_is_fixed_is_a_linear_equality_with_its_dual():
    model = with_suffixes(xyz(lambda x, y, z: y / z == 0.3, lambda x, y, z: -y))
    assert iq.solve(model).fun == pytest.approx(-0.9)
    assert model.dual[model.limit] == pytest.approx(-3, abs=1e-5)


def test_a_sign_may_come_from_a_row():
    model = xyz(lambda x, y, z: 1 / x <= y, lambda x, y, z: x + y)
    model.order = pyo.Constraint(expr=3 * model.x >= model.z)
    assert iq.solve(model).fun == pytest.approx(2)


def test_many_like_constraints_have_their_own_duals():
    n = 25
    model, x = vector_model([0] * (2 * n))
    for i in range(n):
        model.limits.add(pyo.exp(x[i]) + pyo.exp(x[n + i]) <= 2 + i)
    model.cost = pyo.Objective(expr=sum(x), sense=pyo.maximize)
    assert iq.solve(with_suffixes(model)).success
    assert [model.dual[limit] for limit in model.limits.values()] == pytest.approx(
        2 / (2 + np.arange(n)), abs=1e-4
    )


def test_a_second_solve_sees_the_change_and_starts_from_the_last_answer():
    model, (a, b) = vector_model([-1.2, 1], (-2, 2))
    model.p = pyo.Param(initialize=1, mutable=True)
    model.limits.add(a + b <= 1.5 * model.p)
    model.cost = pyo.Objective(expr=100 * (b - a**2) ** 2 + (model.p - a) ** 2)
    first = iq.solve(model)
    model.p = 1.1
    second = iq.solve(model)
    expected = minimize(lambda a: 100 * (1.65 - a[0] - a[0] ** 2) ** 2 + (1.1 - a[0]) ** 2, 0.9)
    assert second.fun == pytest.approx(expected.fun)
    assert second.history[0].x == pytest.approx(first.x, abs=1e-12)


def test_solves_in_threads_give_the_same_answers():
    alone = [iq.solve(build()[0]).x.tolist() for build in PROBLEMS.values()]
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(iq.solve, [build()[0] for build in PROBLEMS.values()])
    assert [result.x.tolist() for result in results] == alone
    assert gc.isenabled()


def test_certify_leaves_the_variables_alone():
    model, _ = eigenvalue(pyo.minimize)
    assert iq.certify(model).status == "not_optimal"
    assert [variable.value for variable in model.x.values()] == [0] * 4


@pytest.mark.parametrize(("order", "optimum"), [(3, 0), (4, -1)])
def test_higher_orders_need_nothing_from_the_user(order, optimum):
    model, (a, b) = vector_model([0, 0])
    model.limits.add(a**2 + b**2 <= 1)
    model.cost = pyo.Objective(expr=b**2 - a**4)
    assert iq.solve(model, q=order).fun == pytest.approx(optimum, abs=1e-6)
