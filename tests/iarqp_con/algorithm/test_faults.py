"""Objectives that fail, raise, lie or run away, and sets that are empty."""

import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from objective_sets import SHAPES
from run_cases import KINDS, START, Log, raising, run
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import LinearOperator

import iarqp_con as iq

CENTRE = np.array([1.5, -0.4, 0.3])


def bowl(x):
    return np.cosh(x - CENTRE).sum()


def bowl_gradient(x):
    return np.sinh(x - CENTRE)


def bowl_hessian(x):
    return np.diag(np.cosh(x - CENTRE))


def least_of_bowl(shape):
    x = cp.Variable(3)
    cost = cp.sum(cp.exp(x - CENTRE) + cp.exp(CENTRE - x)) / 2
    return cp.Problem(cp.Minimize(cost), shape.constraints(x)).solve(cp.CLARABEL)


def flaky(function, rng):
    def call(x):
        draw = rng.random()
        if draw < 0.05:
            raise iq.EvaluationError
        return function(x) + (
            np.nan if draw < 0.1 else np.inf if draw < 0.15 else -np.inf if draw < 0.2 else 0
        )

    return call


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("supplied", [1, 2, 3])
def test_a_fifth_of_the_evaluations_fail(name, supplied):
    shape = SHAPES[name]
    least = least_of_bowl(shape)
    for seed in range(2):
        rng, log = np.random.default_rng(seed), Log()
        callbacks = [log("any", flaky(f, rng)) for f in (bowl, bowl_gradient, bowl_hessian)[:supplied]]
        result = iq.minimize(iq.Function(*callbacks), shape.corner, constraints=shape.written())
        assert result.success and bowl(result.x) == pytest.approx(least, abs=1e-5), seed
        assert all(map(shape.holds, log.points))


@pytest.mark.parametrize("supplied", [2, 3])
@pytest.mark.parametrize("bounds", [(-2, 2), (-2, 0.5)])
def test_a_fifth_fail_in_a_curved_valley(supplied, bounds):
    clean = iq.minimize(rosen, [-1.2, 0.5], jac=rosen_der, bounds=bounds)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        callbacks = [flaky(f, rng) for f in (rosen, rosen_der, rosen_hess)[:supplied]]
        result = iq.minimize(iq.Function(*callbacks), [-1.2, 0.5], bounds=bounds)
        assert result.success and result.x == pytest.approx(clean.x, abs=1e-4), seed


@pytest.mark.parametrize("name", ["box", "simplex", "ball", "semidefinite"])
def test_a_failure_at_the_start_alone_is_cured_nearby(name):
    shape = SHAPES[name]

    def fun(x):
        assert shape.holds(x)
        return np.nan if np.abs(x - shape.corner).max() < 1e-2 else np.sum((x - 1 / 3) ** 2)

    result = iq.minimize(fun, shape.corner, jac=lambda x: 2 * (x - 1 / 3), constraints=shape.written())
    assert result.success and result.x == pytest.approx(1 / 3, abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["fun", "jac"])
def test_a_failure_everywhere_is_a_clear_error(kind, name):
    def hook(called, number):
        if called == name or kind in ("values", "pair"):
            raise iq.EvaluationError

    with pytest.raises(ValueError, match=r"fails .* at the start x0 = \[-1.2 .*Start where it is defined"):
        run(kind, Log(hook))


@dataclass(frozen=True)
class Frozen(Exception):
    reason: str = ""


ERRORS = [StopIteration, np.linalg.LinAlgError, RuntimeError, ValueError, TimeoutError, Frozen, SystemExit]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("error_type", ERRORS)
def test_exceptions_arrive_unchanged(kind, error_type):
    whole = Log()
    run(kind, whole, maxiter=8)
    for name, count in whole.calls.items():
        error, log = error_type("mine"), Log()
        log.hook = raising(error, name, count // 2 + 1)
        with pytest.raises(error_type) as caught:
            run(kind, log, maxiter=8)
        assert caught.value is error and error.__context__ is None and error.__cause__ is None
        assert caught.traceback[-1].name == "hook"
        partial = error.partial_result
        assert partial.status == "interrupted" and partial.nfev == log.calls["fun"]
        assert np.abs(partial.x).max() <= 2 and (kind == "sum" or rosen(partial.x) < rosen(START))


@pytest.mark.parametrize("subsolver", ["auto", "ipopt"])
@pytest.mark.parametrize("error_type", [StopIteration, np.linalg.LinAlgError, KeyError])
@pytest.mark.parametrize("is_operator", [False, True])
def test_exceptions_from_products_inside_a_large_step(subsolver, error_type, is_operator):
    error = error_type("mine")
    hessp = Log(raising(error, "hess", 12))("hess", rosen_hess_prod)
    second = {"hessp": hessp}
    if is_operator:
        second = {"hess": lambda x: LinearOperator((400, 400), lambda v: hessp(x, v), dtype=float)}
    with pytest.raises(error_type) as caught:
        iq.minimize(rosen, np.zeros(400), jac=rosen_der, bounds=(-2, 2), subsolver=subsolver, **second)
    assert caught.value is error and error.partial_result.fun <= 399


def test_exception_from_the_callback():
    def callback(x):
        raise iq.EvaluationError("not a failure of the objective")

    with pytest.raises(iq.EvaluationError, match="not a failure") as caught:
        run("hessian", callback=callback)
    assert caught.value.partial_result.nit == 1


@pytest.mark.exact_start
@pytest.mark.parametrize("is_remote", [False, True])
def test_exception_from_a_probe_on_an_executor(is_remote):
    def fun(x):
        if tuple(x) != START:
            raise StopIteration("mine")
        return 1.0

    pool = ProcessPoolExecutor(1, get_context("spawn")) if is_remote else ThreadPoolExecutor(2)
    with pool, pytest.raises(StopIteration, match="mine") as caught:
        iq.minimize(fun, START, executor=pool)
    assert caught.value.partial_result.fun == 1.0
    assert "in fun" in str(caught.value.__cause__) if is_remote else caught.traceback[-1].name == "fun"


def test_an_exception_leaves_the_model_as_it_was():
    x = cp.Variable(3, value=np.array(START))
    problem = cp.Problem(cp.Minimize(0), [cp.norm(x) <= 1])
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(-1, 1), initialize=dict(enumerate([0.1, 0.2, None])))
    for solve in (
        lambda objective: iq.solve(problem, objective=objective, variables=x),
        lambda objective: problem.solve(method="iarqp", objective=objective, variables=x),
        lambda objective: iq.solve(model, objective=objective),
        lambda objective: pyo.SolverFactory("iarqp").solve(model, objective=objective),
    ):
        with pytest.raises(KeyError) as caught:
            solve(KINDS["hessian"](Log(raising(KeyError(), "fun", 4))))
        assert caught.value.partial_result.nit == 2
        assert tuple(x.value) == START and problem.status is None
        assert problem.constraints[0].dual_value is None
        assert [variable.value for variable in model.x.values()] == [0.1, 0.2, None]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("starts", [1, 2])
def test_callbacks_run_under_the_users_error_state(kind, starts):
    seen = []
    with np.errstate(divide="raise", over="warn", under="ignore", invalid="raise"):
        log = Log(lambda *call: seen.append(np.geterr()))
        run(kind, log, maxiter=2, starts=starts, callback=lambda x: seen.append(np.geterr()))
        assert len(seen) > 4 and all(state == np.geterr() for state in seen)


def test_the_users_own_arithmetic_warns_or_raises_and_the_solvers_does_not():
    def fun(x):
        return np.sum(x * np.log(x))

    with pytest.warns(RuntimeWarning):
        assert iq.minimize(fun, [0.0], bounds=(0, 1)).success
    with np.errstate(all="raise"), warnings.catch_warnings(action="error"):
        with pytest.raises(FloatingPointError):
            iq.minimize(fun, [0.0], bounds=(0, 1))
        assert iq.minimize(rosen, [0, 0], jac=rosen_der, bounds=(-1, 0.5), starts=2).success


@pytest.mark.parametrize("kind", KINDS)
def test_overwritten_arguments_and_reused_outputs_do_no_harm(kind):
    def untidy(name, function):
        kept = {}

        def reused(output):
            if not isinstance(output, np.ndarray):
                return output
            kept.setdefault(name, output)[...] = output
            return kept[name]

        def call(*arguments):
            output = function(*arguments)
            for argument in arguments:
                if isinstance(argument, np.ndarray):
                    argument.fill(7)
            return tuple(map(reused, output)) if isinstance(output, tuple) else reused(output)

        return call

    tidy, result = run(kind, maxiter=15), run(kind, untidy, maxiter=15)
    assert np.array_equal(result.x, tidy.x) and result.nfev == tidy.nfev


OPEN_SETS = {
    "space": lambda x: [],
    "orthant": lambda x: [x >= 0],
    "strip": lambda x: [cp.abs(x[0] - x[1]) <= 1, x >= 0, x[2] <= 1],
    "plane": lambda x: [x[0] - 2 * x[1] + x[2] == 1, x >= 0],
    "cylinder": lambda x: [cp.sum_squares(x[1:]) <= 1, x[0] >= 0],
    "paraboloid": lambda x: [cp.sum_squares(x[1:]) <= x[0]],
    "cone": lambda x: [cp.norm(x[1:]) <= x[0]],
    "semidefinite": lambda x: [cp.bmat([[x[0], x[1]], [x[1], x[2]]]) >> 0],
}
FIRST = np.array([1.0, 0, 0])
FALLING = {
    "linear": (lambda x: -x[0], lambda x: -FIRST, lambda x: np.zeros((3, 3))),
    "concave": (lambda x: -x @ x, lambda x: -2 * x, lambda x: -2 * np.eye(3)),
    "cubic": (lambda x: -(x[0] ** 3), lambda x: -3 * x[0] ** 2 * FIRST, lambda x: np.diag(-6 * x[0] * FIRST)),
    "trough": (
        lambda x: x[2] ** 2 - x[0],
        lambda x: np.array([-1, 0, 2 * x[2]]),
        lambda x: np.diag([0, 0, 2.0]),
    ),
    "exponential": (
        lambda x: -np.exp(x[0]),
        lambda x: -np.exp(x[0]) * FIRST,
        lambda x: np.diag(-np.exp(x[0]) * FIRST),
    ),
}


@pytest.mark.parametrize("where", OPEN_SETS)
@pytest.mark.parametrize("objective", FALLING)
@pytest.mark.parametrize("supplied", [2, 3])
def test_unbounded(where, objective, supplied):
    function = iq.Function(*FALLING[objective][:supplied])
    with np.errstate(all="ignore"):
        result = iq.minimize(
            function, [1, 0.2, 0.4], constraints=OPEN_SETS[where](cp.Variable(3)), maxiter=100
        )
    assert result.status == "unbounded" and result.fun < -1e9


def test_a_far_bound_is_not_unboundedness():
    result = iq.minimize(iq.Function(*FALLING["linear"]), [1, 0, 0], bounds=(0, 1e25))
    assert result.success and result.fun == -1e25


WRONG = {
    "reversed": lambda gradient: -gradient,
    "offset": lambda gradient: gradient + 0.3,
    "one entry": lambda gradient: gradient + np.array([0, 0.3, 0]),
    "scaled": lambda gradient: 10 * gradient,
    "shrunk": lambda gradient: gradient / 10,
}


@pytest.mark.parametrize("mistake", WRONG)
@pytest.mark.parametrize("name", ["space", "wedge", "ball"])
@pytest.mark.parametrize("hess", [None, bowl_hessian])
def test_a_gradient_that_the_values_contradict(mistake, name, hess):
    constraints = SHAPES[name].written() if name in SHAPES else []
    result = iq.minimize(
        bowl,
        [0.5, 0.5, 0.5],
        jac=lambda x: WRONG[mistake](bowl_gradient(x)),
        hess=hess,
        constraints=constraints,
    )
    assert not result.success
    assert "contradict the gradient" in result.message and "check_derivatives" in result.message


def never(x):
    raise AssertionError("an empty set has no point to call at")


def conflict_of(result):
    assert result.status == "infeasible" and result.nfev == 0
    return set(result.message.partition("conflict: ")[2].rpartition(". Relax")[0].split("; "))


def test_scipy_conflict():
    rows = [
        LinearConstraint(np.random.default_rng(0).standard_normal((20, 6)), ub=50),
        LinearConstraint([[0, 0, 1, 1, 0, 0], [1, 1, 0, 0, 0, 0]], 1, 1),
    ]
    result = iq.minimize(never, np.zeros(6), bounds=[(2, 9), (0, 9), *[(-9, 9)] * 4], constraints=rows)
    assert conflict_of(result) == {
        "the lower bound of x[0]",
        "the lower bound of x[1]",
        "row 1 of constraints[1]",
    }


@pytest.mark.parametrize("is_curved", [False, True])
def test_pyomo_conflict(is_curved):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(8), bounds=(-10, 10), initialize=0.5)
    x = model.x
    model.order = pyo.Constraint(range(7), rule=lambda _, i: x[i] <= x[i + 1] + 5)
    model.demand = pyo.Constraint(expr=x[0] + x[1] >= 4)
    model.supply = pyo.Constraint(expr=(x[0] ** 2 + x[1] ** 2 if is_curved else 2 * x[0] + 2 * x[1]) <= 1)
    model.cost = pyo.Objective(expr=x[0] * x[7])
    assert conflict_of(iq.solve(model)) == {"demand", "supply"}
    assert x[0].value == 0.5


@pytest.mark.parametrize("size", [lambda w: cp.norm(w), cp.norm1, cp.log_sum_exp, cp.sum])
def test_cvxpy_conflict(size):
    w, other = cp.Variable(3, name="w"), cp.Variable(4, name="other")
    constraints = [cp.norm(other) <= 2, (size(w) <= 1).set_label("budget"), cp.sum(other) == w[0] - w[1]]
    constraints += [(cp.sum(w) >= 9).set_label("target"), other >= -1]
    names = conflict_of(iq.solve(constraints, objective=never, variables=w))
    assert len(names) == 2 and all(any(label in name for name in names) for label in ("budget", "target"))
