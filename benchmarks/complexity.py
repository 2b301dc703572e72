"""Plots iterations against ε with an adversarial oracle, beside the paper's bound on their expectation.

Over a convex set the bound is a constant times 2p*/(2p* - 1)² ε^-a, with a = (p + 1)/p for q = 1 and
a = q(p + 1)/p above. The constant depends on the problem, so each bound is drawn through the highest
measurement at the loosest ε. Every order has the same ε.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from math import prod
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import iarqp_con as iq
from harness.noisy_problems import adversary
from harness.tables import table

ORDERS = [(1, 1), (2, 1), (3, 1), (2, 2), (3, 2)]
PROBABILITIES = {0.7: "tab:red", 0.95: "tab:blue"}
EPSILONS = 10.0 ** -np.arange(1, 6)
RESULTS = Path(__file__).with_name("results") / "complexity"


def tail(order: int) -> Callable:
    """A derivative of Σ 1/(1 + x_i), which flattens so slowly that every digit takes more steps."""

    def derivative(x):
        terms = prod(range(-order, 0)) / (1 + x) ** (order + 1)
        entries = np.zeros((len(x),) * order)
        if order:
            entries[(np.arange(len(x)),) * order] = terms
        return entries if order else terms.sum()

    return derivative


def rosen_third(x):
    return np.array([[[2400 * x[0], -400], [-400, 0]], [[-400, 0], [0, 0]]])


def hundredth(callback: Callable) -> Callable:
    return lambda x: callback(x) / 100


PROBLEMS = {
    "slow tail": ([tail(order) for order in range(4)], [0, 0], {"bounds": [(0, None)] * 2}, "o"),
    "curved valley": (
        [hundredth(callback) for callback in (rosen, rosen_der, rosen_hess, rosen_third)],
        [-1.2, 1],
        {"constraints": LinearConstraint([[1, 1]], ub=1)},
        "s",
    ),
}


def iterations(name: str, p: int, q: int, probability: float, epsilon: float, seed: int) -> float:
    """NaN for a run that did not succeed."""
    callbacks, start, region, _ = PROBLEMS[name]
    objective = adversary(callbacks[: p + 1], 1 - probability, seed)
    result = iq.minimize(objective, start, **region, p=p, q=q, tol=[epsilon] * q, maxiter=20_000, risk=0.01)
    return result.nit if result.success else np.nan


def exponent(p: int, q: int) -> float:
    return q * (p + 1) / p


def draw(means: dict, path: Path) -> None:
    figure, panels = plt.subplots(2, 3, figsize=(12, 7.5), sharex=True, sharey=True, layout="constrained")
    for panel, (p, q) in zip(panels.flat, ORDERS, strict=False):
        factors = {chance: 2 * chance / (2 * chance - 1) ** 2 for chance in PROBABILITIES}
        constant = max(
            means[name, p, q, chance][0] / factors[chance] for name, chance in product(PROBLEMS, factors)
        )
        for chance, colour in PROBABILITIES.items():
            plot = partial(panel.loglog, EPSILONS, color=colour)
            bound = constant * factors[chance] * (EPSILONS / EPSILONS[0]) ** -exponent(p, q)
            plot(bound, linestyle="--", label=f"bound, p* = {chance}")
            for name, (*_, marker) in PROBLEMS.items():
                plot(means[name, p, q, chance], marker=marker, label=f"{name}, p* = {chance}")
        panel.set(title=f"p = {p}, q = {q}: bound $\\propto ε^{{-{exponent(p, q):.3g}}}$", ylim=(0.5, 1e5))
        panel.grid(alpha=0.3)
    panels[0, 0].invert_xaxis()
    figure.supylabel("Mean iterations")
    for panel in panels[1]:
        panel.set_xlabel("ε")
    panels[1, 2].axis("off")
    panels[1, 2].legend(*panels[0, 0].get_legend_handles_labels(), loc="center")
    panels[0, 2].tick_params(labelbottom=True)
    figure.savefig(path, dpi=110)


def report(means: dict) -> str:
    header = ["Problem", "p", "q", "p*", *(f"ε = {epsilon:.0e}" for epsilon in EPSILONS), "Slope", "Bound's"]
    rows = [
        [*key, *counts, -np.polyfit(np.log(EPSILONS[-3:]), np.log(counts[-3:]), 1)[0], exponent(*key[1:3])]
        for key, counts in means.items()
    ]
    return table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    cases = [(name, p, q, chance) for name, (p, q), chance in product(PROBLEMS, ORDERS, PROBABILITIES)]
    with threadpool_limits(1):
        means = {
            case: np.mean(
                [[iterations(*case, epsilon, seed) for epsilon in EPSILONS] for seed in seeds], axis=0
            )
            for case in tqdm(cases, unit="curve")
        }
    RESULTS.mkdir(parents=True, exist_ok=True)
    draw(means, RESULTS / "complexity.png")
    (RESULTS / "complexity.md").write_text(report(means))
    print(report(means), f"Plot: {RESULTS / 'complexity.png'}", sep="\n")


if __name__ == "__main__":
    main()
