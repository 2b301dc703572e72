"""``torch_layer``: its gradients are those of differences of whole solves, or of a closed form."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint

import iarqp_con as iq


def wavy(x, target, weight):
    return torch.sum((x - target) ** 2) + weight * torch.sum(torch.cos(3 * x))


def distance(x, target):
    return torch.sum((x - target) ** 2)


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


@pytest.mark.parametrize(
    "where",
    [
        {},
        {"bounds": [(0, None)], "constraints": LinearConstraint(np.ones(3), 1, 1)},
        {"constraints": [cp.norm(cp.Variable(3)) <= 1]},
        {"constraints": {"type": "ineq", "fun": lambda x: 3 - np.exp(x).sum()}},
    ],
)
def test_gradients_are_those_of_differences(where):
    argmin = iq.torch_layer(wavy, np.ones(3) / 3, **where)
    assert torch.autograd.gradcheck(argmin, (tensor([0.9, 0.5, -0.8]), tensor(0.1)))


def test_a_semidefinite_answer():
    matrix = cp.Variable((2, 2), PSD=True)
    argmin = iq.torch_layer(distance, np.eye(2), constraints=[cp.trace(matrix) <= 5])
    assert torch.autograd.gradcheck(argmin, (tensor([[1.0, 2.0], [2.5, 0.5]]),))


def test_a_batch_shares_a_parameter():
    argmin = iq.torch_layer(wavy, np.zeros(2), bounds=[(0, 1)])
    batched = torch.vmap(argmin, in_dims=(0, None))
    assert torch.autograd.gradcheck(batched, (tensor([[0.5, 2.0], [-1.0, 0.25]]), tensor(0.1)))


def test_single_precision_names_and_transforms():
    argmin = iq.torch_layer(
        lambda p, d: distance(p["w"], d["a"] * d["k"]), {"w": torch.zeros(2)}, {"w": (0, 1)}
    )
    batch = tensor([[0.25, 2.0], [-1.0, 0.125]], torch.float32)
    x = torch.stack([argmin({"a": row, "k": 2})["w"] for row in batch])
    x.sum().backward()
    assert x.dtype == torch.float32 and torch.allclose(x, (2 * batch).clip(0, 1))
    assert torch.allclose(batch.grad, 2 * torch.eye(2))
    slopes = torch.vmap(torch.func.jacrev(lambda a: argmin({"a": a, "k": 2})["w"]))(batch)
    assert torch.allclose(slopes, torch.diag_embed(2 * torch.eye(2)))


def test_a_failed_solve_gives_no_gradient():
    def tilted(x, a):
        return a * x[0] ** 2 - x[0]

    batch = tensor([-1.0, 1.0])
    with pytest.raises(RuntimeError, match="unbounded"):
        torch.vmap(iq.torch_layer(tilted, [0.0]))(batch)
    with pytest.warns(RuntimeWarning, match="gives NaN"):
        torch.vmap(iq.torch_layer(tilted, [0.0], on_failure="nan"))(batch).sum().backward()
    assert np.allclose(batch.grad, [np.nan, -0.5], equal_nan=True)


def test_a_kink_warns_once():
    argmin = iq.torch_layer(distance, [1.0], bounds=[(0, None)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.vmap(argmin)(tensor([1.0, -1.0])).sum().backward()
        assert not caught
        torch.vmap(argmin)(tensor([0.0, 1.0, 0.0])).sum().backward()
    assert [one.category for one in caught] == [RuntimeWarning]


def test_a_gradient_that_it_cannot_give_is_not_left_out_in_silence():
    scale, target = tensor(2.0), tensor(1.0)
    with pytest.warns(RuntimeWarning, match="not among its args"):
        x = iq.torch_layer(lambda x, t: distance(x, scale * t**2), [0.0])(target)
    [slope] = torch.autograd.grad(x.sum(), target, create_graph=True)
    assert slope.item() == pytest.approx(4)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        slope.backward()
