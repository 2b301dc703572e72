"""What ``fit`` returns."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from math import inf, log, nan
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from iarqp_con.arrays import Array, dense
from iarqp_con.fitting.data import floats
from iarqp_con.fitting.estimates import report
from iarqp_con.fitting.estimates.models import Curve, Params, places
from iarqp_con.fitting.estimates.profiles import Branch, Point, Profile
from iarqp_con.fitting.estimates.quantities import Quantity, dispersion, of_entry, of_function, quantile
from iarqp_con.fitting.estimates.refits import Refits
from iarqp_con.fitting.estimates.resampling import Resamples, bootstrap
from iarqp_con.objectives.least_squares.error_bars import DENSE_SIZE
from iarqp_con.objectives.parallel.shipping import packed, unpacked
from iarqp_con.options import read_options
from iarqp_con.reporting.progress import Bar
from iarqp_con.result import Result

LOWER = 0.01  # a deviance below minus this belongs to another minimum
LOWER_FOUND = "A profile has found a lower minimum than this estimate. Fit again from estimate.lower."
PLOTTED_PROFILES = 12

What = str | Callable[[Params], Any]
Ends = tuple[float, float]


class _ModelLostError(RuntimeError):
    """A pickle's functions cannot be found."""


class Estimate:
    """Fitted parameters, with their errors, intervals, bands and resamples. Print it for a report.

    Attributes
    ----------
    params, stderr : dict
        By name. An error is 0 where a constraint holds, and infinite where the data determine nothing.
    labels : tuple of str
        A name for each entry of the flattened parameters, the fixed ones too.
    cov, corr : ndarray
        Over those entries, on the active face.
    aic, bic : float
        Akaike's and the Bayesian information criterion, which count the set's dimension.
    result : Result
        The solver's.
    lower : dict or None
        The parameters of a lower minimum, once a profile has met one.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> counts = iq.Likelihood(lambda mean: (mean - 3) ** 2 / 2)
    >>> estimate = iq.fit(counts, {"mean": 1.0})
    >>> [round(end, 2) for end in estimate.interval(lambda p: 2 * p["mean"])]
    [2.08, 9.92]
    """

    def __init__(self, refits: Refits, result: Result, verbose: bool | None) -> None:
        fit, layout, model = refits.fit, refits.layout, refits.model
        self._refits, self._fit, self._x, self._layout, self.result = refits, fit, refits.x, layout, result
        self._verbose, self._is_fixed = None if verbose else verbose, refits.bounds.lb == refits.bounds.ub
        fit.names = self.labels = layout.labels
        self.params = layout.answer(refits.x) | refits.fixed
        self.stderr = layout.answer(fit.stderr)
        self.lower: Params | None = None
        self._least, self._packed = 0.0, b""
        self._intervals: dict[float, dict[str, tuple[float, float]]] = {}
        self._sides: dict[int, list[Branch]] = {}
        self._free, self._count = refits.dimensions, _observations(refits)
        deviance = 2 * refits.cost
        if isinstance(model, Curve) and not model.absolute_sigma:
            deviance = self._count * log(deviance / self._count) if deviance > 0 else -inf
        self.aic, self.bic = deviance + 2 * self._free, deviance + self._free * log(self._count or nan)

    @property
    def cov(self) -> Any:
        return self._fit.cov

    @property
    def corr(self) -> Array:
        """A parameter that is held has none with any other. With one that is not determined, it is NaN."""
        cov, errors = dense(self.cov), np.where(self._fit.stderr == 0, 1.0, self._fit.stderr)
        with np.errstate(invalid="ignore"):
            corr = np.clip(cov / errors / errors[:, None], -1, 1)
        np.fill_diagonal(corr, 1.0)
        return corr

    def interval(self, what: What, level: float = 0.95) -> tuple[Any, Any]:
        """The values that the profile likelihood does not reject.

        Parameters
        ----------
        what : str or callable
            A name, an entry such as ``"shares[1]"``, or a function of the dict of parameters.
        level : float
            The confidence level.

        Returns
        -------
        low, high : float or ndarray
            In the shape of ``what``. An end lies on the set's edge if it gets there, and is infinite if the
            data do not close it.
        """
        _check_level(level)
        if callable(what):
            quantities, shape = of_function(self._refits, what, _title(what))
            ends = self._each(lambda one: self._ends(self._branches(one), level), quantities)
        else:
            indices = places(self._layout, what, "interval")
            ends, shape = self._each(lambda index: self._entry(index, level), [*indices.flat]), indices.shape
        low, high = ends.reshape(2, *shape)
        return (low, high) if shape else (float(low), float(high))

    def profile(self, name: What, level: float = 0.95) -> Profile:
        """The curve behind the interval of one number.

        Parameters
        ----------
        name, level
            As ``what`` and ``level`` of `interval`.

        Returns
        -------
        Profile
            With ``values``, ``deviance``, ``params`` and ``plot()``.
        """
        _check_level(level)
        if callable(name):
            quantities = of_function(self._refits, name, _title(name))[0]
        else:
            quantities = [of_entry(self._refits, i) for i in places(self._layout, name, "profile").flat]
        if len(quantities) > 1:
            raise ValueError(f"A profile is of one number. Name one entry, such as {quantities[0].label!r}.")
        [quantity], z = quantities, quantities[0].quantile(level)
        sides = self._branches(quantity)
        ends = self._ends(sides, level)
        rows = [(side.at(point.u), point) for side in sides for point in side.traced(self._refits, z)]
        values, points = zip(
            *sorted([*rows, (quantity.value, sides[0].points[0])], key=lambda row: row[0]), strict=True
        )
        self._note_lower(points)
        params = self._refits.stacked(np.array([point.x for point in points]))
        deviance = np.array([point.deviance for point in points])
        return Profile(quantity.label, np.array(values), deviance, params, quantity.value, level, z * z, ends)

    def band(
        self,
        x: Any,
        level: float = 0.95,
        prediction: bool = False,
        *,
        sigma: Any = None,
        profile: bool | None = None,
    ) -> tuple[Array, Array]:
        """Intervals for a ``Curve``'s value at each x.

        Parameters
        ----------
        x
            What the model takes as its first argument.
        level : float
            The confidence level.
        prediction : bool
            Whether they are for a new observation, and so include its noise.
        sigma : array_like, optional
            The deviations of those observations. By default they are interpolated from the data's.
        profile : bool, optional
            Whether each is a profile interval, or that of the linearised model. By default it is a profile
            where the set or an undetermined parameter would make the other wrong.

        Returns
        -------
        low, high : ndarray
            The ends, at each x.
        """
        _check_level(level)
        if not isinstance(model := self._refits.model, Curve):
            raise TypeError(
                "A Likelihood has no curve, and so no band. Use interval(function) for any quantity."
            )
        x = floats(x) if isinstance(x, list | tuple | Real) and floats(x) is not None else x
        low, values, high = self._band(partial(model.values, x), level, profile)
        if not prediction:
            return low, high
        noise = self._noise(level) * model.deviations(x, values.shape, sigma)
        return values - np.hypot(values - low, noise), values + np.hypot(high - values, noise)

    def bootstrap(self, n: int, seed: Any = None, executor: Any = None) -> Resamples:
        """Fits the model to n sets of data drawn anew: a ``Curve``'s residuals, or a ``Likelihood``'s rows.

        Parameters
        ----------
        n : int
            The number of resamples.
        seed : int or Generator, optional
            For the draws.
        executor : optional
            A ``concurrent.futures`` executor or a Dask client. It does not change the values.

        Returns
        -------
        dict
            For each name, n values along the first axis. A refit that failed has NaN, and is warned of; the
            dict's ``failed`` counts those, and ``failures`` has their reasons.
        """
        if not (isinstance(n, Integral) and n >= 1):
            raise ValueError(f"n is {n!r}. Give a whole number of refits, 1 or more.")
        refits = self._refits
        options = read_options({"seed": seed, "executor": executor, "verbose": self._verbose})
        if not isinstance(refits.model, Curve):
            refits.model.rows()
        elif self._fit.variance == inf:
            raise ValueError("The fit leaves no residuals to resample. Give sigma, with absolute_sigma=True.")
        samples = bootstrap(refits, dispersion(refits)[0], int(n), options)
        if samples.failed:
            reason = self._layout.renamed(next(iter(samples.failures.values())))
            _warn(f"{samples.failed} of {n} refits failed, and their values are NaN. The first: {reason}")
        return samples

    def plot(self, level: float = 0.95) -> Any:
        """Draws a curve's data, fit, band and residuals, or a likelihood's profiles.

        Parameters
        ----------
        level : float
            The confidence level of the band or the profiles.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from iarqp_con.fitting.estimates.plots import plot_curve, plot_profiles

        if self._fit.curve is None:
            free = np.array(self.labels)[~self._is_fixed][:PLOTTED_PROFILES]
            return plot_profiles([self.profile(str(label), level) for label in free])

        def offsets(line: Array | None, picked: Array) -> Array:
            model = self._refits.model
            assert isinstance(model, Curve)
            x = model.data.x if line is None else line
            picked = picked if line is not None or model.data.kept is None else model.data.kept[picked]
            low, values, high = self._band(lambda p: model.values(x, p).ravel()[picked], level, None)
            return np.array([low, high]) - values

        with suppress(_ModelLostError):
            if self._refits:
                return plot_curve(self._fit, offsets, level)
        return plot_curve(self._fit, None, level)

    def __str__(self) -> str:
        fit, result, count = self._fit, self.result, self._count
        size = f"{self._free} free parameter{'s' * (self._free != 1)}"
        size += f" to {count} observations" * bool(count)
        is_rounded = result.status == "precision_limit"
        ending = "converged, as far as rounding allows" if is_rounded else result.status
        lines = [f"Fit of {size}: {ending}", *[result.message] * (not result.success)]
        lines += report.parameter_table(fit, self._x, self._is_fixed, self._intervals)
        lines += [f"−log L = {result.fun:.3f}." if fit.curve is None else report.misfit_line(fit)]
        lines += [f"AIC = {self.aic:.2f}" + f", BIC = {self.bic:.2f}" * bool(count) + "."]
        lines += report.remarks(fit, self.corr if self._x.size <= DENSE_SIZE else np.eye(0))
        if ((fit.stderr == 0) & ~self._is_fixed & (fit.spread.dimensions < self._free)).any():
            lines += ["The errors take the active constraints as given; interval() does not."]
        return "\n".join(lines + [LOWER_FOUND] * (self.lower is not None))

    __repr__ = __str__

    def __getstate__(self) -> dict[str, Any]:
        """The model goes apart, so that the pickle opens even where its functions cannot be found."""
        state: dict[str, Any] = vars(self) | {"_sides": {}}
        if (refits := state.pop("_refits", None)) is not None:
            with suppress(TypeError):
                state["_packed"] = packed(refits, by_name=True)
        return state

    @cached_property
    def _refits(self) -> Refits:
        try:
            return unpacked(self._packed).task
        except (AttributeError, ImportError, EOFError) as error:
            raise _ModelLostError(
                "This Estimate was pickled, and its model cannot be loaded. Define the model's functions at "
                "the top of a module that can be imported, or fit again from its params."
            ) from error

    def _each(self, ends: Callable[[Any], Ends], items: Sequence[Any]) -> Array:
        """The low ends and the high ones, with a progress bar if they take long."""
        bar, found = Bar(read_options({"verbose": self._verbose})), []
        try:
            for item in items:
                found.append(ends(item))
                if bar.is_due:
                    bar.show(len(found) / len(items), f"{len(found)} of {len(items)} intervals")
        finally:
            bar.close()
        return np.transpose(found)

    def _entry(self, index: int, level: float) -> Ends:
        if (label := self.labels[index]) not in self._intervals.get(level, ()):
            if index not in self._sides:
                self._sides[index] = self._branches(of_entry(self._refits, index))
            ends = self._ends(self._sides[index], level)
            self._intervals.setdefault(level, {})[label] = ends
        return self._intervals[level][label]

    def _branches(self, quantity: Quantity) -> list[Branch]:
        return [Branch(quantity, sign, [Point(0.0, 0.0, 0.0, self._x)]) for sign in (-1, 1)]

    def _ends(self, sides: list[Branch], level: float) -> Ends:
        z = sides[0].quantity.quantile(level)
        low = sides[0].end(self._refits, z)
        sides[1].mirror = sides[0].regular(z)
        high = sides[1].end(self._refits, z)
        for side, end in zip(sides, ("low", "high"), strict=True):
            self._note_lower(side.points)
            if z in side.doubts:
                _warn(f"The {end} end for {side.quantity.label} may be too near: {side.doubts[z]}.")
        return low, high

    def _note_lower(self, points: Sequence[Point]) -> None:
        best = min(points, key=lambda point: point.deviance)
        if best.deviance < self._least - LOWER:
            self._least, self.lower = best.deviance, self._layout.answer(best.x) | self._refits.fixed
            _warn(f"{LOWER_FOUND} Its deviance is less by {-best.deviance:.3g}.")

    def _band(self, curve: Callable[[Params], Array], level: float, profile: bool | None) -> Array:
        """The low side, the curve and the high side."""
        refits = self._refits
        quantities, shape = of_function(refits, curve, "f")
        is_regular = self._fit.spread.dimensions == self._free and refits.is_determined

        def ends(one: Quantity) -> Ends:
            half = one.quantile(level) * one.error
            corners = (refits.x + side * half * one.direction for side in (-1, 1))
            is_linear = is_regular and all(map(refits.contains, corners)) if profile is None else not profile
            if one.gradient.any() and not is_linear:
                return self._ends(self._branches(one), level)
            return one.value - half, one.value + half

        low, high = self._each(ends, quantities)
        return np.reshape([low, [one.value for one in quantities], high], (3, *shape))

    def _noise(self, level: float) -> float:
        """The size, in deviations, that this share of new residuals stays within, outliers and all."""
        fit = self._fit
        if fit.robust is None or fit.freedom <= 0:
            unit, freedom = dispersion(self._refits)
            return unit**0.5 * quantile(level, freedom)
        return float(np.quantile(np.abs(fit.residuals), level)) * (len(fit.residuals) / fit.freedom) ** 0.5


def _observations(refits: Refits) -> int:
    """0 if that is not known."""
    if isinstance(refits.model, Curve):
        return len(refits.fit.residuals)
    with suppress(ValueError):
        return refits.model.rows()
    return 0


def _title(function: Any) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "the function"


def _check_level(level: Any) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level is {level!r}. Give a probability between 0 and 1, such as 0.95.")


def _warn(message: str) -> None:
    """At the user's line."""
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals["__name__"] == __name__:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, OptimizeWarning, depth)
