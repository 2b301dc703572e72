"""Models from ten trades, in SI units, from rough starts and from values alone.

The judge is Nelder and Mead's method, started at the parameters that made the data and in their units.
"""

import numpy as np
import pytest
from scipy import optimize, signal

import iarqp_con as iq


def fit(model, x, truth, error):
    """A sum of squares, with data that have this relative error."""
    clean = model(x, *truth)
    data = clean + error * np.abs(clean).max() * np.random.default_rng(1).standard_normal(len(x))
    return lambda p: np.sum((model(x, *p) - data) ** 2), truth


def enzyme_rate(substrate, fastest, half, inhibition):
    return fastest * substrate / (half + substrate + substrate**2 / inhibition)


def oral_dose(t, absorption, clearance, volume):
    elimination = clearance / volume
    rise_and_fall = np.exp(-elimination * t) - np.exp(-absorption * t)
    return 5e-4 / volume * absorption / (absorption - elimination) * rise_and_fall


def spectral_line(wavelength, height, centre, width, background):
    return background + height / (1 + ((wavelength - centre) / width) ** 2)


def resonant_current(hertz, resistance, inductance, capacitance):
    omega = 2 * np.pi * hertz
    return 1 / np.hypot(resistance, omega * inductance - 1 / (omega * capacitance))


def colony(t, capacity, rate, first):
    return capacity / (1 + (capacity / first - 1) * np.exp(-rate * t))


def diode_voltage(current, saturation, thermal, resistance):
    return thermal * np.log1p(current / saturation) + resistance * current


def steel_stress(strain, modulus, strength):
    return strength * np.tanh(modulus * strain / strength)


def argon_energy(distance, depth, diameter):
    return 4 * depth * ((diameter / distance) ** 12 - (diameter / distance) ** 6)


def volatility():
    """The likelihood of GARCH(1, 1) for daily returns."""
    truth, variance, returns = (2e-6, 0.08, 0.9), 1e-4, []
    for shock in np.random.default_rng(1).standard_normal(1500):
        returns.append(shock * variance**0.5)
        variance = truth[0] + truth[1] * returns[-1] ** 2 + truth[2] * variance
    squares = np.array(returns) ** 2

    def cost(p):
        variances = signal.lfilter([1], [1, -p[2]], np.append(1e-4, p[0] + p[1] * squares[:-1]))
        return np.sum(np.log(variances) + squares / variances)

    return cost, truth


def lifetimes():
    """The likelihood of Weibull's law for bearings, in seconds."""
    truth = 1.8, 3e7
    lives = truth[1] * np.random.default_rng(1).weibull(truth[0], 80)
    return lambda p: -np.sum(np.log(p[0] / lives * (lives / p[1]) ** p[0]) - (lives / p[1]) ** p[0]), truth


MODELS = {
    "kinetics": (fit(enzyme_rate, np.geomspace(1e-3, 10, 25), (4e-7, 0.05, 2.0), 0.01), (1e-6, 0.1, 1)),
    "pharmacokinetics": (
        fit(oral_dose, np.linspace(900, 86400, 24), (4e-4, 1.2e-6, 0.035), 0.02),
        (1e-3, 1e-6, 0.01),
    ),
    "volatility": (volatility(), (1e-5, 0.1, 0.8)),
    "spectra": (
        fit(spectral_line, np.linspace(586e-9, 592e-9, 80), (3e4, 589.3e-9, 0.4e-9, 800), 0.01),
        (1e4, 589e-9, 1e-9, 0),
    ),
    "circuits": (
        fit(resonant_current, np.geomspace(2e4, 2e6, 60), (120, 4.7e-4, 2.2e-9), 0.01),
        (100, 1e-3, 1e-9),
    ),
    "growth": (fit(colony, np.linspace(0, 9e4, 30), (8e14, 1.5e-4, 2e12), 0.01), (1e15, 1e-4, 1e12)),
    "semiconductors": (
        fit(diode_voltage, np.geomspace(1e-7, 0.1, 30), (3e-12, 0.036, 0.8), 0.002),
        (1e-12, 0.026, 0),
    ),
    "materials": (fit(steel_stress, np.linspace(0, 0.006, 30), (2.1e11, 4.5e8), 0.01), (1e11, 1e8)),
    "molecules": (
        fit(argon_energy, np.linspace(3.3e-10, 8e-10, 30), (1.65e-21, 3.4e-10), 0.01),
        (1e-21, 3e-10),
    ),
    "reliability": (lifetimes(), (1, 1e7)),
}


@pytest.mark.parametrize("trade", MODELS)
def test_a_model_from_its_values_alone(trade):
    (cost, truth), start = MODELS[trade]
    with np.errstate(all="ignore"):
        result = iq.minimize(cost, start, bounds=(0, None))
    judge = optimize.minimize(
        lambda y: cost(y * truth) / abs(cost(truth)),
        np.ones(len(truth)),
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13, "maxfev": 5000},
    )
    assert result.success, result.message
    assert result.x == pytest.approx(judge.x * truth, rel=1e-4, abs=0)
