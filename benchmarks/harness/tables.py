"""Markdown tables, and the ratios that go in them."""

from collections.abc import Iterable, Sequence
from statistics import geometric_mean

from harness.store import Runs


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "".join("| " + " | ".join(map(str.ljust, row, widths)) + " |\n" for row in cells)


def ratio(runs: Runs, reference: Runs, figure: str) -> float | None:
    """The geometric mean of the ratio, over the problems that both solve."""
    ratios = [
        run[figure] / reference[name][figure]
        for name, run in runs.items()
        if run["solved"] and name in reference and reference[name]["solved"]
        if run[figure] > 0 and reference[name][figure] > 0
    ]
    return geometric_mean(ratios) if ratios else None


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e2 <= abs(value) < 1e6 else f"{value:.3g}"
    return "" if value is None else str(value)
