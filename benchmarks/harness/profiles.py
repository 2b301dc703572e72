"""Performance profiles: the share of problems solved within a factor of the best solver's cost."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from harness.solvers import BOXES_ONLY, SOLVERS
from harness.store import Runs

COSTS = {"nfev": "function calls", "own_time": "own time"}
LARGEST_FACTOR = 128


def factors(results: dict[str, Runs], problems: list[str], figure: str) -> np.ndarray:
    """Each solver's cost (a row) on each problem over the least; infinite where it failed."""
    costs = np.array(
        [
            [runs[name][figure] if runs[name]["solved"] else np.inf for name in problems]
            for runs in results.values()
        ]
    ).clip(min=np.finfo(float).tiny)
    best = costs.min(axis=0)
    return costs / np.where(np.isfinite(best), best, 1.0)


def draw(results: dict[str, Runs], path: Path) -> None:
    """One row of profiles for all the problems, and one for the boxes, which more solvers take."""
    picture = Figure(figsize=(11, 8), layout="constrained")
    general = {solver: runs for solver, runs in results.items() if solver not in BOXES_ONLY}
    boxes = {
        solver: {name: run for name, run in runs.items() if run["rows"] == 0}
        for solver, runs in results.items()
    }
    lines = {}
    for row, title, group in zip(
        picture.subplots(2, 2), ("problems", "boxes"), (general, boxes), strict=True
    ):
        problems = sorted(set.intersection(*map(set, group.values()))) if group else []
        for axes, (figure, cost) in zip(row, COSTS.items(), strict=True):
            axes.set_visible(bool(problems))
            if not problems:
                continue
            for solver, values in zip(group, factors(group, problems, figure), strict=True):
                steps = np.unique([1, *values[values < LARGEST_FACTOR], LARGEST_FACTOR])
                shares = (values <= steps[:, None]).mean(axis=1)
                (lines[solver],) = axes.step(steps, shares, where="post", **_style(solver))
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set(xlim=(1, LARGEST_FACTOR), ylim=(0, 1.02), title=f"{len(problems)} {title}: {cost}")
            axes.set(xlabel="within this factor of the best", ylabel="share solved")
            axes.grid(alpha=0.3)
    picture.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=8, frameon=False)
    picture.savefig(path, dpi=110)


def _style(solver: str) -> dict[str, object]:
    ours = [name for name in SOLVERS if name.startswith("ours")]
    if solver in ours:
        dashes = ["-", "--", ":", "-.", (0, (8, 2))]
        return {"color": "black", "linewidth": 2, "linestyle": dashes[ours.index(solver) % len(dashes)]}
    return {"color": f"C{list(SOLVERS).index(solver) - len(ours)}"}
