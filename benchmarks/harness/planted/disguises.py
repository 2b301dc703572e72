"""The same problem as a user might have written it: y = mixing @ ((x - shift) / units)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from harness.planted.problems import Curve, Planted, curve

LANGUAGES = ("scipy", "cvxpy", "pyomo")
MILD = ("units", "row units", "objective units", "shift", "split", "repeats", "slack curves")
"""Each is worn by half of the problems."""
HARSH = ("mixing", "far shift", "far start", "balances")
"""Each is worn by a third of the problems that can wear it."""
DISGUISES = MILD + HARSH
MOST_MIXED = 25
"""Mixing makes every row dense, and every bound a row, so larger problems go without."""
DECADES = 6
"""Units reach this many powers of ten each way, so a coefficient reaches twice as many."""
OUTSIDE = 1e-9
"""Relative to a constraint's terms."""


@dataclass(frozen=True)
class Balance:
    """A nonlinear flow is split into shares that add up to it, but for rounding. It restricts nothing."""

    first: int
    second: int
    shares: tuple[float, ...]

    def flow(self, y: Any) -> Any:
        return y[self.first] * y[self.second]


@dataclass(frozen=True)
class Disguised:
    plain: Planted
    language: str
    derivatives: int | None
    """How many orders the Python objective supplies. None is the language's own expression."""
    disguises: tuple[str, ...]
    units: np.ndarray
    shift: np.ndarray
    size: float
    """The objective's unit."""
    rows: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    curves: tuple[Curve, ...]
    mixing: np.ndarray | None
    """Its norm is 1, so that with the farthest shift doubles still place y within 1e-6."""
    start_factor: float
    balances: tuple[Balance, ...]

    def x(self, y: np.ndarray) -> np.ndarray:
        return self.shift + self.units * (y if self.mixing is None else np.linalg.solve(self.mixing, y))

    def y(self, x: Any) -> Any:
        """Of numbers, or of a cvxpy variable."""
        scaled = (x - self.shift) / self.units
        return scaled if self.mixing is None else self.mixing @ scaled

    @property
    def start(self) -> np.ndarray:
        return self.start_factor * self.x(self.plain.start)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        if self.mixing is None:
            return self.x(self.plain.lower), self.x(self.plain.upper)
        return np.full(len(self.units), -np.inf), np.full(len(self.units), np.inf)

    def is_outside(self, x: np.ndarray) -> bool:
        """Bounds must hold exactly."""
        level, allowed = self.rows @ x, OUTSIDE * (abs(self.rows) @ abs(x))
        lower, upper = self.bounds
        holds = (lower <= x).all() and (x <= upper).all()
        holds = holds and (np.maximum(self.row_lower - level, level - self.row_upper) <= allowed).all()
        y, terms = self.y(x), abs(x / self.units)
        terms = terms if self.mixing is None else abs(self.mixing) @ terms
        with np.errstate(all="ignore"):
            return not holds or not all(
                c.body(y) - c.limit <= OUTSIDE * (abs(c.limit) + abs(c.gradient(y)) @ terms)
                or c.body(y) <= c.limit
                for c in self.curves
            )

    def __str__(self) -> str:
        given = "an expression" if self.derivatives is None else f"derivatives to order {self.derivatives}"
        shapes = "".join(f", {c.shape}" for c in self.curves)
        sizes = f"{len(self.units)} variables, {len(self.row_lower)} rows{shapes}"
        return f"{self.plain.verdict}; {self.language}, {given}; {sizes}; {', '.join(self.disguises)}"


def disguise(plain: Planted, seed: int, only: tuple[str, ...] = DISGUISES) -> Disguised:
    """``only`` leaves some disguises out and changes nothing else, to find which one does harm."""
    rng, n = np.random.default_rng([seed, 1]), len(plain.answer)
    worn = tuple(name for name in MILD if rng.random() < 0.5 and name in only)
    language, harsh = LANGUAGES[seed % 3], np.random.default_rng([seed, 2])
    unfit = {"mixing": n > MOST_MIXED, "balances": language == "cvxpy"}
    worn += tuple(name for name in HARSH if harsh.random() < 1 / 3 and name in only and not unfit.get(name))
    orders = [2, 2, 1] + [0] * (n <= 10) + [None, None] * (language != "scipy")
    derivatives, reach = orders[rng.integers(len(orders))], rng.choice([2, 4, DECADES])

    def factors(name: str, count: int) -> np.ndarray:
        return 10 ** (rng.uniform(-reach, reach, count) * (name in worn))

    units, size = factors("units", n), float(factors("objective units", 1)[0])
    # A conflict must stay clear of the eighth digit of the data, from where rows are reconciled.
    is_empty = plain.verdict == "infeasible"
    distance = 10 ** rng.uniform(1, 3 if is_empty else DECADES) * ("shift" in worn)
    far, condition = 10 ** (harsh.uniform((3, 1), (4, 3)) if is_empty else harsh.uniform((6, 1), (9, 8)))
    shift = units * rng.uniform(-1, 1, n) * (far if "far shift" in worn else distance)
    start_factor = float(harsh.choice([1e20, 1e-20])) ** ("far start" in worn)
    balances = tuple(_balance(harsh, n) for _ in range(2))[: 2 * ("balances" in worn)]
    mixing = _mixing(harsh, plain, condition) if "mixing" in worn else None
    among = np.flatnonzero(plain.stiffness)
    slack = [curve(rng, plain.answer, among, 10 ** rng.uniform(0, 2)) for _ in range(2 * (len(among) > 1))]
    curves = [*plain.curves, *slack * ("slack curves" in worn)]
    scales = factors("row units", 4)
    curves = [replace(c, factor=float(scale)) for c, scale in zip(curves, scales, strict=False)]

    chosen = np.arange(len(plain.row_lower))
    chosen = np.r_[chosen, chosen[(rng.random(len(chosen)) < 0.5) & ("repeats" in worn)]]
    weights = factors("row units", len(chosen))
    rows, sides = plain.rows[chosen], np.array([plain.row_lower[chosen], plain.row_upper[chosen]])
    if mixing is not None:
        limits = np.r_[-plain.lower, plain.upper]
        finite = np.isfinite(limits)
        rows = sp.csr_array(np.r_[rows @ mixing, np.r_[-mixing, mixing][finite]])
        sides = np.c_[sides, [np.full(finite.sum(), -np.inf), limits[finite]]]
        weights = np.r_[weights, np.ones(finite.sum())]
    rows = sp.csr_array(sp.diags_array(weights) @ rows @ sp.diags_array(1 / units))
    lower, upper = (weights * side + rows @ shift for side in sides)
    if "split" in worn:
        (equal,) = (lower == upper).nonzero()
        rows, upper = sp.vstack([rows, -rows[equal]], format="csr"), np.r_[upper, -lower[equal]]
        lower = np.full(len(upper), -np.inf)
    written = units, shift, size, rows, lower, upper, tuple(curves), mixing, start_factor, balances
    return Disguised(plain, language, derivatives, worn, *written)


def _mixing(rng: np.random.Generator, plain: Planted, condition: float) -> np.ndarray:
    """The variables along a ray stay apart, or rounding would tilt the rows beside it until they cut it."""
    (mixed,), mixing = plain.stiffness.nonzero(), np.eye(len(plain.answer))
    left, right = (np.linalg.qr(rng.standard_normal((len(mixed),) * 2)).Q for _ in range(2))
    mixing[np.ix_(mixed, mixed)] = left * np.geomspace(1, 1 / condition, len(mixed)) @ right
    return mixing


def _balance(rng: np.random.Generator, n: int) -> Balance:
    cuts = np.sort(rng.permutation(99)[: rng.integers(1, 4)] + 1)
    return Balance(
        int(rng.integers(n)), int(rng.integers(n)), tuple((np.diff([0, *cuts, 100]) / 100).tolist())
    )
