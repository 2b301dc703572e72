"""A PyTorch function and its derivatives: in double precision, by reverse mode applied again and again."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from threading import RLock
from typing import Any
from weakref import ref

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from iarqp_con.arrays import Array
from iarqp_con.errors import Escape, EvaluationError
from iarqp_con.objectives.automatic.function import Automatic, Finder, Programs, shaped
from iarqp_con.objectives.automatic.reachable import MOST_ITEMS, reachable
from iarqp_con.objectives.frame import Frame

WIDEST = dict.fromkeys([torch.float32, torch.float16, torch.bfloat16], torch.float64)
WIDEST[torch.complex64] = torch.complex128
FACTORIES = (
    torch.tensor,
    torch.as_tensor,
    torch.asarray,
    torch.arange,
    torch.linspace,
    torch.logspace,
    torch.full,
)
CASTS = (torch.Tensor.float, torch.Tensor.half, torch.Tensor.bfloat16, torch.Tensor.to, torch.Tensor.type)
BATCH_ENTRIES = 1e7
"""The directions of a matrix are taken together while their intermediate results have so many entries."""
_CALLING = RLock()
"""``functional_call`` swaps the parameters of a module while it runs, so calls cannot overlap."""
DETACHED = (
    "PyTorch finds no way from x to the function's value. Compute it from x by torch's operations, with no "
    "item(), detach(), numpy(), no_grad() or torch.tensor(x). Call a module by torch.func.functional_call."
)


class _DoublePrecision(TorchFunctionMode):
    """Each operation gets a double-precision copy of any coarser tensor, and so makes none."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, tuple[Any, Any, int]] = {}
        self.entries = 0
        """Of all that the latest call computed."""

    def begin(self) -> None:
        """A copy that the last call wrote to is made again, and one of a tensor that is gone is dropped."""
        copies, self.entries = self._copies.items(), 0
        self._copies = {
            k: kept for k, kept in copies if kept[0]() is not None and kept[1]._version == kept[2]
        }

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = self._widened(args), {k: self._widened(item) for k, item in (kwargs or {}).items()}
        output = func(*args, **kwargs)
        if not isinstance(output, torch.Tensor):
            return output
        self.entries += output.numel() * output.requires_grad
        if (wider := WIDEST.get(output.dtype)) is None:
            return output
        if func in FACTORIES:
            return func(*args, **kwargs | {"dtype": wider})
        return (args[0] if func in CASTS else output).to(wider)

    def _widened(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._widened, item))
        if type(item) is np.ndarray and item.dtype.kind == "f":
            return torch.from_numpy(item.astype(float))
        if not isinstance(item, torch.Tensor) or item.dtype not in WIDEST:
            return item
        if (kept := self._copies.get(id(item))) is None or kept[0]() is not item:
            wide = item.to(WIDEST[item.dtype])
            kept = self._copies[id(item)] = ref(item), wide, wide._version
        return kept[1]


class TorchPrograms(Programs):
    """The graph of the latest point is kept, so all its derivatives cost one call of the function."""

    may_miss_terms = True

    def __init__(self, function: Automatic, frame: Frame, kind: str) -> None:
        self._function, self._frame, self._kind, self.order = function, frame, kind, sys.maxsize
        self._leaves, self._tree = tree_flatten(function.args)
        self._leaves = [
            _tensor(one) if type(one) is np.ndarray and one.dtype.kind in "biufc" else one
            for one in self._leaves
        ]
        found = (item for _, item, _ in islice(reachable((function.fun, function.args)), MOST_ITEMS))
        modules = {id(item): item for item in found if isinstance(item, torch.nn.Module)}.values()
        self._buffers = [(one, one.detach().clone()) for module in modules for one in module.buffers(False)]
        self._mode, self._was_attached = _DoublePrecision(), False
        self._latest: tuple[Any, list[Any]] = None, []
        """A point, with the tensors x, f(x) and, once it is needed, a gradient that can be differentiated."""

    def probe(self, point: Finder | None, rows: Array | None = None) -> None:
        """Some operations have only one or two derivatives. A ``backward`` of the user's is trusted once."""
        if point is None or (z := point()) is None:
            return
        flat = self._frame.flat(z)
        try:
            if _has_own_backward(self._graph(flat, rows)[1]):
                self.order = 1
        except (Escape, EvaluationError):  # the run meets it again
            return
        for order in (1, 2, 3):
            try:
                if order <= self.order:
                    self.vector(flat, *[np.ones(len(flat))] * (order - 1), rows=rows)
            except RuntimeError:
                self.order = order - 1

    def value(self, flat: Array, rows: Array | None = None) -> Array:
        return _array(self._graph(flat, rows)[1])

    def vector(self, flat: Array, *directions: Array, rows: Array | None = None) -> Array:
        with _recording():
            return _array(self._contraction(flat, directions, rows, False)[1])

    def matrix(self, flat: Array, *directions: Array, rows: Array | None = None) -> Array:
        with _recording():
            return self._rows(*self._contraction(flat, directions, rows, True))

    def jacobian(self, flat: Array) -> Array:
        """By columns where it can, since residuals outnumber variables."""
        with _recording():
            x, residuals, *_ = self._graph(flat)
            if len(x) < len(residuals) and (pulled := self._pulled(flat)):
                with suppress(RuntimeError):
                    return self._rows(*pulled).T
            self._first([x, residuals], torch.ones_like(residuals), False)
            return self._rows(x, residuals)

    def product(self, flat: Array, vector: Array, is_transposed: bool) -> Array:
        with _recording():
            if is_transposed:
                return _array(self._first(self._graph(flat), _tensor(vector), False))
            if pulled := self._pulled(flat):
                with suppress(RuntimeError):
                    return _array(_pull(pulled[0], pulled[1], _tensor(vector), False))
            return self.jacobian(flat) @ vector

    def mixed(self, flat: Array, direction: Array, places: list[int]) -> list[Array]:
        with _recording():
            leaves = list(self._leaves)
            for place in places:
                leaves[place] = leaves[place].detach().double().requires_grad_()
            gradient = self._first(self._call(flat, None, leaves), None, True)
            return [*map(_array, _pulls([leaves[k] for k in places], gradient, _tensor(direction), False))]

    def has_other_leaves(self, flat: Array) -> bool:
        """Whether the value depends on a tensor besides x that requires a gradient."""
        x, output, *_ = self._graph(flat)
        return any(getattr(node, "variable", x) is not x for node in _nodes(output))

    def _graph(self, flat: Array, rows: Array | None = None) -> list[Any]:
        key = flat.tobytes(), None if rows is None else rows.tobytes()
        latest = self._latest
        if key != latest[0]:
            latest = self._latest = key, self._call(flat, rows, self._leaves)
        return latest[1]

    def _call(self, flat: Array, rows: Array | None, leaves: list[Any]) -> list[Any]:
        with _CALLING, _recording():
            x = _tensor(flat).requires_grad_()
            args = [*([] if rows is None else [_tensor(rows)]), *tree_unflatten(leaves, self._tree)]
            self._mode.begin()
            try:
                with self._mode:
                    output = self._function.fun(shaped(self._function, self._frame, x.clone()), *args)
                    if type(output) in (list, tuple) and self._kind == "residuals":
                        output = torch.hstack(list(map(torch.as_tensor, output)))
                    output = torch.as_tensor(output) * 1.0
            except EvaluationError:
                raise
            except Exception as error:
                raise Escape(error) from error
            finally:
                for buffer, saved in self._buffers:  # a batch norm that is in training updates its own
                    buffer.data.copy_(saved)
            if self._kind == "residuals":
                return [x, torch.atleast_1d(output)]
            if output.numel() != 1:
                self._frame.value(np.zeros(output.shape))
            return [x, output.reshape(()).real]

    def _first(self, graph: list[Any], weights: Any, is_kept: bool) -> Any:
        """A branch may be constant, but a function that has never depended on x is a mistake."""
        (x, output, *_), found = graph, None
        if output.requires_grad:
            [found] = torch.autograd.grad(output, x, weights, True, is_kept, allow_unused=True)
        if found is None and not self._was_attached:
            raise ValueError(DETACHED)
        self._was_attached = True
        return torch.zeros_like(x) if found is None else found

    def _contraction(
        self, flat: Array, directions: Any, rows: Array | None, is_kept: bool
    ) -> tuple[Any, Any]:
        graph = self._graph(flat, rows)
        if not (directions or is_kept):
            return graph[0], self._first(graph, None, False)
        if len(graph) == 2:
            graph.append(self._first(graph, None, True))
        x, _, found = graph[:3]
        for left, direction in enumerate(directions, 1 - len(directions)):
            found = _pull(x, found, _tensor(direction), is_kept or left < 0)
        return x, found

    def _pulled(self, flat: Array) -> list[Any]:
        """Weights u and Jᵀu, whose derivative is Jᵀ. Nothing if the graph cannot be differentiated twice."""
        graph = self._graph(flat)
        if len(graph) == 2 and not _has_own_backward(graph[1]):
            weights = torch.ones_like(graph[1], requires_grad=True)
            graph += [weights, self._first(graph, weights, True)]
        return graph[2:4]

    def _rows(self, x: Any, output: Any) -> Array:
        """The Jacobian, in batches of rows; or row by row, for an operation that has no batched form."""
        size, rows = len(output), []
        batch = int(max(BATCH_ENTRIES // max(self._mode.entries, size), 1))
        for first in range(0, size, batch):
            axes = torch.from_numpy(np.eye(min(batch, size - first), size, first))
            try:
                rows += torch.autograd.grad(output, x, axes, True, is_grads_batched=True)
            except RuntimeError:
                rows.append(torch.stack([_pull(x, output, axis, False) for axis in axes]))
        return _array(torch.cat(rows))


programs = TorchPrograms


@contextmanager
def _recording() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _pulls(inputs: list[Any], output: Any, weights: Any, is_kept: bool) -> Any:
    if not output.requires_grad:
        return [*map(torch.zeros_like, inputs)]
    return torch.autograd.grad(output, inputs, weights, True, is_kept, materialize_grads=True)


def _pull(x: Any, output: Any, weights: Any, is_kept: bool) -> Any:
    return _pulls([x], output, weights, is_kept)[0]


def _has_own_backward(output: Any) -> bool:
    """PyTorch would take the derivative of such a ``backward`` for zero wherever it leaves the graph."""
    return any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in _nodes(output))


def _nodes(output: Any) -> set[Any]:
    seen, waiting = set(), [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return seen


def _tensor(array: Array) -> Any:
    return torch.from_numpy(array.astype(float if array.dtype.kind == "f" else array.dtype, order="C"))


def _array(tensor: Any) -> Array:
    return np.array(tensor.numpy(force=True))
