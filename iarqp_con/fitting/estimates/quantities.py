"""What an interval is for: an entry of the parameters or a function of them, linearised at the estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf, sqrt
from operator import itemgetter
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, row_norms
from iarqp_con.fitting.estimates.refits import Refits

HELD = 1e-6  # an error below this share of the one with all other parameters fixed is rounding


@dataclass(frozen=True)
class Quantity:
    label: str
    function: Callable[[Array], float]
    """Of the flat parameters."""
    value: float
    gradient: Array
    limits: tuple[float, float] | None
    """Of an entry: its bounds."""
    error: float
    """Its standard error on the active face, as far as the data determine it."""
    length: float
    """How far the data let it move: that error, with a share for the parameters that may leave a bound."""
    inflation: float
    """The square of that length over the error with all other parameters fixed."""
    direction: Array
    """How the parameters move as it grows by 1."""
    unit: float
    """Twice the cost's rise, for a deviance of 1."""
    freedom: float
    """Of the estimate of that unit; infinite if it is known."""

    def quantile(self, level: float) -> float:
        """The root of the deviance at which an interval ends."""
        return quantile(level, self.freedom)


def quantile(level: float, freedom: float) -> float:
    """Student's, of two sides."""
    from scipy.special import ndtri, stdtrit

    return float(stdtrit(freedom, (1 + level) / 2) if 0 < freedom < inf else ndtri((1 + level) / 2))


def of_entry(refits: Refits, index: int) -> Quantity:
    x, limits = refits.x, (float(refits.bounds.lb[index]), float(refits.bounds.ub[index]))
    is_open = refits.fit.spread.diagonal[index] == inf
    gradient = np.eye(1, x.size, index)[0]
    return _quantity(
        refits, refits.layout.labels[index], itemgetter(index), x[index], gradient, limits, is_open
    )


def of_function(
    refits: Refits, what: Callable[[Any], Any], label: str
) -> tuple[list[Quantity], tuple[int, ...]]:
    """One for each number that a function of the named parameters returns; and their shape."""
    output = np.asarray(what(refits.params(refits.x.copy())))
    if output.dtype.kind not in "fiu" or not output.size or not np.isfinite(output).all():
        raise ValueError(f"At the estimate, {label} gives {output!s:.60}. It must give finite real numbers.")
    jacobian = refits.derivative(lambda x: np.ravel(what(refits.params(x))))
    return [
        _quantity(refits, label, partial(_entry, refits, what, index), value, jacobian[index])
        for index, value in enumerate(output.flat)
    ], output.shape


def _entry(refits: Refits, what: Callable[[Any], Any], index: int, x: Array) -> float:
    return float(np.ravel(what(refits.params(x)))[index])


def _quantity(
    refits: Refits,
    label: str,
    function: Callable[[Array], float],
    value: float,
    gradient: Array,
    limits: tuple[float, float] | None = None,
    is_open: bool = False,
) -> Quantity:
    joint, alone = refits.root @ (gradient @ refits.root), gradient / refits.hessian.diagonal()
    is_held = not gradient @ joint > HELD**2 * (gradient @ alone)
    unit, freedom = dispersion(refits, None if is_held or is_open else joint)
    move = alone if is_held or is_open else joint + alone * (refits.fit.spread.diagonal == 0)
    variance, size = float(gradient @ move), abs(value) or 1.0
    length = sqrt(unit * variance) if variance else size
    error = inf if is_open else 0.0 if is_held else sqrt(unit * (gradient @ joint))
    length = max(length, size) if is_open else length
    direction = move / (variance or 1.0)
    inflation = max(1.0, length**2 / (unit * float(gradient @ alone) or inf))
    return Quantity(
        label, function, float(value), gradient, limits, error, length, inflation, direction, unit, freedom
    )


def dispersion(refits: Refits, move: Array | None = None) -> tuple[float, float]:
    """Twice the cost's rise for a deviance of 1, and the degrees of freedom of that estimate.

    Under a robust loss it gives the profile the sandwich's curvature along a move, or on average. Only the
    observations that the move is felt by tell it, and Satterthwaite's formula counts those.
    """
    fit = refits.fit
    if (robust := fit.robust) is None or fit.freedom <= 0:
        return fit.variance, inf if fit.is_absolute and robust is None else fit.freedom
    squares = robust.scatter(row_norms(refits.jacobian @ refits.root) ** 2) ** 2
    shares = np.ones(len(squares)) if move is None else (refits.jacobian @ move / robust.factors) ** 2
    shares /= shares.max()
    curvature = shares @ robust.exact if shares @ robust.exact > 0 else shares @ robust.cautious
    return float(shares @ squares / curvature), min(shares.sum() ** 2 / (shares @ shares), fit.freedom)
