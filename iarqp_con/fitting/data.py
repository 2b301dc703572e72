"""The observations of ``curve_fit``: read, checked, and weighted."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from iarqp_con.arrays import Array, Matrix, dense, scale_rows

OMIT = 'Correct it, or pass nan_policy="omit" to leave out the observations that hold a NaN.'


@dataclass(frozen=True)
class Data:
    x: Any
    """What the model is given: an array of floats, or any other object as it came."""
    y: Array
    root: Array | None
    """The deviation of each observation, or the lower Cholesky factor of their covariance."""
    kept: Array | None = None
    """The flat indices of the observations, if masks hide some of ``y``. ``root`` is of these alone."""

    def observed(self, values: Matrix) -> Matrix:
        """From a row for each entry of ``y``, those of the observations."""
        if self.kept is None:
            return values
        return (values.tocsr() if sp.issparse(values) else dense(values))[self.kept]

    def whitened(self, values: Matrix) -> Matrix:
        """The observations' residuals, or their Jacobian, in units of the deviations."""
        values = self.observed(values)
        if self.root is None:
            return values
        if self.root.ndim == 2:
            return solve_triangular(self.root, dense(values), lower=True, check_finite=False)
        if values.ndim == 1:
            return values / self.root
        return scale_rows(values, np.broadcast_to(1 / self.root, values.shape[:1]))

    def coloured(self, residuals: Array) -> Array:
        """The inverse of ``whitened``."""
        if self.root is None:
            return residuals
        with np.errstate(invalid="ignore"):
            return self.root @ residuals if self.root.ndim == 2 else self.root * residuals

    @property
    def deviations(self) -> Array | None:
        if self.root is None:
            return None
        return np.linalg.norm(self.root, axis=1) if self.root.ndim == 2 else np.abs(self.root)


def read_data(xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None) -> Data:
    if nan_policy == "propagate":
        raise ValueError(
            "`nan_policy='propagate'` is not supported by this function. Give 'raise' or 'omit'."
        )
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}, but it is {nan_policy!r}.")
    y, numbers = _required(ydata, "ydata"), floats(xdata)
    if not y.size:
        raise ValueError("ydata is empty. Give at least one observation.")
    x: Any = numbers if numbers is not None and isinstance(xdata, list | tuple | np.ndarray) else xdata
    deviations = None if sigma is None else _read_sigma(_required(sigma, "sigma"), y)
    is_hidden = _hidden(xdata, numbers, ydata, y, sigma, deviations)
    is_strict = nan_policy is None if check_finite is None else check_finite
    is_table = hasattr(x, "iloc")
    if is_hidden is not None and not is_hidden.all():
        # What a mask hides may be anything, so the model gets an observed x in its place.
        y = np.where(is_hidden, 0.0, y)
        if numbers is not None and not is_table and _follows(numbers, y):
            is_junk = is_hidden & (_mask(xdata, numbers) | ~np.isfinite(numbers))
            first: Any = (..., *(slice(i, i + 1) for i in np.unravel_index(is_hidden.argmin(), y.shape)))
            x = numbers = np.where(is_junk, numbers[first], numbers)
    for name, array in (("xdata", numbers), ("ydata", y)):
        if array is not None and (is_strict or nan_policy == "raise"):
            _refuse(name, array, ~np.isfinite(array) if is_strict else np.isnan(array), OMIT)
    if nan_policy == "omit" and (kept := _without_nan(numbers, y, is_table)) is not None:
        x = x.iloc[kept] if is_table else np.asarray(numbers)[..., kept]
        y, deviations = y[kept], _part(deviations, kept)
        is_hidden = None if is_hidden is None else is_hidden[kept]
    if is_hidden is None:
        return Data(x, y, None if deviations is None else _root(deviations))
    if not len(kept := np.flatnonzero(~is_hidden)):
        raise ValueError("Every observation is masked, so none is left to fit. Check the masks.")
    return Data(x, y, None if deviations is None else _root(_part(deviations, kept)), kept)


def _mask(given: Any, array: Array) -> Array:
    """Of a masked array, or of a list of them."""
    parts = given if isinstance(given, list | tuple) and array.ndim > 1 else [given]
    return (
        np.ma.getmaskarray(np.ma.asarray(given)) if any(map(np.ma.is_masked, parts)) else np.zeros((), bool)
    )


def _follows(x: Array, y: Array) -> bool:
    """Whether x holds an entry of each of its variables for each y."""
    return x.shape[x.ndim - y.ndim :] == y.shape


def _hidden(xdata: Any, x: Array | None, ydata: Any, y: Array, sigma: Any, deviations: Any) -> Array | None:
    """The entries of y that a mask on any of the three hides; None if there are none."""
    is_hidden = _mask(ydata, y)
    if np.ma.is_masked(sigma):
        own = sigma.mask.diagonal() if deviations.ndim == 2 else sigma.mask
        is_hidden = is_hidden | np.resize(own, y.shape)
        if deviations.ndim == 2 and _part(sigma.mask, np.flatnonzero(~is_hidden)).any():
            raise ValueError(
                "sigma masks a covariance of two observations that stay. Mask the variance of one too."
            )
    if x is not None and (own := _mask(xdata, x)).any():
        if not _follows(x, y):
            raise ValueError(
                f"xdata has shape {x.shape} and ydata has shape {y.shape}, so it is not clear what "
                "the mask of xdata hides. Mask them in ydata, and give a plain xdata."
            )
        is_hidden = is_hidden | own.reshape(-1, *y.shape).any(axis=0)
    return is_hidden if is_hidden.any() else None


def _part(sigma: Any, kept: Array) -> Any:
    if sigma is None or sigma.size == 1:
        return sigma
    return sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]


def floats(given: Any) -> Array | None:
    """None if it is no array of real numbers. A missing entry of a pandas object becomes NaN."""
    if not (isinstance(given, list | tuple | int | float) or hasattr(given, "__array__")):
        return None
    with suppress(TypeError, ValueError):
        if not np.iscomplexobj(given):
            is_table = hasattr(given, "iloc")
            return given.to_numpy(float, na_value=np.nan) if is_table else np.asarray(given, float)
    return None


def _required(given: Any, name: str) -> Array:
    array = floats(list(given) if isinstance(given, range) else given)
    if array is None:
        raise ValueError(
            f"{name} is not an array of real numbers. Convert or remove those that are not; for complex "
            "data, fit the real and imaginary parts side by side."
        )
    return array


def _refuse(name: str, array: Array, is_bad: Array, remedy: str) -> None:
    if count := np.count_nonzero(is_bad):
        index = np.unravel_index(np.argmax(is_bad), is_bad.shape)
        where = f"{name}[{', '.join(map(str, index))}]" if index else name
        more = f", and {count - 1} more entries are as bad" if count > 1 else ""
        kind = "The input contains nan: " if np.isnan(array[index]) else ""
        raise ValueError(f"{kind}{where} is {array[index]}{more}. {remedy}")


def _read_sigma(sigma: Array, y: Array) -> Array:
    if sigma.size == 1 or sigma.shape in (y.shape, (y.size,)):
        return sigma.ravel()
    if sigma.shape != (y.size, y.size):
        raise ValueError(
            f"sigma has shape {sigma.shape}, but ydata has {y.size} entries. Give one deviation, one for "
            f"each observation, or a covariance matrix of shape {(y.size, y.size)}."
        )
    return sigma


def _root(sigma: Array) -> Array:
    if sigma.ndim == 1:
        _refuse("sigma", sigma, np.isnan(sigma) | (sigma == 0), "Give each observation a positive deviation.")
        return sigma
    _refuse("sigma", sigma, ~np.isfinite(sigma), "Give a finite covariance matrix.")
    try:
        return np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma is not positive definite. A matrix is the covariance of ydata, so it must be."
        ) from None


def _without_nan(numbers: Array | None, y: Array, is_table: bool) -> Array | None:
    """Which to keep, if not all. Observations lie along an array's last axis, and a table's rows."""
    if not (np.isnan(y).any() or (numbers is not None and np.isnan(numbers).any())):
        return None
    columns = numbers.T if is_table and numbers is not None else numbers
    if columns is None or y.ndim != 1 or columns.shape[-1:] != y.shape:
        found = "is no array of numbers" if numbers is None else f"has shape {numbers.shape}"
        raise ValueError(
            f"xdata {found} and ydata has shape {y.shape}, so it is not clear what to omit. Give a vector "
            "ydata, and an xdata whose last axis is as long."
        )
    kept = ~(np.isnan(y) | np.isnan(columns).reshape(-1, len(y)).any(axis=0))
    if not kept.any():
        raise ValueError("Every observation holds a NaN, so none is left to fit. Check xdata and ydata.")
    return kept
