"""An estimate as text: its values rounded to their errors, how well it fits, and what to beware of."""

from collections.abc import Mapping, Sequence
from math import floor, inf, isfinite, log10

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.objectives.least_squares.fit import Fit
from iarqp_con.reporting.summary import SHOWN, notes, undetermined

STRONG, PAIRS = 0.7, 8  # the least correlation that is reported, and how many of them
PLAIN = range(-4, 6)  # the powers of ten that are written out
DIGITS = 15

Intervals = Mapping[float, Mapping[str, tuple[float, float]]]
"""By level and label."""


def rounded(numbers: Sequence[float], error: float) -> tuple[list[str], str]:
    """Each to the place of the error's second digit, and the power of ten that they share."""
    size = max((abs(number) for number in (*numbers, error) if isfinite(number)), default=0.0)
    if not 0 < error < inf:
        return [f"{number:.6g}" for number in numbers], ""
    power = floor(log10(size))
    place = max(floor(log10(float(f"{error:.1e}"))) - 1, power - DIGITS)
    shift = 0 if power in PLAIN or (power > 0 and place <= 0) else power
    texts = [f"{round(number, -place) / 10.0**shift:z.{max(shift - place, 0)}f}" for number in numbers]
    return texts, f"e{shift:+03d}" if shift else ""


def parameter_table(fit: Fit, x: Array, is_fixed: Array, intervals: Intervals) -> list[str]:
    rows = [["", "value", "", "error", *(f"{100 * level:g}% interval" for level in intervals), ""]]
    for label, value, error, fixed, note in list(
        zip(fit.labels, x, fit.stderr, is_fixed, notes(fit), strict=True)
    )[:SHOWN]:
        (shown, spread), power = rounded([value, error], error)
        cells = [label, shown + power, *(("±", spread + power) if error > 0 else ("", ""))]
        cells += [_interval(known[label], error) if label in known else "" for known in intervals.values()]
        rows.append([*cells, "fixed" if fixed else note])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  {:<{}}  {:>{}} {:<{}} {:<{}}" + "  {:<{}}" * (len(widths) - 4)
    lines = [
        layout.format(*(item for pair in zip(row, widths, strict=True) for item in pair)).rstrip()
        for row in rows
    ]
    return lines + [f"  and {x.size - SHOWN} more, in params and stderr"] * (x.size > SHOWN)


def _interval(ends: tuple[float, float], error: float) -> str:
    texts, power = rounded(ends, error if 0 < error < inf else (ends[1] - ends[0]) / 4)
    return "[{}, {}]".format(*(text + power * isfinite(end) for text, end in zip(texts, ends, strict=True)))


def misfit_line(fit: Fit) -> str:
    """Of a curve."""
    freedom, squares = fit.freedom, 2 * fit.cost
    if freedom <= 0:
        return f"No degrees of freedom are left; the sum of squares is {squares:.4g}."
    if fit.robust is not None:
        return (
            f"Robust cost = {fit.cost:.5g} with {freedom} degrees of freedom; the errors are the sandwich's."
        )
    line = f"χ² = {squares:.5g} with {freedom} degrees of freedom; χ²/dof = {squares / freedom:.3g}"
    if not fit.is_absolute:
        return f"{line}, by whose root the errors are scaled."
    from scipy.special import chdtrc

    return f"{line}, p = {chdtrc(freedom, squares):.2g}."


def remarks(fit: Fit, corr: Array) -> list[str]:
    labels, lines = fit.labels, []
    first, second = np.nonzero(np.triu(np.abs(corr) >= STRONG, 1))
    pairs = sorted(zip(first, second, strict=True), key=lambda pair: -abs(corr[pair]))
    if pairs:
        names = [f"{labels[i]}, {labels[j]}" for i, j in pairs[:PAIRS]]
        lines = ["Strong correlations:"]
        lines += [
            f"  {name:<{max(map(len, names))}}  {corr[pair]:+.3f}"
            for name, pair in zip(names, pairs, strict=False)
        ]
        lines += [f"  and {len(pairs) - PAIRS} more, in corr"] * (len(pairs) > PAIRS)
    return [*lines, sentence] if (sentence := undetermined(fit)) else lines
