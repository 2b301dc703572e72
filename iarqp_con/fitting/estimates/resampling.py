"""The bootstrap: fits of the same model, over the same set, to data drawn anew."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.fitting.estimates.models import Curve
from iarqp_con.fitting.estimates.refits import Refits
from iarqp_con.objectives.parallel.workers import Workers
from iarqp_con.options import Options
from iarqp_con.reporting.progress import Bar

BATCHES = 50  # that an executor is sent at most, each of which reads the constraints once


class Resamples(dict[str, Array]):
    """For each name, the refitted values along the first axis. A refit that failed has NaN.

    ``failures`` has the reason for each of those by its index, and ``failed`` is their count.
    """

    failures: dict[int, str]

    @property
    def failed(self) -> int:
        return len(self.failures)


@dataclass(frozen=True)
class _Task:
    """Each refit has its own seed and learns nothing from the others, so no executor changes a result."""

    refits: Refits
    unit: float
    """Twice the cost's rise, for a deviance of 1."""

    def __call__(self, seeds: list[np.random.SeedSequence]) -> list[Array | str]:
        own = _Task(copy(self.refits), self.unit)  # threads cannot share a prepared problem
        return [own.refit(seed) for seed in seeds]

    def refit(self, seed: np.random.SeedSequence) -> Array | str:
        """The parameters, or why there are none."""
        refits, model, rng = self.refits, self.refits.model, np.random.default_rng(seed)
        try:
            if isinstance(model, Curve):
                change = _noise(refits, model, rng) - refits.fit.residuals
                function, start = lambda x: refits(x) + change, refits.predicted(change)
            else:
                drawn = model.resampled(rng)
                function, start = lambda x: drawn(refits.params(x)), refits.x
            result = refits.solved(function, start, self.unit, refits.hessian)
        except Exception as error:  # a degenerate draw may break the user's function
            return f"{type(error).__name__}: {error}"
        return result.x if result.is_solved else result.message


def _noise(refits: Refits, model: Curve, rng: np.random.Generator) -> Array:
    """Normal if its size is known; or else the residuals, widened by what the fit took from them."""
    fit, count = refits.fit, len(refits.fit.residuals)
    if fit.robust is None and model.absolute_sigma:
        return rng.standard_normal(count)
    centre = fit.residuals.mean() if fit.robust is None else 0.0
    return (fit.residuals[rng.integers(count, size=count)] - centre) * (count / fit.freedom) ** 0.5


def bootstrap(refits: Refits, unit: float, count: int, options: Options) -> Resamples:
    task, bar, found = _Task(refits, unit), Bar(options), list[Any]()
    seeds = np.random.SeedSequence(np.random.default_rng(options.seed).integers(2**63)).spawn(count)

    def watch(_: int, batch: list[Any]) -> None:
        found.extend(batch)
        if bar.is_due:
            bar.show(len(found) / count, f"{len(found)} of {count} refits")

    try:
        if options.executor is None:
            for index, one in enumerate(seeds):
                watch(index, [task.refit(one)])
        else:
            size = -(-count // BATCHES)
            calls = [(seeds[start : start + size],) for start in range(0, count, size)]
            found = [
                one for batch in Workers(options.executor, task).map(calls, watch=watch) for one in batch
            ]
    finally:
        bar.close()
    rows = np.array([np.nan * refits.x if isinstance(one, str) else one for one in found])
    samples = Resamples(refits.stacked(rows))
    samples.failures = {index: one for index, one in enumerate(found) if isinstance(one, str)}
    return samples
