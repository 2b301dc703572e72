"""A result in a few lines, for a person."""

from textwrap import fill

import numpy as np

from iarqp_con.errors import listed
from iarqp_con.reporting.fit_summary import fit_rows
from iarqp_con.result import Bracket, Result

MARGIN = 13
SHOWN_MINIMISERS = 5


def summary(result: Result) -> str:
    indent = " " * MARGIN
    rows = {"status": str(result.status), "message": fill(result.message, 100 - MARGIN)}
    value = "cost" if "cost" in result else "fun"  # least_squares keeps the residuals in fun
    if result[value] == result[value]:
        rows[value] = f"{result[value]:.10g}"
    rows["x"] = np.array2string(result.x, 100 - MARGIN, precision=6, threshold=12)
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
    return "\n".join(f"{name:<{MARGIN}}" + text.replace("\n", "\n" + indent) for name, text in rows.items())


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
