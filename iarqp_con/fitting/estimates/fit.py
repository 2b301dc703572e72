"""``fit``: its arguments, and the first solve."""

import re
import warnings
from collections.abc import Iterable, Mapping
from math import isfinite
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeWarning

from iarqp_con.fitting.estimates.estimate import Estimate
from iarqp_con.fitting.estimates.models import Curve, Likelihood, places
from iarqp_con.fitting.estimates.refits import Refits
from iarqp_con.layout import Layout
from iarqp_con.modeling.from_scipy.named import Names
from iarqp_con.options import read_options
from iarqp_con.running.solver import attach

LASTING = ("assume_convex", "subsolver")
"""The options that hold for the later solves too."""


def fit(
    model: Curve | Likelihood,
    start: Mapping[str, Any],
    *,
    bounds: Any = None,
    constraints: Any = (),
    fixed: Iterable[str] = (),
    **options: Any,
) -> Estimate:
    """Estimates named parameters over a convex set. The model is never called outside it.

    Parameters
    ----------
    model : Curve or Likelihood
        The function and its data.
    start : dict
        A number or an array for each parameter. It need not lie in the set.
    bounds : dict, optional
        A pair (lower, upper) for any of the names. None is no limit.
    constraints : optional
        As in `minimize`. A function gets the dict of parameters, and a cvxpy variable stands for the
        parameter whose name it has.
    fixed : list of str
        Names, or entries such as ``"shares[1]"``, that keep their starting values.
    **options
        Those of `minimize`, for the first solve.

    Returns
    -------
    Estimate
        With an ``OptimizeWarning`` if the solver did not succeed.

    Raises
    ------
    RuntimeError
        If no point of the set was found. Its ``partial_result`` is the solver's result.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> line = iq.Curve(lambda x, a, b: a + b * x, [0, 1, 2, 3], [0.1, 0.9, 2.1, 2.9])
    >>> estimate = iq.fit(line, {"a": 0.0, "b": 1.0}, bounds={"a": (0, None)})
    >>> [round(end, 2) for end in estimate.interval("a")]
    [0.0, 0.52]
    """
    if not isinstance(model, Curve | Likelihood):
        raise TypeError(
            f"model is a {type(model).__name__}. Give iq.Curve(f, x, y), or iq.Likelihood(nll, data)."
        )
    layout = _layout(start)
    model.check(layout.keys)
    names, x = Names(layout), layout.flat(start, "start")
    fixed = [fixed] if isinstance(fixed, str) else [*fixed]
    options = names.options(options)
    read_options(options)
    lasting = {name: options.pop(name) for name in LASTING if name in options}
    for name in bounds if isinstance(bounds, Mapping) else ():
        places(layout, name, "bounds")
    box = names.bounds(bounds) or Bounds()
    indices = [index for name in fixed for index in np.ravel(places(layout, name, "fixed"))]
    box = _with_fixed(layout, x, box, indices)
    held = {name: start[name] for name in fixed if name in start and isinstance(start[name], int)}
    refits = Refits(model, layout, held, box, names.constraints(constraints), lasting, x)
    with names.in_errors():
        result = refits.first(**options)
    for index in indices:
        bound = rf"the (?:lower|upper) bound of (x\[{index}\])"
        result.message = re.sub(bound, r"the fixed value of \1", result.message)
    names.result(result)
    if not isfinite(result.fun):
        raise attach(RuntimeError(f"There is no estimate: {result.message}"), result)
    if not result.success:
        warnings.warn(f"The estimate is not proved to be a minimiser. {result.message}", OptimizeWarning, 2)
    return Estimate(refits, result, options.get("verbose"))


def _layout(start: Any) -> Layout:
    if not isinstance(start, Mapping) or not all(isinstance(name, str) for name in start):
        raise TypeError(f"start is {start!r:.60}. Give a dict by name, such as {{'a': 1.0, 'b': 0.5}}.")
    try:
        layout = Layout.of({name: _array_if_rows(value) for name, value in start.items()})
    except ValueError as error:
        raise ValueError(str(error).replace("x0", "start")) from None
    if not layout.size:
        raise ValueError("start is empty. Give a starting value for each parameter.")
    x = layout.flat(start)
    for index in np.flatnonzero(~np.isfinite(x)):
        raise ValueError(f"The start of {layout.labels[index]} is {x[index]}. Give a finite number.")
    return layout


def _array_if_rows(value: Any) -> Any:
    is_rows = isinstance(value, list | tuple) and all(isinstance(row, np.ndarray) for row in value)
    return np.array(value) if is_rows else value


def _with_fixed(layout: Layout, x: np.ndarray, box: Bounds, fixed: list[int]) -> Bounds:
    lower, upper = (np.array(np.broadcast_to(side, x.shape), float) for side in (box.lb, box.ub))
    for index in fixed:
        if not lower[index] <= x[index] <= upper[index]:
            raise ValueError(
                f"{layout.labels[index]} is fixed at {x[index]:g}, outside its bounds "
                f"({lower[index]:g}, {upper[index]:g}). Change its start, or its bounds."
            )
        lower[index] = upper[index] = x[index]
    return Bounds(lower, upper)
