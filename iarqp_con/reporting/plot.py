"""Pictures of a run, and of a fit's data and residuals."""

from collections.abc import Callable
from math import isfinite, lcm
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.objectives.least_squares.fit import Curve, Fit
from iarqp_con.result import Result

try:
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import CubicTriInterpolator, Triangulation, UniformTriRefiner
except ImportError as error:
    raise ImportError('plot needs matplotlib. Install it with: pip install "iarqp_con[plot]"') from error

LINE, ALARM, SET = "tab:blue", "tab:red", "#f3f0e6"
LEVELS = 14
GRID = 400
BARS = 6  # minimisers that have one of their own
CROWD = 2000  # points, above which they are drawn small and without error bars
AGREEMENT = 1e-6  # of the model on a finer grid with its values at the data, relative to their largest
Survey = Callable[[Array], Any] | None
"""Gives the landscape around some points, where the problem is at hand."""


def plot(result: Result, contours: bool, survey: Survey) -> Any:
    value, fit = result.get("cost", result.fun), result.fit
    panels = ["value", "phi", "sigma"]
    panels += ["accuracy"] * any(record.derivative_accuracy for record in result.history)
    beside = []
    if fit is not None and len(fit.residuals):
        beside = ["residuals"] if fit.curve is None else ["curve", "curve", "residuals"]
    is_plane = result.x.size == 2 and not np.iscomplexobj(result.x) and isfinite(value)
    last = ["path"] * 2 * is_plane + ["census"] * (result.unexplored is not None)
    columns = [column for column in (beside, panels, last) if column]
    figure, axes = _mosaic(columns, panels)
    figure.suptitle(f"{result.status}: f = {value:.8g} after {len(result.history)} iterations")
    _draw_value(axes["value"], result)
    _draw_measure(axes["phi"], result)
    _draw_positive(axes["sigma"], [record.sigma for record in result.history], None)
    axes["sigma"].set_title("regularisation σ")
    if "accuracy" in axes:
        _draw_accuracies(axes["accuracy"], result)
    for name in panels:
        axes[name].set(xlim=(-0.5, len(result.history) + 0.5))
        axes[name].xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes[name].grid(alpha=0.3)
        if axes[name].get_legend_handles_labels()[0]:
            axes[name].legend(fontsize="small")
    axes[panels[-1]].set_xlabel("iteration")
    if "curve" in axes:
        draw_curve(axes["curve"], fit)
    if "residuals" in axes:
        _draw_residuals(axes["residuals"], fit)
    if is_plane:
        _draw_plane(axes["path"], result, contours, survey)
    if "census" in axes:
        _draw_census(axes["census"], result)
    return figure


def _mosaic(columns: list[list[str]], narrow: list[str]) -> tuple[Any, dict[str, Any]]:
    """The panels of each column share its height."""
    rows = lcm(*map(len, columns))
    layout: Any = [[column[row * len(column) // rows] for column in columns] for row in range(rows)]
    widths = [4.0 if column is narrow and len(columns) > 1 else 6.5 for column in columns]
    return plt.subplot_mosaic(layout, width_ratios=widths, figsize=(sum(widths), 7), layout="constrained")


def _draw_value(axes: Any, result: Result) -> None:
    values = np.array([*(record.fun for record in result.history), result.get("cost", result.fun)])
    rejected = [record.iteration for record in result.history if not record.accepted]
    axes.plot(values, ".-", color=LINE)
    if rejected:
        axes.plot(rejected, values[rejected], "x", color=ALARM, label="step rejected")
    if (values > 0).all() and values.max() > 1000 * values.min():
        axes.set_yscale("log")
    axes.set_title("value")


def _draw_measure(axes: Any, result: Result) -> None:
    last = result.certificate[:1]
    _draw_positive(axes, [*(record.phi for record in result.history), *(b.upper for b in last)], None)
    for bracket in last:
        axes.axhline(bracket.threshold, linestyle="--", color="grey", label="tol")
    axes.set_title("optimality φ₁")


def _draw_accuracies(axes: Any, result: Result) -> None:
    history = result.history
    orders = max(len(record.derivative_accuracy) for record in history)
    axes.set_title("accuracy asked")
    _draw_positive(axes, [record.value_accuracy for record in history], "value")
    for order in range(1, orders + 1):
        asked = [(*record.derivative_accuracy, *[np.nan] * orders)[order - 1] for record in history]
        _draw_positive(axes, asked, {1: "gradient", 2: "Hessian"}.get(order, f"order {order}"))


def _draw_positive(axes: Any, numbers: list[float], label: str | None) -> None:
    """On a logarithmic scale, with an exact zero as a mark on the lower edge."""
    series = np.array(numbers, dtype=float)
    shown = np.where((series > 0) & (series < np.inf), series, np.nan)
    [line] = axes.plot(shown, ".-", label=label)
    if not np.isnan(shown).all():
        axes.set_yscale("log")
    if label is None and (zeros := np.flatnonzero(series == 0)).size:
        edge = axes.get_xaxis_transform()
        axes.plot(zeros, 0.03 + 0 * zeros, "v", color=line.get_color(), transform=edge, label="zero")


def _draw_plane(axes: Any, result: Result, contours: bool, survey: Survey) -> None:
    known = [record for record in result.history if record.x is not None]
    path = np.array([*(np.ravel(record.x) for record in known), result.x.ravel()])  # type: ignore[arg-type]
    minimisers = np.reshape([other.x for other in result.minimisers[1:]], (-1, 2))
    if survey is not None:
        landscape = survey(np.vstack([path, minimisers]))
        axes.fill(*landscape.outline.T, facecolor=SET, edgecolor="black", linewidth=1, label="set", zorder=0)
        if contours and landscape.has_area:
            accuracy = max((record.value_accuracy for record in result.history[-1:]), default=0.0)
            _draw_contours(axes, *landscape.sample(accuracy))
        axes.set(xlim=landscape.view[:, 0], ylim=landscape.view[:, 1])
    axes.plot(*path.T, ".-", color=ALARM, label="path")
    axes.plot(*path[0], "o", color=ALARM, markerfacecolor="white", label="start")
    axes.plot(*path[-1], "*", color="black", markersize=13, label="answer")
    if len(minimisers):
        axes.plot(*minimisers.T, "*", color="black", markerfacecolor="white", ms=10, label="other minimisers")
    axes.set(title="path", xlabel="x[0]", ylabel="x[1]")
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=5, frameon=False)


def _draw_census(axes: Any, result: Result) -> None:
    shown, rest = result.minimisers[:BARS], result.minimisers[BARS:]
    bars = [(f"f = {one.get('cost', one.fun):.5g}", one.share, LINE) for one in shown]
    if rest:
        bars.append((f"{len(rest)} more", sum(one.share or 0.0 for one in rest), "lightsteelblue"))
    names, shares, colours = zip(*bars, ("unexplored", result.unexplored, "lightgrey"), strict=True)
    drawn = axes.barh(-np.arange(len(names)), shares, color=colours, tick_label=names)
    axes.bar_label(drawn, fmt="{:.0%}", padding=3, fontsize="small")
    axes.margins(x=0.1)
    axes.set(title="estimated share of the region searched that leads to each minimiser", xticks=[])


def _draw_contours(axes: Any, points: Array, triangles: Array, values: Array) -> None:
    """The levels are quantiles, so that a narrow valley shows beside steep walls."""
    failed = np.isnan(values)
    mask = failed[triangles].any(axis=1)
    if mask.all() or np.nanmin(values) == np.nanmax(values):
        return
    levels = np.unique(np.nanquantile(values, np.linspace(0.05, 0.97, LEVELS)))
    mesh = Triangulation(points[:, 0], points[:, 1], triangles, mask)
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(levels)))
    values = np.where(failed, 0.0, values)
    smooth = UniformTriRefiner(mesh).refine_field(values, CubicTriInterpolator(mesh, values, "geom"), 2)
    lines = axes.tricontour(*smooth, levels, colors=colours, linewidths=0.8)
    axes.clabel(lines, levels[::2], fontsize=7, fmt="%.3g")


def _draw_residuals(axes: Any, fit: Fit) -> None:
    curve = fit.curve
    is_weighted = curve is not None and curve.deviations is not None
    axes.axhline(0.0, color="grey", linewidth=0.8)
    axes.plot(_abscissae(fit), fit.residuals, ".", **point_style(len(fit.residuals)))
    axes.set(title="residuals, in standard deviations" if is_weighted else "residuals")
    axes.set(xlabel="observation" if curve is None or curve.x is None else "x")
    axes.grid(alpha=0.3)


def draw_curve(axes: Any, fit: Fit) -> None:
    curve, x = fit.curve, _abscissae(fit)
    assert curve is not None
    if curve.deviations is not None and len(x) <= CROWD:
        axes.vlines(x, curve.y - curve.deviations, curve.y + curve.deviations, linewidth=0.6, alpha=0.6)
    axes.plot(x, curve.y, ".", label="data", **point_style(len(x)))
    axes.plot(*model_line(curve, x), color="tab:red", label="fit")
    axes.set(title="data and fit", ylabel="y")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="best" if len(x) <= CROWD else "upper right")


def _abscissae(fit: Fit) -> Array:
    return np.arange(len(fit.residuals)) if fit.curve is None or fit.curve.x is None else fit.curve.x


def point_style(count: int) -> dict[str, Any]:
    return {"color": "tab:blue"} | ({"markersize": 1, "rasterized": True} if count > CROWD else {})


def model_line(curve: Curve, x: Array) -> tuple[Array, Array]:
    """Between the data too, if the model takes other abscissae and gives the same curve on them."""
    if curve.x is not None and curve.model is not None and len(x) < GRID:
        grid = np.union1d(x, np.linspace(x.min(), x.max(), GRID))
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(curve.model(grid), float)
        except Exception:  # it was written for the data alone
            values = np.empty(0)
        allowed = AGREEMENT * np.abs(curve.fitted).max()
        if values.shape == grid.shape and np.allclose(values[grid.searchsorted(x)], curve.fitted, 0, allowed):
            return grid, values
    order = np.argsort(x, kind="stable")
    return x[order], curve.fitted[order]
