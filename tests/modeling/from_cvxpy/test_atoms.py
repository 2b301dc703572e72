"""Every atom of cvxpy either agrees with cvxpy's value and with differences, or is refused by name."""

import inspect

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.atom import Atom
from cvxpy_cases import solve_set

from iarqp_con import ModelError
from iarqp_con.arrays import dense
from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")

rng = np.random.default_rng(0)
x, X, T = cp.Variable(3, name="x"), cp.Variable((2, 3), name="X"), cp.Variable((2, 3, 2), name="T")
S, H = cp.Variable((3, 3), symmetric=True, name="S"), cp.Variable((2, 2), hermitian=True, name="H")
w, s = cp.Variable(2, complex=True, name="w"), cp.Variable(nonneg=True, name="s")
flags = cp.Variable(2, boolean=True, name="flags")
VALUES = {
    **{variable.name(): rng.uniform(0.2, 0.9, variable.shape) for variable in (x, X, T, s)},
    "S": np.array([[2.0, 0.3, 0.1], [0.3, 1.5, 0.2], [0.1, 0.2, 0.7]]),
    "H": np.array([[2.0, 0.3 + 0.4j], [0.3 - 0.4j, 1.0]]),
    "w": np.array([0.3 - 0.5j, 0.7 + 0.2j]),
}
A, Q = rng.normal(size=(2, 3)), np.array([[1.0, 2, 0], [2, -1, 0.5], [0, 0.5, 0]])
Z = rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))

SMOOTH = [
    *(X + x, -X, X / x, 1 / x, cp.multiply(X, x), x * s, X @ x, x @ x, x @ X.T, X @ S, A @ S, X.T @ A),
    *(
        sp.csr_array(A) @ x,
        X @ sp.csc_array(Q),
        cp.multiply(sp.csr_array(A), X),
        T @ X,
        X @ T,
        T @ x[:2],
        x @ T,
    ),
    *(X[1], X[:, ::-2], X[1, 2], X[[1, 0, 1], [0, 2, 0]], X[A > 0], T[1, :, None], x[-1], x[None]),
    *(X.T, cp.transpose(T, (1, 2, 0)), cp.reshape(X, (3, 2), order="F"), cp.vec(T, order="C")),
    *(
        cp.hstack([x, s]),
        cp.vstack([X, x]),
        cp.concatenate([X, A], axis=1),
        cp.bmat([[X], [S]]),
        cp.stack([x, x]),
    ),
    *(cp.broadcast_to(x, (2, 3)), cp.promote(s, (2, 2)), cp.diag(x, 1), cp.diag(S, -1), cp.upper_tri(S)),
    *(
        cp.sum(X),
        cp.sum(X, axis=0),
        cp.sum(T, axis=(0, 2), keepdims=True),
        cp.sum(T, axis=-1),
        cp.mean(X, axis=1),
    ),
    *(cp.trace(S), cp.trace(S @ S), cp.cumsum(X, axis=1), cp.cumsum(T, axis=0), cp.cumsum(X, axis=None)),
    *(cp.cumprod(x), cp.cumprod(X, axis=1), cp.diff(X, axis=1), cp.outer(x, x), cp.vdot(X, A), cp.var(x)),
    *(cp.kron(A, X), cp.kron(X, A), cp.convolve(A[0, :2], x), cp.einsum("ij,j->i", A, x)),
    *(x**2, (x - 1) ** 3, x**0.64, x**-1.5, x**0 + x**1, cp.sqrt(X), cp.inv_pos(x), 2**x, x**np.pi),
    *(
        cp.power(x, 1.5, approx=False),
        cp.exp(X),
        cp.log(x),
        cp.log1p(x),
        cp.logistic(40 * (x - 0.5)),
        cp.xexp(x),
    ),
    *(cp.entr(X), cp.rel_entr(X, x), cp.kl_div(x, s), cp.huber(x - 0.1, 0.3), cp.one_minus_pos(x), cp.abs(s)),
    *(getattr(cp.nlp, name)(X) for name in cp.nlp.__all__),
    *(
        cp.norm(x),
        cp.norm(X, axis=0),
        cp.pnorm(x - 0.5, 3),
        cp.pnorm(x, 0.5, approx=False),
        cp.harmonic_mean(x),
    ),
    *(cp.norm(X, axis=1) ** 2, cp.abs(x - 0.5) ** 2, cp.norm(x) ** 4, cp.sum_squares(X, axis=0)),
    *(
        cp.prod(x),
        cp.prod(X, axis=1),
        cp.inv_prod(x),
        cp.log_sum_exp(X),
        cp.log_sum_exp(900 * X, axis=0) / 900,
    ),
    *(cp.geo_mean(x, [1, 0, 2]), cp.geo_mean(X, approx=False), cp.geo_mean(X, [1, 2, 3], axis=1)),
    *(cp.quad_over_lin(X, s), cp.quad_form(x, Q), cp.quad_form(x, sp.csr_array(Q)), x @ Q @ x),
    *(cp.log_det(S), cp.matrix_frac(x, S), cp.matrix_frac(X.T, S), cp.tr_inv(S), cp.eye_minus_inv(S / 5)),
    cp.log(cp.nlp.normcdf(np.array([-4.01, -12, -3.9]) + x / 1000)),
    *(cp.gmatmul(A, cp.Variable(3, pos=True, name="x")), cp.dist_ratio(x, A[0], A[1])),
    *(wraps.psd_wrap(S), wraps.nsd_wrap(-S), wraps.symmetric_wrap(S), wraps.hermitian_wrap(H)),
    *(wraps.nonneg_wrap(x), wraps.nonpos_wrap(-x), wraps.skew_symmetric_wrap(cp.imag(H))),
    *(
        cp.conj(w),
        cp.real(H @ H),
        cp.imag(Z @ H @ w),
        H.H @ Z,
        w / (w[::-1] + 1j),
        cp.multiply(w, w),
        cp.abs(w),
    ),
    *(
        cp.norm(w),
        cp.norm(H, "fro") ** 2,
        cp.abs(Z @ w) ** 2,
        cp.sum_squares(w),
        cp.quad_form(w, Z + Z.conj().T),
    ),
    *(cp.log_det(H), cp.matrix_frac(w, H), cp.trace(H @ H), cp.kron(Z, H), cp.hstack([w, x]), cp.cumsum(w)),
]
with pytest.warns(Warning, match="conv is deprecated"):
    SMOOTH.append(cp.conv(A[0], x))
CONVEX = [
    *(cp.abs(x - 0.5), cp.norm1(X), cp.norm_inf(x), cp.maximum(x, 0.5), cp.max(X, axis=0), cp.cummax(x)),
    *(-cp.minimum(x, 0.5), -cp.min(x), cp.sum_largest(x, 2), cp.dotsort(x, A[0]), cp.lambda_max(S)),
    *(cp.lambda_sum_largest(S, 2), cp.normNuc(X), cp.sigma_max(X), -cp.von_neumann_entr(S)),
    cp.perspective(cp.sum_squares(x), s),
]
_free = cp.Variable(3)
REFUSED = [
    *(cp.ceil(x), cp.floor(x), cp.sign(x), cp.length(x), cp.condition_number(S), cp.pf_eigenvalue(S)),
    cp.gen_lambda_max(S, np.eye(3)),
]
BOUNDED = [cp.quantum_rel_entr(S, np.eye(3)), cp.suppfunc(_free, [cp.norm(_free) <= 1])(x)]
"""A new variable stands for these. test_beyond_dcp.py solves them."""
LOGIC = [cp.logic.Not(flags), *(getattr(cp.logic, name)(flags, flags) for name in ("And", "Or", "Xor"))]


def name_of(expression):
    return type(expression).__name__


def translate(objective):
    problem = cp.Problem(cp.Minimize(objective))
    for variable in problem.variables():
        variable.value = VALUES.get(variable.name())
    return translate_cvxpy(problem, None, None)


def test_no_atom_is_left_out():
    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    bases = {"AffAtom", "Wrap", "BinaryOperator", "UnaryOperator", "LogicExpression", "_NaryLogicExpression"}
    internal = {"SymbolicQuadForm"}  # made only during cvxpy's own reductions
    atoms = {kind.__name__ for kind in descendants(Atom) if not inspect.isabstract(kind)} - bases - internal
    listed = [*SMOOTH, *CONVEX, *REFUSED, *BOUNDED, *LOGIC]
    assert atoms <= {kind.__name__ for expression in listed for kind in expression.atoms()}


@pytest.mark.parametrize("expression", SMOOTH, ids=name_of)
def test_smooth_atom_agrees_with_cvxpy_and_differences(expression):
    weights = np.random.default_rng(1).normal(size=expression.shape)
    weights = weights * (1 + 2j) if expression.is_complex() else weights
    total = cp.sum(cp.multiply(weights, expression))
    objective = cp.nlp.asinh(cp.real(total) if total.is_complex() else total)
    translation = translate(objective)
    oracle, point = translation.own, translation.start
    value = np.arcsinh(
        np.vdot(np.conj(weights), dense(expression.value) if expression.ndim else expression.value).real
    )
    assert oracle.value(point) == pytest.approx(value, rel=1e-11, abs=1e-13)
    step = 1e-6 * np.random.default_rng(2).normal(size=len(point))
    here, ahead, behind = (oracle.derivatives(point + k * step, 3) for k in (0, 1, -1))
    slope = (oracle.value(point + step) - oracle.value(point - step)) / 2
    assert here.gradient @ step == pytest.approx(slope, rel=1e-5, abs=1e-14)
    np.testing.assert_allclose(
        here.hessian @ step, (ahead.gradient - behind.gradient) / 2, rtol=1e-4, atol=1e-12
    )
    bend = dense(ahead.hessian - behind.hessian) / 2
    np.testing.assert_allclose(dense(here.higher[0].matrix(step)), bend, rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("expression", CONVEX, ids=name_of)
def test_convex_atom_goes_by_its_epigraph(expression):
    term = 2 * cp.sum(expression)
    translation = translate(term + cp.sum(cp.nlp.sin(x)))
    point = translation.start
    assert translation.own.value(point) == pytest.approx(np.sin(x.value).sum())
    assert translation.nonsmooth(point) == pytest.approx(term.value)
    least, _, _ = solve_set(translation.set, lambda z: cp.transforms.indicator([z == point]))
    assert least == pytest.approx(term.value, rel=1e-6)


@pytest.mark.parametrize("expression", CONVEX + REFUSED + BOUNDED, ids=name_of)
def test_nonsmooth_atom_elsewhere_is_refused_by_name(expression):
    atom = expression.args[0] if name_of(expression) == "NegExpression" else expression
    for objective in [cp.nlp.sin(cp.sum(expression)), -cp.sum(expression)]:
        with pytest.raises(ModelError, match=name_of(atom)):
            translate(objective)


@pytest.mark.parametrize("expression", REFUSED, ids=name_of)
def test_unsupported_atom_is_refused_by_name(expression):
    with pytest.raises(ModelError, match=name_of(expression)):
        translate(cp.sum(expression))


@pytest.mark.parametrize("expression", LOGIC, ids=name_of)
def test_logic_is_refused_for_its_variable(expression):
    with pytest.raises(ModelError, match="flags is integer or boolean"):
        translate(cp.sum(expression))
