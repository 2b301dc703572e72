"""The two kinds of model that ``fit`` takes."""

from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from inspect import Parameter, signature
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.fitting.curves import misfit
from iarqp_con.fitting.data import floats, read_data
from iarqp_con.layout import Layout
from iarqp_con.objectives.function import require_callbacks
from iarqp_con.objectives.least_squares.losses import Loss
from iarqp_con.objectives.outputs import numbers

Params = dict[str, Any]


class Curve:
    """Observations y of ``f(x, **params)``, to be fitted by least squares or with a robust loss.

    Parameters
    ----------
    f : callable
        ``f(x, **params)`` returns a value for each observation.
    x, y : array_like
        As ``xdata`` and ``ydata`` of `curve_fit`. ``x`` may be any object that ``f`` takes.
    sigma : array_like, optional
        One deviation, one for each observation, or their covariance matrix.
    absolute_sigma : bool
        Whether ``sigma`` is the true size of the noise. Otherwise that is estimated from the residuals.
    loss : str or callable
        As in `least_squares`.
    f_scale : float
        The size of a residual, in deviations, at which outliers begin.
    nan_policy : {"raise", "omit"}, optional
        What becomes of an observation that holds a NaN.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> line = iq.Curve(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.0])
    >>> round(iq.fit(line, {"slope": 1.0}).params["slope"], 3)
    1.993
    """

    def __init__(
        self,
        f: Callable[..., Any],
        x: Any,
        y: Any,
        sigma: Any = None,
        absolute_sigma: bool = False,
        loss: Any = "linear",
        f_scale: float = 1.0,
        *,
        nan_policy: str | None = None,
    ) -> None:
        require_callbacks({"f": f})
        self.f, self.absolute_sigma, self.loss = f, bool(absolute_sigma), Loss(loss, f_scale)
        try:
            self.data = read_data(x, y, sigma, None, nan_policy)
        except ValueError as error:
            raise ValueError(str(error).replace("xdata", "x").replace("ydata", "y")) from None

    def __call__(self, params: Params) -> Array:
        """The residuals, in deviations."""
        return misfit(self.data, self.f(self.data.x, **params), is_curve_fit=False)

    def check(self, names: Collection[str]) -> None:
        _check_names(self.f, "f", "x", names)

    @property
    def count(self) -> int:
        return self.data.observed(self.data.y.ravel()).size

    def values(self, x: Any, params: Params) -> Array:
        """One for each x, even from a model that is constant."""
        values = numbers(self.f(x, **params), "f")
        return values if values.ndim else np.full(np.shape(x), values)

    def deviations(self, x: Any, shape: tuple[int, ...], given: Any) -> Any:
        """Of new observations at x: as given, or else from those of the data."""
        if given is not None:
            if (sigma := floats(given)) is None or sigma.shape not in ((), shape) or not (sigma >= 0).all():
                raise ValueError(f"sigma is {given!r:.60}. Give one deviation, or an array of shape {shape}.")
            return sigma
        own, old, new = self.data.deviations, floats(self.data.x), floats(x)
        if own is None or own.min() == own.max():
            return 1.0 if own is None else own[0]
        if old is not None and new is not None:
            if np.array_equal(old, new) and self.data.kept is None:
                return own.reshape(shape)
            if old.size == self.data.y.size and new.shape == shape:
                known = self.data.observed(old.ravel())
                return np.interp(new, np.sort(known), own[np.argsort(known)])
        raise ValueError(
            "The deviations at these x cannot be interpolated from the data's. Give them as sigma."
        )


class Likelihood:
    """A negative log-likelihood, ``nll(**params)`` or ``nll(data, **params)``.

    Parameters
    ----------
    nll : callable
        It returns one number, −log L. A χ² is twice that, so halve it.
    data : optional
        Any object that ``nll`` takes. For the bootstrap and the BIC it must have a row for each observation:
        an array, a list, a pandas object, or a dict or tuple of columns.

    Examples
    --------
    >>> import numpy as np
    >>> import iarqp_con as iq
    >>> waits = iq.Likelihood(lambda t, rate: np.sum(rate * t - np.log(rate)), np.array([0.2, 0.5, 0.8]))
    >>> round(iq.fit(waits, {"rate": 1.0}, bounds={"rate": (0, None)}).params["rate"], 3)
    2.0
    """

    def __init__(self, nll: Callable[..., Any], data: Any = None) -> None:
        require_callbacks({"nll": nll})
        self.nll, self.data = nll, data

    def __call__(self, params: Params) -> Any:
        return self.nll(**params) if self.data is None else self.nll(self.data, **params)

    def check(self, names: Collection[str]) -> None:
        _check_names(self.nll, "nll", None if self.data is None else "data", names)

    def rows(self) -> int:
        """How many observations there are. ValueError says why that is not known."""
        lengths = {name: len(column) for name, column in _columns(self.data).items()}
        if not lengths:
            raise ValueError(
                "The Likelihood has no data with rows to resample. Write Likelihood(nll, data), with an "
                "array, a pandas object, or a dict or tuple of columns, and nll(data, **params)."
            )
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"data[{name!r}] has {length}" for name, length in lengths.items())
            raise ValueError(
                f"The columns have unequal lengths: {found}. Give each a row for every observation."
            )
        return next(iter(lengths.values()))

    def resampled(self, rng: np.random.Generator) -> "Likelihood":
        rows, data = rng.integers(self.rows(), size=self.rows()), self.data
        drawn = {name: _taken(column, rows) for name, column in _columns(data).items()}
        if None in drawn:
            return Likelihood(self.nll, drawn[None])
        if isinstance(data, Mapping):
            return Likelihood(self.nll, {**data, **drawn})
        items = [drawn.get(place, item) for place, item in enumerate(data)]
        return Likelihood(self.nll, getattr(data, "_make", tuple)(items))


def _columns(data: Any) -> dict[Any, Any]:
    """What has rows, by its key; under None, the data themselves. A lone number among columns has none."""
    items = data.items() if isinstance(data, Mapping) else enumerate(data) if isinstance(data, tuple) else ()
    columns = {name: item for name, item in items if _has_rows(item)}
    return columns or ({None: data} if _has_rows(data) else {})


def _has_rows(item: Any) -> bool:
    return isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0


def _taken(column: Any, rows: Array) -> Any:
    if isinstance(column, list | tuple):
        return type(column)(column[row] for row in rows)
    return column.iloc[rows].reset_index(drop=True) if hasattr(column, "iloc") else column[rows]


def places(layout: Layout, name: Any, subject: str) -> Array:
    """The indices among the flat parameters, in the shape of a parameter or of an entry such as "a[1]"."""
    for leaf in layout.leaves():
        if leaf.name == name:
            return np.arange(layout.size)[leaf.span].reshape(leaf.shape)
    labels = [label.replace(" ", "") for label in layout.labels]
    if (label := str(name).replace(" ", "")) not in labels:
        raise _unknown(name, layout.labels if "[" in label else layout.keys, subject, "start")
    return np.array(labels.index(label))


def _unknown(name: Any, known: Collection[str], subject: str, owner: str) -> ValueError:
    close = get_close_matches(str(name), known, 1)
    remedy = f"Did you mean {close[0]!r}?" if close else f"It has {', '.join(known) or 'none':.200}."
    return ValueError(f"{subject} names {name!r}, but {owner} has no such parameter. {remedy}")


def _check_names(function: Callable[..., Any], title: str, first: str | None, names: Collection[str]) -> None:
    """``first`` is what the function is given before the parameters."""
    try:
        listed = list(signature(function).parameters.values())
    except ValueError:  # some built-in functions have no signature
        return
    if first is not None:
        is_named = listed and listed[0].kind is Parameter.POSITIONAL_OR_KEYWORD and listed[0].name in names
        if not listed or listed[0].kind > Parameter.VAR_POSITIONAL or is_named:
            raise ValueError(
                f"The first argument of {title} must take {first}. Write {title}({first}, a, b, ...)."
            )
        listed = listed[1:]
    named = {one.name: one for one in listed if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)}
    if not any(one.kind is one.VAR_KEYWORD for one in listed):
        for name in (name for name in names if name not in named):
            raise _unknown(name, named, "start", title)
    if missing := [
        repr(name) for name, one in named.items() if one.default is one.empty and name not in names
    ]:
        raise ValueError(
            f"start lacks {', '.join(missing)}, which {title} needs. Give a starting value for each parameter"
            f"{'' if first else ', and any data as Likelihood(nll, data)'}."
        )
