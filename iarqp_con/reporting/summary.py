"""A result in a few lines, for a person; of a fit, the parameters with their errors."""

from math import floor, isfinite, log10
from textwrap import fill

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.errors import listed
from iarqp_con.objectives.least_squares.error_bars import DENSE_SIZE
from iarqp_con.objectives.least_squares.fit import Fit
from iarqp_con.result import Bracket, Result

LABEL_WIDTH = 13
SHOWN_MINIMISERS = 5
SHOWN = 30
FEWEST_DIGITS, MOST_DIGITS = 6, 15


def summary(result: Result) -> str:
    indent = " " * LABEL_WIDTH
    rows = {"status": str(result.status), "message": fill(result.message, 100 - LABEL_WIDTH)}
    value = "cost" if "cost" in result else "fun"  # least_squares keeps the residuals in fun
    if result[value] == result[value]:
        rows[value] = f"{result[value]:.10g}"
    rows["x"] = np.array2string(result.x, 100 - LABEL_WIDTH, precision=6, threshold=12)
    if result.layout is not None:
        rows["x"] = result.layout.shown(result.x)
    if result.fit is not None:
        rows |= fit_rows(result.fit, result.x)
    rows["work"] = f"nit={result.nit}, nfev={result.nfev}, njev={result.njev}, nhev={result.nhev}"
    rows |= {f"order {bracket.order}": _bracket(bracket) for bracket in result.certificate}
    if len(result.minimisers) > 1 or (result.minimisers and result.unexplored is not None):
        rows["minimisers"] = _minimisers(result.minimisers, value)
    if result.unexplored is not None:
        rows["unexplored"] = (
            f"about {result.unexplored:.0%} of the region searched may lead elsewhere (an estimate)"
        )
    return "\n".join(
        f"{name:<{LABEL_WIDTH}}" + text.replace("\n", "\n" + indent) for name, text in rows.items()
    )


def _minimisers(found: list[Result], value: str) -> str:
    lines = [
        f"{value} = {one[value]:<14.7g}" + (f" from about {one.share:.1%} of the region" if one.share else "")
        for one in found
    ]
    return listed([*map(str.rstrip, lines)], SHOWN_MINIMISERS, "\n")


def _bracket(bracket: Bracket) -> str:
    verdict = "proved" if bracket.proved else "refuted" if bracket.refuted else "not proved"
    return (
        f"{verdict}: {bracket.lower:.2g} <= phi <= {bracket.upper:.2g} within radius {bracket.delta:g}, "
        f"against a threshold of {bracket.threshold:.2g}"
    )


def fit_rows(fit: Fit, x: Array) -> dict[str, str]:
    """Nothing for a fit so large that its errors would take longer than the run did."""
    if fit.jacobian is None or x.size > DENSE_SIZE:
        return {}
    labels, values, errors = fit.labels, x.ravel(), fit.stderr.ravel()
    cells = [
        (label, _value(value, error), f"{error:.3g}", note)
        for label, value, error, note in zip(labels[:SHOWN], values, errors, notes(fit), strict=False)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        f"{label:<{widths[0]}} = {value:>{widths[1]}} +/- {error:<{widths[2]}}  {note}".rstrip()
        for label, value, error, note in cells
    ]
    lines += [f"and {x.size - SHOWN} more, in x and stderr"] * (x.size > SHOWN)
    rows = {"x": "\n".join(lines), "residuals": _residuals(fit)}
    return rows | {"warning": sentence} if (sentence := undetermined(fit)) else rows


def notes(fit: Fit) -> Array:
    """For each parameter, what there is to say of its error."""
    return np.select(
        [fit.spread.diagonal == 0, fit.spread.diagonal == np.inf, fit.spread.is_tied],
        ["held by a constraint", "not determined", "tied to others by a constraint"],
        "",
    )


def undetermined(fit: Fit) -> str:
    """A sentence that names the parameters which the data leave open, if there are any."""
    labels = fit.labels
    names = [labels[i] for i in np.flatnonzero(fit.spread.diagonal == np.inf)]
    verb = "separate" if len(names) > 1 else "determine"
    return f"The data cannot {verb} {listed(names, SHOWN)}." if names else ""


def _value(value: complex, error: float) -> str:
    """With enough digits to show the error's first two."""
    is_known = value != 0 and error > 0 and isfinite(error) and isfinite(abs(value))
    needed = floor(log10(abs(value))) - floor(log10(error)) + 2 if is_known else 0
    return f"{value:.{min(max(needed, FEWEST_DIGITS), MOST_DIGITS)}g}"


def _residuals(fit: Fit) -> str:
    count = len(fit.residuals)
    if fit.freedom <= 0:
        return f"{count}, for {fit.spread.dimensions} free parameters: too few to measure their scatter"
    scatter = (2 * fit.cost / fit.freedom) ** 0.5
    return f"{count}, with {fit.freedom} degrees of freedom and a standard deviation of {scatter:.4g}"
