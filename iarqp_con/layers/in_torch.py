"""A layer as a PyTorch function, for ``backward`` and for the transforms of ``torch.func``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

from iarqp_con.layers.layer import Layer

UNREACHED = (
    "The layer's objective uses a tensor that requires a gradient and is not among its args, so none "
    "reaches it through the layer. Pass it as an argument, or detach it."
)


def argmin_of(layer: Layer) -> Callable[..., Any]:
    return partial(_argmin, layer)


def _argmin(layer: Layer, *args: Any) -> Any:
    leaves, tree = tree_flatten(args)
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, torch.Tensor)]
    others = [None if place in places else leaf for place, leaf in enumerate(leaves)]
    call = _Call(layer, tree, others, places, torch.is_grad_enabled())
    return layer.shaped(_Solve.apply(call, *(leaves[place] for place in places))[0])


@dataclass
class _Call:
    """``places`` are those of the tensors among the leaves of the arguments."""

    layer: Layer
    tree: Any
    others: list[Any]
    places: list[int]
    will_pull: bool

    def joined(self, tensors: Any) -> tuple[Any, list[Any]]:
        """The arguments, and their leaves as arrays."""
        given = dict(zip(self.places, (one.detach().cpu() for one in tensors), strict=True))
        leaves = [given.get(place, leaf) for place, leaf in enumerate(self.others)]
        arrays = [_array(given[place]) if place in given else leaf for place, leaf in enumerate(leaves)]
        return tree_unflatten(leaves, self.tree), arrays


class _Rowwise(torch.autograd.Function):
    """A function of one setting and some tensors, whose batch is one call for each row."""

    @classmethod
    def vmap(cls, info: Any, axes: Any, setting: Any, *tensors: Any) -> tuple[Any, int]:  # type: ignore[override]
        pairs = list(zip(tensors, axes[1:], strict=True))
        rows = [
            cls.apply(setting, *(one if axis is None else one.select(axis, row) for one, axis in pairs))
            for row in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*rows, strict=True))), 0


class _Solve(_Rowwise):
    @staticmethod
    def forward(call: _Call, *tensors: Any) -> tuple[Any]:
        args, leaves = call.joined(tensors)
        x = torch.from_numpy(call.layer.solve(args, leaves, call.will_pull))
        if call.will_pull and x.isfinite().all() and call.layer.is_first("leaves"):
            programs: Any = call.layer.programs(args)
            if programs.has_other_leaves(x.numpy()):
                call.layer.warn("unreached", UNREACHED)
        kinds = [one.dtype for one in tensors if one.is_floating_point()] or [torch.get_default_dtype()]
        return (
            x.to(tensors[0].device if tensors else "cpu", reduce(torch.promote_types, kinds, torch.float32)),
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*output, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, cotangent: Any) -> tuple[Any, ...]:
        needed = [k for k, is_needed in enumerate(ctx.needs_input_grad[1:]) if is_needed]
        found = dict(
            zip(needed, _Pull.apply(_Needs(ctx.call, needed), cotangent, *ctx.saved_tensors), strict=True)
        )
        return None, *map(found.get, range(len(ctx.call.places)))


@dataclass
class _Needs:
    call: _Call
    needed: list[int]


class _Pull(_Rowwise):
    @staticmethod
    def forward(needs: _Needs, cotangent: Any, x: Any, *tensors: Any) -> tuple[Any, ...]:
        call, needed = needs.call, needs.needed
        places = [call.places[k] for k in needed]
        found = call.layer.pull(*call.joined(tensors), places, _array(x), _array(cotangent))
        return tuple(torch.from_numpy(one).to(tensors[k]) for k, one in zip(needed, found, strict=True))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        raise RuntimeError("A layer has first derivatives only. Take differences of its gradient for more.")


def _array(tensor: Any) -> Any:
    return (tensor.float() if tensor.dtype is torch.bfloat16 else tensor).numpy(force=True)
