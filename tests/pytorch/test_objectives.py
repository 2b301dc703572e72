"""PyTorch functions as people write them: in single precision, with modules and data from outside."""

import numpy as np
import pytest
import scipy.optimize as so
import torch
from torch.func import functional_call

import iarqp_con as iq


def valley(x):
    return torch.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_double_precision_and_no_call_outside_the_set():
    points = []

    def fun(x):
        points.append(x.detach().numpy().copy())
        moved = torch.zeros(2)
        moved[:] = x.float() - torch.tensor([0.1, 0.7])
        return moved @ torch.eye(2) @ moved

    with torch.no_grad():
        result = iq.minimize(iq.from_torch(fun), torch.tensor([-3.0, 9.0]), bounds=[(0.05, 1)], tol=1e-13)
    assert result.success and result.x == pytest.approx([0.1, 0.7], abs=1e-13)
    assert np.min(points) >= 0.05 and np.max(points) <= 1 and len(points) == result.nfev
    assert torch.get_default_dtype() == torch.float32


def test_the_third_order_leaves_a_flat_saddle():
    objective = iq.from_torch(lambda x: torch.sin(x[0]) ** 2 + x[1] ** 3)
    result = iq.minimize(objective, [0, 0], bounds=[(-1, 1)] * 2, q=3)
    assert result.certified_order == 3 and result.x == pytest.approx([0, -1], abs=1e-6)


def test_derivatives_are_those_of_scipy():
    result = iq.minimize(iq.from_torch(valley), [-1.2, 1, 0.5])
    assert result.success and result.x == pytest.approx(1, abs=1e-6)
    assert result.hess_inv == pytest.approx(np.linalg.inv(so.rosen_hess(result.x)))


def test_many_variables_get_products():
    target = np.linspace(1, 2, 3000)
    result = iq.minimize(iq.from_torch(lambda x, t: ((x**2 - t) ** 2).sum()), np.ones(3000), args=(target,))
    assert result.success and result.x == pytest.approx(target**0.5, abs=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_module_is_fitted_and_left_as_it_was(dtype):
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(2, affine=False), torch.nn.Linear(2, 1)).to(dtype)
    inputs = torch.randn(30, 2, dtype=dtype)
    outputs = inputs @ torch.tensor([[1.0], [-2.0]], dtype=dtype) + 3
    before = {name: one.clone() for name, one in module.state_dict().items()}
    loss = iq.from_torch(lambda p: torch.nn.functional.mse_loss(functional_call(module, p, inputs), outputs))
    result = iq.minimize(
        loss,
        dict(module.named_parameters()),
        bounds={"1.bias": (0, 10)},
        constraints={"type": "ineq", "fun": lambda p: 50 - torch.sum(p["1.weight"] ** 2)},
    )
    assert result.success and result.fun < 1e-12
    after = module.state_dict()
    assert all(
        one.dtype == after[name].dtype and torch.equal(one, after[name]) for name, one in before.items()
    )
    assert all(one.grad is None for one in module.parameters())
    module.load_state_dict(result.x, strict=False)
    assert torch.allclose(module(inputs), outputs, atol=1e-4)


class Cosine(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.x = x.detach().numpy()
        return torch.from_numpy(np.cos(context.x))

    @staticmethod
    def backward(context, weights):
        return weights * torch.from_numpy(-np.sin(context.x))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: Cosine.apply(x).sum(),
        lambda x: torch.cdist(x[None], torch.tensor([[-1.0]]), p=3).sub(1).cos().sum(),
        lambda x: torch.cos(x[0]) if x[0] < 4 else 1.0,
    ],
)
def test_an_order_that_is_missing_is_estimated(fun):
    result = iq.minimize(iq.from_torch(fun), [0.0], bounds=[(-0.5, 3.9)], q=2)
    assert result.success and result.njev and result.fun < np.cos(0.49)


def test_a_value_that_has_left_the_graph_is_refused():
    with pytest.raises(ValueError, match="no way from x"):
        iq.minimize(iq.from_torch(lambda x: torch.tensor((x[0].item() - 1) ** 2)), [0.0])


def test_a_term_that_has_left_the_graph_gives_no_false_verdict():
    result = iq.minimize(iq.from_torch(lambda x: (x[0] - 1) ** 2 + (x[1].item() - 2) ** 2), [0, 0])
    assert not result.success or result.x == pytest.approx([1, 2], abs=1e-4)


def test_a_start_may_be_a_parameter_a_matrix_or_a_list():
    module, target = torch.nn.Linear(3, 2), torch.tensor([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
    distance = iq.from_torch(lambda x, target: (x - target).square().sum())
    assert iq.minimize(distance, module.bias, args=(2.0,)).x == pytest.approx([2, 2])
    result = iq.minimize(distance, module.weight, args=(target,), bounds=[(None, 5)])
    assert torch.allclose(result.x.float(), target.clip(max=5))
    both = iq.from_torch(lambda p: sum((one - 1).square().sum() for one in p))
    weight, bias = iq.minimize(both, list(module.parameters())).x
    assert weight.numpy() == pytest.approx(np.ones((2, 3))) and bias.numpy() == pytest.approx([1, 1])


def test_errors_and_failures_of_the_users():
    def fun(x, error):
        if x[0] > 1.5:
            raise error
        return -x[0] + x[0] ** 8 / 8

    assert iq.minimize(iq.from_torch(fun), [-0.1], args=(iq.EvaluationError(),)).x == pytest.approx(1)
    with pytest.raises(ZeroDivisionError):
        iq.minimize(iq.from_torch(fun), [2.0], args=(ZeroDivisionError(),))


@pytest.mark.parametrize("cosine", [torch.cos, Cosine.apply])
def test_residuals_get_their_jacobian(cosine):
    t = torch.linspace(0, 1, 9)
    residuals = iq.from_torch(lambda p, y: p["a"] * cosine(p["k"] * t) - y)
    result = iq.least_squares(residuals, {"a": 1.0, "k": 0.5}, args=(2 * t.double().cos(),))
    assert result.x == pytest.approx({"a": 2, "k": 1}, abs=1e-6) and result.njev
    assert result.jac == pytest.approx(np.column_stack([t.cos(), -2 * t * t.sin()]), abs=1e-5)


def test_many_residuals_get_products():
    target = torch.linspace(1, 2, 600)
    result = iq.least_squares(iq.from_torch(lambda x: x**2 - target), np.ones(600))
    assert result.success and result.x == pytest.approx(target.numpy() ** 0.5, abs=1e-6) and result.nfev < 50


@pytest.mark.parametrize("size", [3, 51])
def test_a_finite_sum_gets_its_derivatives(size):
    torch.manual_seed(0)
    features, labels = torch.randn(500, size), torch.randn(500)
    loss = iq.from_torch(lambda w, rows: ((features[rows] @ w - labels[rows]) ** 2).mean())
    result = iq.minimize(iq.FiniteSum(500, loss), np.ones(size), seed=0)
    assert result.success and result.nhev
    assert result.x == pytest.approx(np.linalg.lstsq(features.numpy(), labels.numpy())[0], abs=1e-5)


@pytest.mark.parametrize("module", [torch.nn.Linear(2, 1), torch.nn.Sequential(torch.nn.Linear(2, 1))])
def test_a_module_as_the_start_is_told_to_give_its_dict(module):
    for start in (module, module.named_parameters(), module.parameters()):
        with pytest.raises(ValueError, match=r"dict\(module.named_parameters"):
            iq.minimize(iq.from_torch(valley), start)
