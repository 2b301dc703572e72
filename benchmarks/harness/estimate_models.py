"""Simulated curves and likelihoods on boxes, each of which iminuit can fit too."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammaln

import iarqp_con as iq

POSITIVE, NOISE = (1e-6, None), 0.05


@dataclass
class Case:
    """A curve has ``x`` and the observations as its ``data``. It counts the calls of its function."""

    function: Callable[..., Any]
    data: Any
    start: dict[str, float]
    bounds: dict[str, Any] = field(default_factory=dict)
    x: Any = None
    calls: int = 0

    def __call__(self, given: Any, /, **params: float) -> Any:
        self.calls += 1
        return self.function(given, **params)

    def fit(self, absolute_sigma: bool = True) -> iq.Estimate:
        is_curve = self.x is not None
        model = (
            iq.Curve(self, self.x, self.data, NOISE, absolute_sigma)
            if is_curve
            else iq.Likelihood(self, self.data)
        )
        return iq.fit(model, self.start, bounds=self.bounds)

    def minuit(self) -> Any:
        """After MIGRAD."""
        from iminuit import Minuit

        def nll(*values: float) -> float:
            params = dict(zip(self.start, values, strict=True))
            if self.x is None:
                return self(self.data, **params)
            return 0.5 * np.sum(((self(self.x, **params) - self.data) / NOISE) ** 2)

        minuit = Minuit(nll, *self.start.values(), name=list(self.start))
        minuit.errordef = Minuit.LIKELIHOOD
        for name, limits in self.bounds.items():
            minuit.limits[name] = limits
        return minuit.migrad()

    def lmfit(self) -> tuple[Any, Any]:
        """Of a curve: the model, and its parameters at the start."""
        import lmfit

        model = lmfit.Model(self.function)
        params = model.make_params(**self.start)
        for name, (lower, upper) in self.bounds.items():
            params[name].set(min=lower, max=upper)
        return model, params


def decay(x, height, rate, floor):
    return height * np.exp(-rate * x) + floor


def peak(x, height, centre, width, floor):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def saturation(x, top, half):
    return top * x / (half + x)


def growth(x, top, middle, rate):
    return top / (1 + np.exp(-rate * (x - middle)))


def ringing(x, height, damping, frequency, phase):
    return height * np.exp(-damping * x) * np.cos(frequency * x + phase)


def power(x, factor, exponent):
    return factor * x**exponent


def two_decays(x, first, fast, second, slow):
    return first * np.exp(-fast * x) + second * np.exp(-slow * x)


def normal(data, mean, deviation):
    return np.sum(0.5 * ((data - mean) / deviation) ** 2 + np.log(deviation))


def gamma(data, shape, scale):
    return np.sum(data / scale - (shape - 1) * np.log(data) + shape * np.log(scale) + gammaln(shape))


def weibull(data, shape, scale):
    return np.sum((data / scale) ** shape - (shape - 1) * np.log(data / scale) - np.log(shape / scale))


def logistic(data, offset, first, second):
    scores = offset + first * data[:, 0] + second * data[:, 1]
    return np.sum(np.logaddexp(0, scores) - data[:, 2] * scores)


def mixture(data, share, centre, width, rate):
    signal = np.exp(-0.5 * ((data - centre) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    return -np.sum(np.log(share * signal + (1 - share) * rate * np.exp(-rate * data)))


def cases(seed: int = 0, scale: int = 1) -> dict[str, Case]:
    """With ``scale`` times the usual number of observations."""
    rng, x = np.random.default_rng(seed), np.linspace(0.1, 5, 60 * scale)

    def curve(function: Callable[..., Any], truth: dict[str, float], **bounds: Any) -> Case:
        y = function(x, **truth) + NOISE * rng.standard_normal(x.size)
        start = {name: value * rng.uniform(0.8, 1.2) for name, value in truth.items()}
        return Case(function, y, start, bounds, x)

    features, shapes = rng.standard_normal((200 * scale, 2)), {"shape": POSITIVE, "scale": POSITIVE}
    labels = rng.logistic(size=len(features)) < 0.3 + features @ [1.0, -0.5]
    events = np.append(rng.normal(3, 0.3, 150 * scale), rng.exponential(2, 350 * scale))
    found = [
        curve(decay, {"height": 2.5, "rate": 1.3, "floor": 0.5}),
        curve(peak, {"height": 3, "centre": 2.3, "width": 0.5, "floor": 0.4}, width=POSITIVE),
        curve(saturation, {"top": 2, "half": 1.5}, half=POSITIVE),
        curve(growth, {"top": 2, "middle": 2.5, "rate": 2}),
        curve(ringing, {"height": 2, "damping": 0.4, "frequency": 3, "phase": 0.5}),
        curve(power, {"factor": 0.5, "exponent": 0.7}),
        curve(two_decays, {"first": 5, "fast": 3, "second": 2, "slow": 0.3}, fast=POSITIVE, slow=POSITIVE),
        Case(normal, rng.normal(1, 2, 20 * scale), {"mean": 0.5, "deviation": 1}, {"deviation": POSITIVE}),
        Case(gamma, rng.gamma(3, 2, 50 * scale), {"shape": 2, "scale": 1}, shapes),
        Case(weibull, 3 * rng.weibull(1.5, 40 * scale), {"shape": 1, "scale": 1}, shapes),
        Case(logistic, np.column_stack([features, labels]), {"offset": 0.1, "first": 0.1, "second": 0.1}),
        Case(
            mixture,
            events,
            {"share": 0.5, "centre": 2.8, "width": 0.5, "rate": 1},
            {"share": (0, 1), "width": POSITIVE, "rate": POSITIVE},
        ),
    ]
    return {case.function.__name__: case for case in found}
