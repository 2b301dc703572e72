"""A result in a few lines, for a person."""

from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from iarqp_con.result import Result


def summary(result: "Result") -> str:
    x = np.array2string(result.x, precision=6, threshold=12, suppress_small=True, prefix="x = ")
    lines = [
        fill(f"{result.status}: {result.message}", 100, subsequent_indent="  "),
        f"f = {result.fun:.10g}",
        f"x = {x}",
        f"{result.nit} iterations; {result.nfev} values, {result.njev} gradients, {result.nhev} Hessians",
    ]
    for bracket in result.certificate:
        verdict = "proved" if bracket.proved else "refuted" if bracket.refuted else "not proved"
        lines.append(
            f"order {bracket.order} {verdict}: {bracket.lower:.2g} <= phi <= {bracket.upper:.2g} within radius "
            f"{bracket.delta:g}, against a threshold of {bracket.threshold:.2g}"
        )
    return "\n".join(lines)
