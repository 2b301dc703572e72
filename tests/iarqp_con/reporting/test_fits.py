"""What a fit prints and draws."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from fit_cases import START, T, Y, decay, residuals
from scipy.optimize import LinearConstraint, curve_fit

import iarqp_con as iq


@pytest.fixture(autouse=True)
def off_screen():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def panels(result):
    figure = result.plot(contours=False)
    assert all(axes.lines for axes in figure.axes)
    return {axes.get_title().split()[0]: axes for axes in figure.axes}


def line(result, name):
    return next(text for text in str(result).splitlines() if f" {name} " in text and "+/-" in text)


def test_each_parameter_is_printed_by_name_with_its_error():
    result, (values, covariance) = iq.curve_fit(decay, T, Y, full_output=True)[2], curve_fit(decay, T, Y)
    for index, name in enumerate(("height", "rate", "floor")):
        printed = [float(word) for word in line(result, name).split("=")[1].split("+/-")]
        assert printed == pytest.approx([values[index], covariance[index, index] ** 0.5], rel=5e-3)


def test_held_tied_and_inseparable_parameters_are_marked():
    total = LinearConstraint([0, 1, 1], ub=1.5)
    result = iq.least_squares(residuals, START, bounds=(0, [2, 5, 5]), constraints=total)
    assert "held" in line(result, "x[0]") and "tied" in line(result, "x[1]")
    result = iq.least_squares(lambda p: residuals([p[0] * p[3], p[1], p[2]]), np.ones(4))
    assert "cannot separate x[0], x[3]." in str(result) and "not determined" not in line(result, "x[1]")


def test_the_plot_shows_the_residuals():
    result = iq.minimize(iq.LeastSquares(residuals), START)
    drawn = panels(result)
    assert (
        np.array_equal(drawn["residuals"].lines[-1].get_ydata(), residuals(result.x)) and "data" not in drawn
    )


def test_the_plot_of_curve_fit_shows_the_data_and_the_curve():
    result = iq.curve_fit(lambda t, a, b, c: decay(t, a, b, c), T, Y, sigma=0.05 + 0 * T, full_output=True)[2]
    for one in (result, pickle.loads(pickle.dumps(result))):
        data, curve = panels(one)["data"].lines
        assert np.array_equal(data.get_xydata(), np.column_stack([T, Y]))
        assert curve.get_ydata() == pytest.approx(decay(curve.get_xdata(), *result.x))
