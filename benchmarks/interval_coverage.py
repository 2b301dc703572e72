"""Counts how often the 95% intervals of iq.fit hold the truth: inside a set, near its edge, and on it.

Each data set gets the interval of one quantity, in turn, or with --every those of all.
"""

import argparse
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator

import iarqp_con as iq
from harness.estimate_models import decay
from harness.tables import table

Trial = tuple[iq.Estimate, list[tuple[Any, float]]]
"""An estimate, and quantities with their true values."""

PLACES = {"inside": 6.0, "near": 1.0, "on": 0.0}  # the truth's distance from the edge, in standard errors
CHANNELS = np.linspace(0, 10, 40)
SPECTRA = np.exp(-0.5 * (CHANNELS[:, None] - np.linspace(3, 7, 4)) ** 2)
DOSES = np.repeat(np.arange(4), 6)
MATRIX = cp.Variable((2, 2), PSD=True, name="cov")


def simplex(rng: Generator, errors: float) -> Trial:
    """The fractions of a mixture. The last has an error of about 0.009."""
    truth = np.array([0.5, 0.3, 0.2, 0.0]) + 0.009 * errors * np.array([-1, 0, 0, 1])
    model = iq.Curve(lambda x, shares: x @ shares, SPECTRA, SPECTRA @ truth + 0.02 * rng.standard_normal(40))
    whole = {"type": "eq", "fun": lambda p: p["shares"].sum() - 1}
    estimate = iq.fit(model, {"shares": np.full(4, 0.25)}, bounds={"shares": (0, 1)}, constraints=whole)
    return estimate, [("shares[3]", truth[3]), ("shares[2]", truth[2])]


def ordering(rng: Generator, errors: float) -> Trial:
    """Responses that grow with the dose. The difference of two has an error of 1/√3."""
    truth = np.cumsum([0, 4, errors / 3**0.5, 4])
    model = iq.Curve(lambda x, means: means[x.astype(int)], DOSES, truth[DOSES] + rng.standard_normal(24))
    rising = {"type": "ineq", "fun": lambda p: np.diff(p["means"])}
    estimate = iq.fit(model, {"means": np.arange(4.0)}, constraints=rising)
    return estimate, [(lambda p: p["means"][2] - p["means"][1], truth[2] - truth[1]), ("means[1]", truth[1])]


def _measured_normal(data: np.ndarray, cov: np.ndarray) -> float:
    total = cov + np.eye(2)
    return 0.5 * (len(data) * np.linalg.slogdet(total)[1] + np.trace(np.linalg.solve(total, data.T @ data)))


def covariance(rng: Generator, errors: float) -> Trial:
    """Of 200 pairs seen through unit noise. Its smaller eigenvalue has an error of about 0.1."""
    truth = np.ones((2, 2)) + 0.1 * errors * np.array([[0.5, -0.5], [-0.5, 0.5]])
    model = iq.Likelihood(_measured_normal, rng.multivariate_normal([0, 0], truth + np.eye(2), 200))
    estimate = iq.fit(model, {"cov": np.eye(2)}, constraints=[MATRIX >> 0])
    return estimate, [("cov[0, 0]", truth[0, 0]), ("cov[0, 1]", truth[0, 1])]


def outliers(rng: Generator, errors: float) -> Trial:
    """A decay under soft_l1, a tenth of whose points are 20 times as noisy. The floor's error is 0.007."""
    x, truth = np.linspace(0, 5, 200), {"height": 2.5, "rate": 1.3, "floor": 0.007 * errors}
    y = decay(x, **truth) + 0.05 * rng.standard_normal(200) * np.where(rng.random(200) < 0.1, 20, 1)
    model = iq.Curve(decay, x, y, loss="soft_l1", f_scale=0.05)
    return iq.fit(model, {"height": 2, "rate": 1, "floor": 0.1}, bounds={"floor": (0, None)}), [
        *truth.items()
    ]


STUDIES = {study.__name__: study for study in (simplex, ordering, covariance, outliers)}


def coverage(
    study: Callable[[Generator, float], Trial], errors: float, trials: int, every: bool
) -> list[Any]:
    """The share of all intervals that hold the truth, and that share for each quantity."""
    rng, hits = np.random.default_rng(0), dict[int, list[bool]]()
    for trial in range(trials):
        estimate, truths = study(rng, errors)
        for index in range(len(truths)) if every else [trial % len(truths)]:
            what, truth = truths[index]
            low, high = estimate.interval(what)
            hits.setdefault(index, []).append(
                low - 1e-9 <= truth <= high + 1e-9
            )  # an edge is held to rounding
    shares = [np.mean(one) for one in hits.values()]
    return [float(np.mean(shares)), ", ".join(f"{share:.3f}" for share in shares)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--places", nargs="+", choices=PLACES, default=PLACES)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--every", action="store_true")
    given = parser.parse_args()
    rows = [
        [name, place, *coverage(STUDIES[name], PLACES[place], given.trials, given.every)]
        for name in given.names or STUDIES
        for place in given.places
    ]
    print(table(["Study", "Truth", "Held", "By quantity"], rows))


if __name__ == "__main__":
    main()
