"""Pictures of an estimate: the data with their curve, band and residuals; and profiles."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.objectives.least_squares.fit import Fit
from iarqp_con.reporting.plot import ALARM, CROWD, LINE, draw_curve, model_line, plt, point_style

Band = Callable[[Array | None, Array], Array]
"""Given abscissae, or None for the data's, and some of their indices: both sides there, less the curve."""
BAND_POINTS = 80  # between which a band's width is interpolated
COLUMNS = 3


def plot_curve(fit: Fit, band: Band | None, level: float) -> Any:
    curve = fit.curve
    assert curve is not None
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, height_ratios=(3, 1), figsize=(6.4, 5.2), layout="constrained"
    )
    x = np.arange(len(curve.y)) if curve.x is None else curve.x
    draw_curve(top, fit)
    if band is not None:
        (line, fitted), view = model_line(curve, x), top.get_ylim()
        picked = np.unique(np.linspace(0, len(line) - 1, BAND_POINTS).astype(int))
        is_finer = not np.isin(line, x).all()
        sides = band(line, picked) if is_finer else band(None, np.argsort(x, kind="stable")[picked])
        low, high = (fitted + np.interp(line, line[picked], side) for side in sides)
        top.fill_between(
            line, low, high, color=ALARM, alpha=0.25, linewidth=0, label=f"{100 * level:g}% band"
        )
        top.set_ylim(np.clip(top.get_ylim(), 2 * view[0] - view[1], 2 * view[1] - view[0]))
        top.legend(fontsize="small", loc="best" if len(x) <= CROWD else "upper right")
    top.set_title("")
    bottom.axhline(0.0, color=ALARM, linewidth=0.8)
    residuals = (curve.y - curve.fitted) / (1.0 if curve.deviations is None else curve.deviations)
    bottom.plot(x, residuals, ".", **point_style(len(x)))
    bottom.set_xlabel("observation" if curve.x is None else "x")
    bottom.set_ylabel("y − fit" if curve.deviations is None else "(y − fit) / σ")
    bottom.grid(alpha=0.3)
    return figure


def plot_profiles(profiles: Sequence[Any], axes: Any = None) -> Any:
    """A panel for each ``Profile``."""
    panels = [axes]
    if axes is None:
        columns = 2 if len(profiles) == 4 else min(len(profiles), COLUMNS)
        rows = -(-len(profiles) // columns)
        size = (5.0, 3.6) if len(profiles) == 1 else (3.4 * columns, 2.8 * rows)
        panels = [*plt.subplots(rows, columns, squeeze=False, figsize=size, layout="constrained")[1].flat]
    for panel, profile in zip(panels, profiles, strict=False):
        _draw_profile(panel, profile)
    for panel in panels[len(profiles) :]:
        panel.remove()
    return panels[0].figure


def _draw_profile(axes: Any, profile: Any) -> None:
    low, high = profile.interval
    axes.plot(profile.values, profile.deviance, ".-", color=LINE)
    axes.plot(profile.estimate, 0.0, "o", color=ALARM)
    axes.axhline(profile.threshold, color="grey", linestyle="--", linewidth=0.8)
    view = axes.get_xlim()
    axes.axvspan(*np.clip([low, high], *view), color=LINE, alpha=0.12, linewidth=0)
    axes.set(xlim=view, xlabel=profile.name, ylabel="−2 Δ log L")
    digits = 3 + int(np.clip(np.log10(np.abs(view).max() / (view[1] - view[0])), 0, 12))
    axes.set_title(f"{100 * profile.level:g}%: {low:.{digits}g} to {high:.{digits}g}", fontsize="medium")
    axes.locator_params(axis="x", nbins=5)
    axes.grid(alpha=0.3)
