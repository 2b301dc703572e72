"""Draws the README's picture, of where two solvers call one objective: picture.py docs/images/calls.png"""

import sys

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.optimize import minimize, rosen, rosen_der

import iarqp_con as iq

START = [-0.6, 0.6]
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}
METHODS = {"iarqp_con": iq.minimize, "SciPy's SLSQP": "SLSQP"}
INSIDE, OUTSIDE = "#1f5fa8", "#d1341f"


def calls_of(method):
    """Every point at which the method asks for the value of Rosenbrock's function, and its answer."""
    points = []

    def recorded(x):
        points.append(x.copy())
        return rosen(x)

    result = minimize(recorded, START, jac=rosen_der, constraints=DISC, method=method)
    assert result.success
    return np.array(points), result.x


def draw(axes, name, points, answer):
    is_outside = np.sum(points**2, axis=1) > 1
    grid = np.meshgrid(*[np.linspace(-1, 1, 200)] * 2)
    disc = axes.add_patch(Circle((0, 0), 1, facecolor="#eef3f9", edgecolor="0.35"))
    levels = np.geomspace(0.3, 300, 7)
    axes.contour(*grid, rosen(np.array(grid)), levels, colors="0.78", linewidths=0.6).set_clip_path(disc)
    axes.plot(*points.T, color="0.45", linewidth=0.6)
    axes.plot(*points[~is_outside].T, "o", color=INSIDE, markersize=4)
    axes.plot(*points[is_outside].T, "x", color=OUTSIDE, markersize=6, markeredgewidth=1.6)
    for label, point, offset in (("start", START, (-34, 14)), ("minimiser", answer, (14, -4))):
        axes.annotate(label, point, offset, textcoords="offset points", arrowprops={"arrowstyle": "-"})
    axes.set_title(f"{name}: {is_outside.sum()} of {len(points)} calls outside the set", fontsize=11)
    axes.set_aspect("equal")
    axes.set_axis_off()


if __name__ == "__main__":
    runs = {name: calls_of(method) for name, method in METHODS.items()}
    figure = Figure((8, 2.75), layout="constrained")
    for axes, (name, run) in zip(figure.subplots(1, 2), runs.items(), strict=True):
        draw(axes, name, *run)
        axes.set(xlim=(-1.7, 1.9), ylim=(-1.15, 1.1))
    figure.savefig(sys.argv[1], dpi=110, bbox_inches="tight")
