"""NIST's Statistical Reference Datasets for nonlinear regression, read from a folder of their .dat files."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy.optimize import least_squares

CERTIFIED_DIGITS = 1e-4  # a right parameter's error, relative to its certified value
CERTIFIED_SUM = 1e-6  # a right sum of squares' error, relative to the certified one
FALL_LEFT = 0.01  # the share of the sum of squares that, if SciPy still gains it, makes a success false
TIGHT = {"x_scale": "jac", "ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-12, "max_nfev": 5000}


def _rational(x: np.ndarray, *b: float) -> np.ndarray:
    top = (len(b) + 1) // 2
    return np.polyval(b[:top][::-1], x) / np.polyval((1, *b[top:])[::-1], x)


def _decays(x: np.ndarray, *b: float) -> np.ndarray:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _peaks(x: np.ndarray, *b: float) -> np.ndarray:
    return b[0] * exp(-b[1] * x) + sum(b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))


def _cycles(x: np.ndarray, *b: float) -> np.ndarray:
    cycles = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in cycles)


MODELS: dict[str, Callable[..., np.ndarray]] = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    **dict.fromkeys(("BoxBOD", "Misra1a"), lambda x, a, b: a * (1 - exp(-b * x))),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), lambda x, a, b, c: exp(-a * x) / (b + c * x)),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": _cycles,
    "Eckerle4": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _peaks),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), _rational),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _decays),
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-x * d) + c * exp(-x * e),
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
}


@dataclass(frozen=True)
class Regression:
    """One data set from one of its two starts."""

    model: Callable[..., np.ndarray]
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    certified: np.ndarray
    certified_errors: np.ndarray
    certified_sum: float

    def residuals(self, parameters: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.model(self.x, *parameters) - self.y

    def sum_of_squares(self, parameters: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(self.residuals(parameters) ** 2))

    def is_right(self, parameters: np.ndarray) -> bool:
        has_digits = np.allclose(parameters, self.certified, rtol=CERTIFIED_DIGITS, atol=0)
        excess = abs(self.sum_of_squares(parameters) - self.certified_sum)
        return bool(has_digits or excess <= CERTIFIED_SUM * self.certified_sum)

    def can_be_bettered(self, parameters: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            bettered = least_squares(self.residuals, parameters, **TIGHT)
        return bool(2 * bettered.cost < (1 - FALL_LEFT) * self.sum_of_squares(parameters))


def load(folder: str | Path) -> dict[str, Regression]:
    """All 54 fits, under names such as ``Misra1a/2``."""
    fits = {}
    for name in sorted(MODELS):
        head, rows = re.split(r"Data:\s+y\s+x.*\n", (Path(folder) / f"{name}.dat").read_text())
        y, *x = np.loadtxt(rows.splitlines()).T
        *starts, certified, errors = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", head, re.MULTILINE)).T
        total = float(re.findall(r"Residual Sum of Squares:(.*)", head)[0])
        response = np.log(y) if "log[y]" in head else y
        for number, start in enumerate(starts, 1):
            fits[f"{name}/{number}"] = Regression(
                MODELS[name], np.squeeze(x), response, start, certified, errors, total
            )
    return fits
