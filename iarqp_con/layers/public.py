"""``jax_layer`` and ``torch_layer``. Each imports its library when it is called."""

from collections.abc import Callable
from typing import Any

from iarqp_con.layers.layer import Layer
from iarqp_con.objectives.automatic.function import automatic


def jax_layer(
    fun: Any, x0: Any, bounds: Any = None, constraints: Any = (), *, on_failure: str = "raise", **options: Any
) -> Callable[..., Any]:
    """The minimiser of ``fun(x, *args)`` as a function of ``args``, for ``grad``, ``jit`` and ``vmap``.

    Parameters
    ----------
    fun : callable
        Written in JAX. Whatever a gradient should reach must be among its ``args``, which may be pytrees.
    x0 : array_like or pytree
        Every solve starts here, so the answer depends on ``args`` alone.
    bounds, constraints, **options
        As for ``minimize``. ``tol`` is 1e-10 by default.
    on_failure : {"raise", "nan"}
        A solve that does not succeed raises an error, or makes its answer and its gradient NaN.

    Returns
    -------
    callable
        ``argmin(*args)``, in the structure of ``x0``. It has first derivatives, in reverse mode. The first
        point at which it has no two-sided derivative gives a ``RuntimeWarning``.

    Examples
    --------
    >>> import jax
    >>> import iarqp_con as iq
    >>> argmin = iq.jax_layer(lambda x, a: (x[0] - a**2) ** 2, [0.0], bounds=[(0, 5)])
    >>> [round(float(jax.grad(lambda a: argmin(a)[0])(a)), 4) for a in (2.0, 3.0)]
    [4.0, 0.0]
    """
    layer = Layer(automatic(fun, "jax"), x0, bounds, constraints, on_failure, options)
    from iarqp_con.layers.in_jax import argmin_of

    return argmin_of(layer)


def torch_layer(
    fun: Any, x0: Any, bounds: Any = None, constraints: Any = (), *, on_failure: str = "raise", **options: Any
) -> Callable[..., Any]:
    """The minimiser of ``fun(x, *args)`` as a function of ``args``, for ``backward`` and ``torch.vmap``.

    Parameters
    ----------
    fun : callable
        Written in PyTorch. Whatever a gradient should reach must be among its ``args``, which may be dicts.
    x0, bounds, constraints, on_failure, **options
        As for ``jax_layer``.

    Returns
    -------
    callable
        ``argmin(*args)``, in the structure of ``x0``. ``torch.vmap(argmin)`` solves a batch of problems.

    Examples
    --------
    >>> import torch
    >>> import iarqp_con as iq
    >>> argmin = iq.torch_layer(lambda x, a: (x[0] - a**2) ** 2, [0.0], bounds=[(0, 5)])
    >>> batch = torch.tensor([2.0, 3.0], requires_grad=True)
    >>> torch.vmap(argmin)(batch).sum().backward()
    >>> batch.grad
    tensor([4., 0.])
    """
    layer = Layer(automatic(fun, "torch"), x0, bounds, constraints, on_failure, options)
    from iarqp_con.layers.in_torch import argmin_of

    return argmin_of(layer)
