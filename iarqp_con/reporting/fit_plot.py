"""The panels of a fit: its data with the fitted curve, and its residuals."""

from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.objectives.least_squares.fit import Curve, Fit

GRID = 400
CROWD = 2000  # points, above which they are drawn small and without error bars
AGREEMENT = 1e-6  # of the model on a finer grid with its values at the data, relative to their largest


def draw_residuals(axes: Any, fit: Fit) -> None:
    curve = fit.curve
    is_weighted = curve is not None and curve.deviations is not None
    axes.axhline(0.0, color="grey", linewidth=0.8)
    axes.plot(_abscissae(fit), fit.residuals, ".", **_style(len(fit.residuals)))
    axes.set(title="residuals, in standard deviations" if is_weighted else "residuals")
    axes.set(xlabel="observation" if curve is None or curve.x is None else "x")
    axes.grid(alpha=0.3)


def draw_curve(axes: Any, fit: Fit) -> None:
    curve, x = fit.curve, _abscissae(fit)
    assert curve is not None
    if curve.deviations is not None and len(x) <= CROWD:
        axes.vlines(x, curve.y - curve.deviations, curve.y + curve.deviations, linewidth=0.6, alpha=0.6)
    axes.plot(x, curve.y, ".", label="data", **_style(len(x)))
    axes.plot(*_line(curve, x), color="tab:red", label="fit")
    axes.set(title="data and fit", ylabel="y")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="best" if len(x) <= CROWD else "upper right")


def _abscissae(fit: Fit) -> Array:
    return np.arange(len(fit.residuals)) if fit.curve is None or fit.curve.x is None else fit.curve.x


def _style(count: int) -> dict[str, Any]:
    return {"color": "tab:blue"} | ({"markersize": 1, "rasterized": True} if count > CROWD else {})


def _line(curve: Curve, x: Array) -> tuple[Array, Array]:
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
