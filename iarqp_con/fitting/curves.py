"""``curve_fit``: a model and its data as a least-squares problem."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.optimize import Bounds, OptimizeWarning

from iarqp_con.arrays import Array
from iarqp_con.fitting.data import Data, floats, read_data
from iarqp_con.fitting.residuals import least_squares, read_box
from iarqp_con.modeling.from_scipy.inputs import read_start
from iarqp_con.objectives.function import require_callbacks
from iarqp_con.objectives.least_squares.fit import Curve
from iarqp_con.objectives.outputs import numbers
from iarqp_con.options import parameters_of
from iarqp_con.result import Result, Status
from iarqp_con.running.solver import attach

UNPROVED = (Status.NOISE_LIMIT, Status.STALLED)
"""No step gains anything, which is where SciPy's methods stop and return."""
FOUND, NO_FURTHER = 1, 6  # MINPACK's numbers for these endings


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    constraints: Any = (),
    full_output: bool = False,
    nan_policy: str | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Fits a model to data, as SciPy's function does, with its parameters in any convex set.

    Parameters
    ----------
    f : callable
        ``f(xdata, *parameters)`` returns a value for each observation.
    xdata, ydata : array_like
        The observations. Masked ones are left out.
    p0 : array_like, optional
        The start. By default it is 1 for each parameter of ``f``, or a point inside its bounds.
    sigma : array_like, optional
        One standard deviation, one for each observation, or their covariance matrix.
    absolute_sigma : bool
        Whether ``sigma`` is the true size of the noise. Otherwise that is estimated from the residuals.
    check_finite, nan_policy
        As in SciPy. A NaN in the data is an error, unless ``nan_policy="omit"``.
    jac : callable, optional
        ``jac(xdata, *parameters)``, with a row for each observation.
    full_output : bool
        Whether to return ``(popt, pcov, result, message, ier)``. The `Result` has SciPy's ``infodict`` keys.
    bounds, constraints, method, **options
        As for `least_squares`.

    Returns
    -------
    popt : ndarray
        The parameters.
    pcov : ndarray
        Their covariance, with the active constraints held.

    Raises
    ------
    RuntimeError
        If a limit is reached. Its ``partial_result`` is the best point.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> popt, pcov = iq.curve_fit(lambda x, a, b: a * x**b, [1, 2, 3], [2, 8, 18], bounds=(0, 5))
    >>> popt.round(4)
    array([2., 2.])
    """
    if "args" in options:
        raise ValueError("curve_fit takes no args. Bind them first: lambda x, a, b: f(x, a, b, *args).")
    require_callbacks({"f": f})
    names = tuple(one.name for one in parameters_of(f) if one.kind <= Parameter.POSITIONAL_OR_KEYWORD)[1:]
    if p0 is None and not names:
        raise ValueError("The signature of f does not tell how many parameters it has. Give p0.")
    box = read_box(bounds, len(names) if p0 is None else np.size(p0))
    start = _default_start(box) if p0 is None else read_start(p0, "p0").ravel()
    data = read_data(xdata, ydata, sigma, check_finite, nan_policy)
    is_transposed = bool(options.pop("col_deriv", False))
    given = options.pop("Dfun", jac)
    jacobian = _Jacobian(given, data, is_transposed) if callable(given) else given
    result = least_squares(
        _Misfit(f, data), start, jacobian, box, method, constraints=constraints, **_own_options(options)
    )
    for one in (result, *result.minimisers):
        _describe(one, f, data, names, absolute_sigma)
    _require_an_answer(result)
    covariance = _covariance(result, is_free=not constraints and not np.isfinite([box.lb, box.ub]).any())
    if not full_output:
        return result.x, covariance
    result.update(_minpack_keys(result))
    return result.x, covariance, result, result.message, FOUND if result.success else NO_FURTHER


@dataclass(frozen=True)
class _Misfit:
    model: Callable[..., Any]
    data: Data

    def __call__(self, parameters: Array) -> Array:
        return misfit(self.data, self.model(self.data.x, *parameters), is_curve_fit=True)


def misfit(data: Data, output: Any, is_curve_fit: bool) -> Array:
    """The values less the observations, flat and in deviations. In SciPy, one y may stand for all."""
    y, fitted = data.y, numbers(output, "f")
    if fitted.shape != y.shape and fitted.size != 1 and not (is_curve_fit and y.size == 1):
        if fitted.squeeze().shape != y.squeeze().shape:
            shape, suffix = getattr(data.x, "shape", None), "data" * is_curve_fit
            raise ValueError(
                f"f returned shape {fitted.shape}{f' for an x{suffix} of shape {shape}' if shape else ''}, "
                f"but y{suffix} has shape {y.shape}. Give one x for each y, and return one value for each."
            )
        fitted = fitted.reshape(y.shape)
    return data.whitened((fitted - y).ravel())


@dataclass(frozen=True)
class _Jacobian:
    function: Callable[..., Any]
    data: Data
    is_transposed: bool

    def __call__(self, parameters: Array) -> Any:
        output = self.function(self.data.x, *parameters)
        matrix = output if sp.issparse(output) or hasattr(output, "matvec") else numbers(output, "jac")
        matrix = matrix.T if self.is_transposed else matrix
        is_sound = self.data.y.size == 1 or matrix.shape[:1] == (self.data.y.size,)
        if is_sound and hasattr(matrix, "matvec") and self.data.root is not None:
            matrix = matrix @ np.eye(len(parameters))
        return self.data.whitened(matrix) if is_sound else matrix  # the solver names a wrong shape


def _default_start(box: Bounds) -> Array:
    """1; or the middle of two bounds, or 1 inside a single one."""
    has_lower, has_upper = np.isfinite(box.lb), np.isfinite(box.ub)
    lower, upper = np.where(has_lower, box.lb, 0.0), np.where(has_upper, box.ub, 0.0)
    return np.where(has_upper, np.where(has_lower, (lower + upper) / 2, upper - 1), lower + 1)


def _own_options(options: dict[str, Any]) -> dict[str, Any]:
    """From those that SciPy passes on to ``leastsq``."""
    own = {name: value for name, value in options.items() if name not in ("factor", "diag", "epsfcn")}
    if options.get("epsfcn") is not None:
        own.setdefault("diff_step", max(options["epsfcn"], 0.0) ** 0.5)
    if own.get("maxfev") == 0:
        del own["maxfev"]
    return own


def _describe(result: Result, f: Any, data: Data, names: tuple[str, ...], is_absolute: bool) -> None:
    fit, parameters = result.fit, result.x.copy()
    fit.names, fit.is_absolute = names[: result.x.size] if len(names) >= result.x.size else (), is_absolute
    if len(fit.residuals):
        fit.curve = pictured(data, fit.residuals, lambda grid: f(grid, *parameters))


def pictured(data: Data, residuals: Array, model: Callable[[Array], Any]) -> Curve:
    x, y = floats(data.x), np.broadcast_to(data.observed(data.y.ravel()), residuals.shape).copy()
    size = max(y.size, data.y.size)
    abscissae = data.observed(x.ravel()).copy() if x is not None and x.size == size else None
    return Curve(abscissae, y, y + data.coloured(residuals), data.deviations, model)


def _require_an_answer(result: Result) -> None:
    if result.status in UNPROVED and len(result.fit.residuals):
        message = f"The parameters are the best that were found, but are not proved optimal. {result.message}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    elif not result.success:
        raise attach(RuntimeError(f"Optimal parameters not found: {result.message}"), result)


def _covariance(result: Result, is_free: bool) -> Any:
    """As in SciPy, an unconstrained fit with a parameter that has no effect has no covariance at all."""
    covariance = result.cov
    if isinstance(covariance, np.ndarray) and not np.isfinite(covariance).all():
        names = ", ".join(np.array(result.fit.labels)[~np.isfinite(result.stderr)])
        message = f"Covariance of the parameters could not be estimated: the data do not determine {names}."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        if is_free and isinstance(result.jac, np.ndarray) and not result.jac.any(axis=0).all():
            return np.full(covariance.shape, np.inf)
    return covariance


def _minpack_keys(result: Result) -> dict[str, Array]:
    """The Jacobian's pivoted QR factorisation, in the form that SciPy's ``leastsq`` gives it."""
    if not (isinstance(result.jac, np.ndarray) and np.isfinite(result.jac).all()):
        return {"fvec": result["fun"]}
    q, r, order = qr(result.jac, mode="economic", pivoting=True)
    padded = np.pad(r, ((0, len(q) - len(r)), (0, 0)))
    return {"fvec": result["fun"], "fjac": padded.T, "ipvt": order, "qtf": q.T @ result.fun}
