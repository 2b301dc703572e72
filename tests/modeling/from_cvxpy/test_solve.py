"""cvxpy models from end to end, judged by cvxpy's own solver, closed forms and published optima."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pyomo.kernel
import pytest
from cvxpy_cases import ACCURATE, SETS, assert_same_duals, dense_value, projection_by_cvxpy

import iarqp_con as iq
from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate",
    "ignore:.* sparse CVXPY",
    "ignore:divide by zero:RuntimeWarning:cvxpy",
)


class Recorder:
    """A Python objective that keeps every point it is called at."""

    def __init__(self, fun, jac, hess=None):
        self.calls = {"fun": [], "jac": [], "hess": []}
        given = {"fun": fun, "jac": jac, "hess": hess}
        self.function = iq.Function(**{name: self._wrap(name, f) for name, f in given.items() if f})

    def _wrap(self, name, function):
        return lambda x: self.calls[name].append(x.copy()) or function(x)

    def check(self, result, variable, constraints):
        """The counts are true, and cvxpy finds every point feasible."""
        assert (result.nfev, result.njev, result.nhev) == tuple(map(len, self.calls.values()))
        points = {point.tobytes(): point for points in self.calls.values() for point in points}
        for point in points.values():
            assert point.shape == variable.shape
            variable.save_value(point)
            for constraint in [*constraints, *variable.domain]:
                is_equality = isinstance(constraint, cp.constraints.Equality)
                is_inequality = isinstance(constraint, cp.constraints.Inequality)
                allowed = 1e-9 if is_equality else 1e-15 if is_inequality else 1e-7  # cvxpy projects on cones
                assert np.max(constraint.violation()) <= allowed, str(constraint)


@pytest.mark.parametrize("name", SETS)
def test_python_objective_gives_cvxpys_optimum_and_duals(name):
    target, nearest, least, duals = projection_by_cvxpy(SETS[name], 1)
    variable, constraints = SETS[name]()
    hessian = None if variable.is_complex() else lambda x: np.eye(variable.size)
    recorder = Recorder(lambda x: np.sum(abs(x - target) ** 2) / 2, lambda x: x - target, hessian)
    result = iq.solve(constraints, objective=recorder.function, variables=variable)
    assert result.success, result.message
    assert result.fun == pytest.approx(least, abs=2e-6)
    np.testing.assert_allclose(result.x, nearest, atol=1e-3)
    np.testing.assert_array_equal(dense_value(variable), result.x)
    if name != "radius zero":  # any larger dual value is as good
        assert_same_duals([constraint.dual_value for constraint in constraints], duals, tolerance=2e-3)
    recorder.check(result, variable, constraints)


def box():
    """Hock and Schittkowski's problem 5."""
    x = cp.Variable(2, value=np.zeros(2))
    constraints = [x >= np.array([-1.5, -3]), x <= np.array([4, 3])]
    expression = cp.nlp.sin(cp.sum(x)) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1
    recorder = Recorder(
        lambda x: np.sin(x.sum()) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1,
        lambda x: np.cos(x.sum()) + 2 * (x - x[::-1]) + np.array([-1.5, 2.5]),
        lambda x: np.array([[2.0, -2], [-2, 2]]) - np.sin(x.sum()),
    )
    return x, constraints, expression, recorder, -(3**0.5) / 2 - np.pi / 3


def ball():
    """The least eigenvalue, from the saddle at the centre."""
    matrix = np.random.default_rng(3).normal(size=(5, 5))
    matrix = matrix + matrix.T
    x = cp.Variable(5, value=np.zeros(5))
    recorder = Recorder(lambda x: x @ matrix @ x, lambda x: 2 * matrix @ x, lambda x: 2 * matrix)
    return x, [cp.norm(x) <= 1], cp.quad_form(x, matrix), recorder, np.linalg.eigvalsh(matrix)[0]


def polyhedron():
    """Hock and Schittkowski's problem 37."""
    x = cp.Variable(3, bounds=[0, 42], value=np.full(3, 10.0))
    girth = np.array([1, 2, 2]) @ x
    recorder = Recorder(
        lambda x: -x.prod(),
        lambda x: -np.roll(x, 1) * np.roll(x, 2),
        lambda x: -np.array([[0, x[2], x[1]], [x[2], 0, x[0]], [x[1], x[0], 0]]),
    )
    return x, [girth <= 72, girth >= 0], -cp.prod(x), recorder, -3456.0


@pytest.mark.parametrize("subsolver", ["auto", "ipopt", "cvxpy"])
@pytest.mark.parametrize("case", [box, ball, polyhedron])
def test_published_optima(case, subsolver):
    x, constraints, expression, recorder, least = case()
    start = x.value
    written = iq.solve(cp.Problem(cp.Minimize(expression), constraints), subsolver=subsolver)
    assert expression.value == pytest.approx(written.fun)
    x.value = start
    called = iq.solve(constraints, objective=recorder.function, subsolver=subsolver)
    for result in (written, called):
        assert result.success, result.message
        assert result.fun == pytest.approx(least, rel=1e-7)
    recorder.check(called, x, constraints)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_dual_signs(sense):
    def build():
        x, y = cp.Variable(), cp.Variable()
        return cp.Problem(sense(x + 2 * y), [x + y == 1, x >= 0, y >= 0])

    ours, theirs = build(), build()
    assert ours.solve(method="iarqp") == pytest.approx(theirs.solve(**ACCURATE))
    duals = [[constraint.dual_value for constraint in problem.constraints] for problem in (ours, theirs)]
    assert_same_duals(*duals, tolerance=1e-6)
    assert duals[0][0] == pytest.approx(-1 if sense is cp.Minimize else 2)


def test_saddle_under_matrix_inequalities():
    weights = np.arange(1, 17).reshape(4, 4) / 16
    first, second = (cp.Variable((2, 2), symmetric=True, value=np.zeros((2, 2))) for _ in range(2))
    constraints = [side for m in (first, second) for side in (m >> -np.eye(2), m << np.eye(2))]
    product = cp.bmat([[first[i, j] * second for j in range(2)] for i in range(2)])
    result = iq.solve(cp.Problem(cp.Minimize(-cp.trace(product @ weights)), constraints))
    assert result.success, result.message
    assert -2.524477 <= result.fun < -1
    # With either matrix held, the best other one gives the nuclear norm of its coefficients.
    blocks = weights.reshape(2, 2, 2, 2)
    for held in (
        np.einsum("ij,jlik->kl", first.value, blocks),
        np.einsum("kl,jlik->ij", second.value, blocks),
    ):
        assert result.fun == pytest.approx(-abs(np.linalg.eigvalsh(held + held.T)).sum() / 2, abs=1e-5)


@pytest.mark.parametrize("kind", ["symmetric", "hermitian"])
@pytest.mark.parametrize("is_python", [False, True])
def test_greatest_purity_from_the_mixed_state(kind, is_python):
    state = cp.Variable((3, 3), value=np.eye(3) / 3, **{kind: True})
    constraints = [state >> 0, cp.real(cp.trace(state)) == 1]
    if is_python:
        purity = iq.Function(lambda m: np.sum(abs(m) ** 2), lambda m: 2 * m)
        result = iq.solve(cp.Problem(cp.Maximize(0), constraints), objective=purity, q=2)
    else:
        result = iq.solve(cp.Problem(cp.Maximize(cp.real(cp.trace(state @ state))), constraints))
    assert result.success, result.message
    assert result.fun == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(np.linalg.eigvalsh(state.value), [0, 0, 1], atol=1e-5)


def test_nonsmooth_term_beside_a_nonconvex_one():
    x = cp.Variable(2, value=np.array([0.5, 0.5]))
    problem = cp.Problem(cp.Minimize(np.array([0.5, 2]) @ cp.nlp.sin(x) + cp.norm1(x)), [cp.abs(x) <= 2])
    assert problem.solve(method="iarqp") == pytest.approx(np.pi / 3 - 3**0.5)
    np.testing.assert_allclose(x.value, [0, -np.pi / 3], atol=1e-5)


def test_a_convex_problem_with_kinks_gives_cvxpys_answer():
    def build():
        x = cp.Variable(3)
        objective = cp.sum(cp.log(x)) - cp.norm(x - np.arange(3)) - 2 * cp.max(x)
        return cp.Problem(cp.Maximize(objective), [cp.sum(x) == 2, x[0] <= 0.2])

    ours, theirs = build(), build()
    assert ours.solve(method="iarqp") == pytest.approx(theirs.solve(**ACCURATE), abs=1e-6)
    duals = [[constraint.dual_value for constraint in problem.constraints] for problem in (ours, theirs)]
    assert_same_duals(*duals, tolerance=1e-3)


def test_odd_powers_are_whole_polynomials():
    x = cp.Variable(value=0.0)
    assert cp.Problem(cp.Minimize(x**3 / 6), [cp.abs(x) <= 1]).solve(method="iarqp", q=3) == pytest.approx(
        -1 / 6
    )


def test_python_objective_is_added_and_sees_only_its_variables():
    x, y = cp.Variable((2, 2)), cp.Variable()
    problem = cp.Problem(cp.Minimize((y - 3) ** 2), [x == y])
    value = problem.solve(method="iarqp", objective=lambda m: m[0, 1] ** 2, variables=x)
    assert value == problem.value == pytest.approx(4.5)
    assert y.value == pytest.approx(1.5, abs=1e-5)
    assert problem.solver_stats.extra_stats.x.shape == (2, 2)


def test_the_method_sets_what_cvxpy_sets():
    x = cp.Variable(2, value=np.array([0.3, 0.1]))
    problem = cp.Problem(cp.Maximize(x[0] * x[1]), [cp.sum_squares(x) <= 2])
    value = problem.solve(method="iarqp")
    assert value == problem.value == problem.solution.opt_val == pytest.approx(1)
    assert problem.status == cp.OPTIMAL
    assert problem.constraints[0].dual_value == pytest.approx(0.5, abs=1e-5)
    np.testing.assert_array_equal(problem.solution.primal_vars[x.id], x.value)
    result = problem.solver_stats.extra_stats
    assert result.certified_order == 2 and problem.solver_stats.num_iters == result.nit


def test_the_method_is_not_optimal_without_success():
    x = cp.Variable(2, value=np.array([-1.2, 1.0]))
    problem = cp.Problem(cp.Minimize(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2), [x <= 2])
    with pytest.warns(UserWarning, match="not shown optimal"):
        value = problem.solve(method="iarqp", maxiter=2)
    assert problem.status == cp.USER_LIMIT and value == pytest.approx(problem.objective.value)
    empty = cp.Problem(
        cp.Maximize(x[0] * x[1]), [(x >= 1).set_label("floor"), (cp.sum(x) <= 1).set_label("cap")]
    )
    assert empty.solve(method="iarqp") == -np.inf
    assert empty.status == cp.INFEASIBLE and x.value is None
    assert all(label in empty.solver_stats.extra_stats.message for label in ("floor", "cap"))
    endless = cp.Problem(cp.Minimize(-cp.sum_squares(x)), [x >= 1])
    assert endless.solve(method="iarqp") == -np.inf and endless.status == cp.UNBOUNDED


def test_a_second_solve_sees_the_parameter_and_starts_from_the_answer():
    x, tilt = cp.Variable(value=2.0), cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Minimize((x**2 - 1) ** 2 + tilt * x), [cp.abs(x) <= 2])
    problem.solve(method="iarqp")
    answer, tilt.value = x.value, 0.5
    problem.solve(method="iarqp")
    assert problem.solver_stats.extra_stats.history[0].x == pytest.approx(answer)
    assert x.value == pytest.approx(np.roots([4, 0, -4, 0.5]).max(), abs=1e-6)
    problem.solve(method="iarqp", warm_start=False)
    assert x.value == pytest.approx(np.roots([4, 0, -4, 0.5]).min(), abs=1e-6)


def test_certify_leaves_the_model_alone():
    x = cp.Variable(2, value=np.zeros(2))
    problem = cp.Problem(cp.Minimize(x[0] * x[1]), [cp.norm(x) <= 1])
    assert iq.certify(problem).status == "not_optimal"
    assert not x.value.any() and problem.constraints[0].dual_value is None and problem.status is None


def test_threads_solve_as_one_does():
    def solve(index):
        x = cp.Variable(3, value=np.full(3, 0.1))
        problem = cp.Problem(cp.Minimize(cp.sum(cp.nlp.cos(index * x)) + x[0] * x[1]), [cp.norm1(x) <= 1])
        problem.solve(method="iarqp")
        return x.value

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(solve, range(1, 5))), list(map(solve, range(1, 5))))


def test_entropy_with_entries_that_the_constraints_hold_at_zero():
    x, share = cp.Variable(4), cp.Parameter(value=0.0)
    total = cp.sum(x) == 2
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [total, x[0] + x[1] == share])
    assert iq.solve(problem).success
    assert x.value == pytest.approx([0, 0, 1, 1], abs=1e-5)
    assert total.dual_value == pytest.approx(-1, abs=1e-5)
    share.value = 1.0
    assert iq.solve(problem).x[:2] == pytest.approx([0.5, 0.5], abs=1e-5)


def test_entries_held_at_zero_spoil_no_derivative_of_a_long_vector():
    x = cp.Variable(6000)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.entr(x))), [x[0] + x[1] == 0])
    point = np.r_[0, 0, np.ones(5998)]
    derivatives = translate_cvxpy(problem).own.derivatives(point, 2)
    assert derivatives.gradient == pytest.approx(-point)
    assert derivatives.hessian.diagonal() == pytest.approx(-point)


CENTRE = np.array([1.0, -2.0])
SQUARES = {
    "inner product": lambda x: (x - CENTRE) @ (x - CENTRE),
    "column": lambda x: (column := (x - CENTRE)[:, None]).T @ column,
    "entrywise": lambda x: cp.sum(cp.multiply(x - CENTRE, x - CENTRE)),
    "scalars": lambda x: (x[0] - 1) * (x[0] - 1) + (x[1] + 2) * (x[1] + 2),
    "root of sum_squares": lambda x: 2 * cp.sqrt(cp.sum_squares(x - CENTRE)),
    "root of a sum": lambda x: 2 * cp.sum((x - CENTRE) ** 2) ** 0.5,
}


@pytest.mark.parametrize("name", SQUARES)
def test_balls_that_cvxpy_does_not_see_as_convex(name):
    x = cp.Variable(2)
    ball = SQUARES[name](x) <= 4
    assert iq.solve(cp.Problem(cp.Minimize(x[0]), [ball])).x == pytest.approx([-1, -2], abs=1e-5)
    assert np.asarray(ball.dual_value).item() == pytest.approx(0.5 if "root" in name else 0.25, abs=1e-5)


@pytest.mark.parametrize(
    "product", [lambda x: x[0] * x[1], lambda x: (x - 1) @ (2 - x) + 1, lambda x: x @ cp.Variable(2)]
)
def test_a_product_of_unlike_factors_is_no_square(product):
    with pytest.raises(iq.ModelError, match="cannot be proved convex"):
        iq.solve([product(cp.Variable(2)) <= 1])


@pytest.mark.parametrize("model", [None, np.sum, "model.nl", cp.Variable(2), pyomo.kernel.variable_list()])
def test_what_is_no_model_is_named(model):
    with pytest.raises(iq.ModelError, match=f"The model is a {type(model).__name__}. Give a cvxpy.Problem"):
        iq.solve(model)
