"""A layer as a JAX function with a rule for reverse mode. Under ``jit`` and ``vmap`` it is a callback."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from iarqp_con.layers.layer import Layer


def argmin_of(layer: Layer) -> Callable[..., Any]:
    def argmin(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        others = [None if place in arrays else leaf for place, leaf in enumerate(leaves)]
        return layer.shaped(_flat_argmin(layer, tree, others)(arrays))

    return argmin


def _flat_argmin(layer: Layer, tree: Any, others: list[Any]) -> Callable[[dict[int, Any]], Any]:
    """A function of JAX's own arrays, by their places among the leaves."""

    def joined(arrays: dict[int, Any]) -> tuple[Any, list[Any]]:
        leaves = [arrays.get(place, leaf) for place, leaf in enumerate(others)]
        return tree.unflatten(leaves), leaves

    def solve(arrays: dict[int, Any], will_pull: bool = False) -> Any:
        like = jax.ShapeDtypeStruct((layer.size,), jnp.result_type(float, *arrays.values()))
        return _on_host(lambda given: layer.solve(*joined(given), will_pull), like, arrays)

    def forward(primals: dict[int, Any]) -> tuple[Any, Any]:
        arrays = {place: jnp.asarray(one.value) for place, one in primals.items()}
        x = solve(arrays, will_pull=True)
        return x, (arrays, x, {place: None for place, one in primals.items() if one.perturbed})

    def backward(saved: Any, cotangent: Any) -> tuple[Any]:
        arrays, x, perturbed = saved
        places = [place for place in perturbed if jnp.issubdtype(arrays[place].dtype, jnp.floating)]
        if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
            return (dict.fromkeys(arrays),)
        like = [jax.ShapeDtypeStruct(arrays[place].shape, arrays[place].dtype) for place in places]
        found = _on_host(
            lambda given, *rest: layer.pull(*joined(given), places, *rest), like, arrays, x, cotangent
        )
        return (dict.fromkeys(arrays) | dict(zip(places, found, strict=True)),)

    function: Any = jax.custom_vjp(lambda arrays: solve(arrays))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function


def _on_host(action: Callable[..., Any], like: Any, *given: Any) -> Any:
    """Values go straight to it, so that its errors stay as they are.

    A callback's doubles travel as pairs of words, since its thread may not share the caller's ``enable_x64``.
    """

    def typed(*arrays: Any) -> Any:
        return jax.tree.map(lambda one, kind: np.asarray(one, kind.dtype), action(*arrays), like)

    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        return jax.tree.map(jnp.asarray, typed(*jax.tree.map(np.asarray, given)))
    kinds = jax.tree.map(lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype), given)

    def call(*words: Any) -> Any:
        arrays = jax.tree.map(
            lambda one, kind: np.array(one).view(kind.dtype).reshape(kind.shape), words, kinds
        )
        return jax.tree.map(partial(_words, np.ndarray.view), typed(*arrays))

    to_words = partial(jax.tree.map, partial(_words, jax.lax.bitcast_convert_type))
    found = jax.pure_callback(
        call, jax.eval_shape(to_words, like), *to_words(given), vmap_method="sequential"
    )
    return jax.tree.map(lambda one, kind: jax.lax.bitcast_convert_type(one, kind.dtype), found, like)


def _words(view: Callable[..., Any], array: Any) -> Any:
    return view(array.reshape(-1), np.uint32).reshape(*array.shape, 2) if array.dtype.itemsize == 8 else array
