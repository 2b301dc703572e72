"""``least_squares``: SciPy's arguments in, and SciPy's fields out."""

import operator
from collections.abc import Callable, Mapping
from concurrent import futures
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from inspect import signature
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator

from iarqp_con.api import minimize
from iarqp_con.arrays import is_explicit
from iarqp_con.fitting.status import FitStatus
from iarqp_con.modeling.from_scipy.inputs import read_bounds, read_limits, read_start, with_arguments
from iarqp_con.modeling.from_scipy.named import Names
from iarqp_con.objectives.automatic.function import Automatic
from iarqp_con.objectives.least_squares.fit import Fit
from iarqp_con.objectives.least_squares.residuals import LeastSquares
from iarqp_con.options import NAMES, Options, unknown_option, wants_result
from iarqp_con.result import Result

METHODS = (None, "trf", "dogbox", "lm")
TR_SOLVERS = (None, "exact", "lsmr")


def least_squares(
    fun: Any,
    x0: Any,
    jac: Any = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int | None = None,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    **options: Any,
) -> Result:
    """Minimises ½ Σ ρ(r²) for the residuals r = ``fun(x)`` over a convex set, with SciPy's arguments.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the residuals. It may come from `from_jax` or `from_torch`.
    x0 : array_like or dict
        The start, which is projected onto the set.
    jac, loss, f_scale, jac_sparsity, diff_step
        As for `LeastSquares`.
    bounds : pair, Bounds or dict
        ``(lower, upper)``, each a number or a vector; or such a pair by name.
    max_nfev : int, optional
        A limit on the calls, not counting those of finite differences. The option ``maxfev`` counts all.
    verbose : {0, 1, 2}, optional
        1 prints the result, and 2 each iteration too.
    args, kwargs
        Further arguments of ``fun`` and ``jac``.
    workers : int or callable, optional
        A number of processes, or a function like ``map``, for finite differences.
    method, ftol, xtol, gtol, tr_solver, tr_options
        Accepted and unused. The option ``tol`` sets what is proved.
    constraints, x_scale, callback, **options
        As for `minimize`.

    Returns
    -------
    Result
        With SciPy's ``fun`` (the residuals), ``cost``, ``jac`` and ``grad``, and also ``cov`` and ``stderr``.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    >>> iq.least_squares(lambda x: x - [0.9, 0.5], [0, 0], constraints=total).x.round(4)
    array([0.7, 0.3])
    """
    for name, given, known in (("method", method, METHODS), ("tr_solver", tr_solver, TR_SOLVERS)):
        if given not in known:
            raise ValueError(f"{name}={given!r} is unknown. Leave it out, or give one of {known[1:]}.")
    for name in options.keys() - NAMES:
        raise unknown_option(name, list(signature(least_squares).parameters)[:-1])
    names = Names.of(x0, fun)
    start = read_start(names.start(x0))
    box = read_box(names.bounds(bounds), start.size)
    objective = LeastSquares(fun, jac, loss, f_scale, jac_sparsity=jac_sparsity, diff_step=diff_step)
    objective = with_arguments(objective, tuple(args), dict(kwargs or {}))
    options = _steering(options, max_nfev, verbose, x_scale, callable(jac) or isinstance(fun, Automatic))
    options = names.options(options | {"callback": _reporting_to(callback)})
    objective, constraints = names.objective(objective), names.constraints(constraints)
    try:
        with _executor(workers) as executor:
            options = {"executor": executor} | options
            result = minimize(objective, start, bounds=box, constraints=constraints, **options)
    except BaseException as error:
        if isinstance(last := getattr(error, "partial_result", None), Result):
            _in_scipys_terms(last, box)
        names.error(error)
        raise
    _in_scipys_terms(result, box)
    names.result(result)
    if verbose == 1 and verbose is not True:
        print(result)
    return result


def read_box(bounds: Any, n: int) -> Bounds:
    """From a pair (lower, upper) or a ``Bounds``."""
    if isinstance(bounds, Bounds | None):
        sides = read_bounds(bounds, n)
    elif hasattr(bounds, "__len__") and len(bounds) == 2:
        sides = read_limits(bounds[0], bounds[1], n, "bounds")
    else:
        raise ValueError(
            "bounds is not a pair. Give (lower, upper), each a number or one for every parameter. From a "
            "pair for each parameter, that is tuple(zip(*pairs))."
        )
    box = Bounds.__new__(Bounds)  # the constructor would only check them again, slowly
    (box.lb, box.ub), box.keep_feasible = sides, np.zeros(n, bool)
    return box


def _steering(
    options: dict[str, Any], max_nfev: Any, verbose: Any, x_scale: Any, has_jacobian: bool
) -> dict[str, Any]:
    """SciPy's ``max_nfev`` leaves out the calls of differences, so it counts the start and the steps."""
    if verbose not in (None, 0, 1, 2):
        raise ValueError(f"verbose is {verbose!r}. Give 0, 1 for a summary, or 2 for a line an iteration.")
    own: dict[str, Any] = {"verbose": None if verbose is None else verbose is True or verbose == 2}
    if max_nfev is not None:
        if not max_nfev >= 1:
            raise ValueError(f"max_nfev is {max_nfev!r}. Give 1 or more, or leave it out.")
        own["maxiter"] = max_nfev if max_nfev == np.inf else int(max_nfev) - 1
        if has_jacobian and max_nfev < np.inf:
            own["maxfev"] = int(max_nfev)
    elif options.get("maxfev"):
        own["maxiter"] = max(Options.maxiter, options["maxfev"])
    if x_scale is not None and not (isinstance(x_scale, str) and x_scale == "jac"):
        own["x_scale"] = x_scale
    return own | options


def _executor(workers: Any) -> AbstractContextManager[Any]:
    """For SciPy's ``workers``: a number of processes, or any function like ``map``."""
    if isinstance(workers, Integral) and workers != 1:
        return futures.ProcessPoolExecutor(None if workers == -1 else int(workers))
    owner = getattr(workers, "__self__", None)
    return nullcontext(owner if hasattr(owner, "submit") else _Mapper(workers) if callable(workers) else None)


class _Mapper:
    """An executor that hands all its waiting calls to one ``map``, when a result is first wanted."""

    def __init__(self, mapper: Callable[..., Any]) -> None:
        self._map, self._waiting = mapper, dict[futures.Future[Any], Callable[[], Any]]()

    def submit(self, function: Callable[..., Any], *args: Any) -> futures.Future[Any]:
        future = _Deferred(self._run)
        self._waiting[future] = partial(function, *args)
        return future

    def _run(self) -> None:
        calls, self._waiting = {f: call for f, call in self._waiting.items() if not f.cancelled()}, {}
        for future, output in zip(calls, self._map(operator.call, list(calls.values())), strict=True):
            future.set_result(output)


class _Deferred(futures.Future[Any]):
    def __init__(self, run: Callable[[], None]) -> None:
        super().__init__()
        self._run = run

    def result(self, timeout: float | None = None) -> Any:
        if not self.done():
            self._run()
        return super().result(timeout)


def _reporting_to(callback: Any) -> Any:
    def report(intermediate_result: Any) -> None:
        state = intermediate_result
        state.cost, state.fun = state.fun, state.pop("residuals")
        callback(intermediate_result=state)

    return report if wants_result(callback) else callback


def _in_scipys_terms(result: Result, box: Bounds) -> None:
    for other in result.minimisers:
        _in_scipys_terms(other, box)
    fit = result.fit = result.fit or Fit(result.x.shape, np.empty(0))
    x, jacobian = result.x.ravel(), fit.jacobian
    if jacobian is None:
        jacobian = np.broadcast_to(np.nan, (len(fit.residuals), x.size))
    elif fit.embedding is not None:
        jacobian = jacobian @ (
            fit.embedding.T if is_explicit(jacobian) else aslinearoperator(fit.embedding.T)
        )
    result.update(
        status=FitStatus(result.status),
        cost=result.fun,
        fun=fit.residuals,
        grad=np.full(result.x.shape, np.nan) if result.jac is None else result.jac,
        jac=jacobian,
        optimality=result.certificate[0].upper if result.certificate else np.nan,
        active_mask=np.where(x <= box.lb, -1, np.where(x >= box.ub, 1, 0)),
    )
