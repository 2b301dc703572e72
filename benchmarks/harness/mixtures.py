"""Simulated spectra of a mixture, whose fractions lie on a simplex and whose peaks share an unknown shift."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import LinearConstraint

import iarqp_con as iq

CHANNELS = np.linspace(0, 10, 120)
SHIFT, NOISE = 0.2, 0.01
QUANTILE = 1.96  # of the normal distribution, for 95%


def spectrum(channels: np.ndarray, shift: float, *fractions: float) -> np.ndarray:
    centres = np.linspace(3, 7, len(fractions))
    return np.exp(-0.5 * (channels[:, None] - shift - centres) ** 2) @ fractions


def coverage(fractions: Sequence[float], trials: int) -> np.ndarray:
    """For the shift and each fraction, the share of trials in which its 95% interval holds the truth."""
    rng, truth, count = np.random.default_rng(0), np.array([SHIFT, *fractions]), len(fractions)
    simplex = {"bounds": ([-1] + [0] * count, 1), "constraints": LinearConstraint([0] + [1] * count, 1, 1)}
    hits = np.zeros(len(truth))
    for _ in range(trials):
        seen = spectrum(CHANNELS, *truth) + NOISE * rng.standard_normal(len(CHANNELS))
        found, covariance = iq.curve_fit(spectrum, CHANNELS, seen, [0] + [1 / count] * count, **simplex)
        hits += np.abs(found - truth) <= QUANTILE * np.sqrt(covariance.diagonal())
    return hits / trials
