"""Unmix an absorption spectrum: the fractions of four dyes, which are nonnegative and sum to 1, with errors.

The spectrometer's wavelength scale is off by an unknown shift, and its detector sees a little stray light,
so the fit is not linear. One of the dyes is absent.
"""

import numpy as np
from scipy.optimize import LinearConstraint

import iarqp_con as iq

WAVELENGTHS = np.linspace(400e-9, 700e-9, 151)
BANDS = {  # the height, centre and width of each dye's bands
    "yellow": [(1.2, 440e-9, 25e-9)],
    "orange": [(0.9, 485e-9, 30e-9), (0.2, 420e-9, 20e-9)],
    "red": [(1.4, 525e-9, 28e-9), (0.5, 490e-9, 18e-9)],
    "blue": [(1.6, 625e-9, 22e-9), (0.4, 580e-9, 25e-9)],
}


def absorbance(wavelengths, bands):
    return sum(
        height * np.exp(-0.5 * ((wavelengths - centre) / width) ** 2) for height, centre, width in bands
    )


def transmittance(wavelengths, yellow, orange, red, blue, shift, stray):
    pure = np.array([absorbance(wavelengths - shift, bands) for bands in BANDS.values()])
    return stray + (1 - stray) * 10 ** -(np.array([yellow, orange, red, blue]) @ pure)


truth = np.array([0.25, 0.0, 0.45, 0.30, 3e-9, 0.02])
deviation = 0.004
noise = deviation * np.random.default_rng(3).standard_normal(len(WAVELENGTHS))
measured = transmittance(WAVELENGTHS, *truth) + noise

found, covariance, result, *_ = iq.curve_fit(
    transmittance,
    WAVELENGTHS,
    measured,
    p0=[0.25, 0.25, 0.25, 0.25, 0, 0],
    sigma=deviation,
    absolute_sigma=True,
    bounds=([0, 0, 0, 0, -10e-9, 0], [1, 1, 1, 1, 10e-9, 0.1]),
    constraints=LinearConstraint([1, 1, 1, 1, 0, 0], 1, 1),
    full_output=True,
)
print(result)
print("true:", truth)
assert result.success
assert np.isclose(found[:4].sum(), 1)
assert (np.abs(found - truth) <= 3 * result.stderr).all()
