"""The same problem as a user might have written it: x = shift + units * y."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from harness.planted.problems import Curve, Planted, curve

LANGUAGES = ("scipy", "cvxpy", "pyomo")
DISGUISES = ("units", "row units", "objective units", "shift", "split", "repeats", "slack curves")
DECADES = 6
"""Units reach this many powers of ten each way, so a coefficient reaches twice as many."""
OUTSIDE = 1e-9
"""Relative to a constraint's terms."""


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

    def x(self, y: np.ndarray) -> np.ndarray:
        return self.shift + self.units * y

    def y(self, x: np.ndarray) -> np.ndarray:
        return (x - self.shift) / self.units

    def is_outside(self, x: np.ndarray) -> bool:
        """Bounds must hold exactly."""
        level, allowed = self.rows @ x, OUTSIDE * (abs(self.rows) @ abs(x))
        holds = (self.x(self.plain.lower) <= x).all() and (x <= self.x(self.plain.upper)).all()
        holds = holds and (np.maximum(self.row_lower - level, level - self.row_upper) <= allowed).all()
        y = self.y(x)
        with np.errstate(all="ignore"):
            return not holds or not all(
                c.body(y) - c.limit <= OUTSIDE * (abs(c.limit) + abs(c.gradient(y)) @ abs(x / self.units))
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
    worn = tuple(name for name in DISGUISES if rng.random() < 0.5 and name in only)
    language = LANGUAGES[seed % 3]
    orders = [2, 2, 1] + [0] * (n <= 10) + [None, None] * (language != "scipy")
    derivatives, reach = orders[rng.integers(len(orders))], rng.choice([2, 4, DECADES])

    def factors(name: str, count: int) -> np.ndarray:
        return 10 ** (rng.uniform(-reach, reach, count) * (name in worn))

    units, size = factors("units", n), float(factors("objective units", 1)[0])
    # A conflict must stay clear of the eighth digit of the data, from where rows are reconciled.
    distance = 10 ** rng.uniform(1, 3 if plain.verdict == "infeasible" else DECADES)
    shift = units * rng.uniform(-1, 1, n) * distance * ("shift" in worn)
    among = np.flatnonzero(plain.stiffness)
    slack = [curve(rng, plain.answer, among, 10 ** rng.uniform(0, 2)) for _ in range(2 * (len(among) > 1))]
    curves = [*plain.curves, *slack * ("slack curves" in worn)]
    scales = factors("row units", 4)
    curves = [replace(c, factor=float(scale)) for c, scale in zip(curves, scales, strict=False)]

    chosen = np.arange(len(plain.row_lower))
    chosen = np.r_[chosen, chosen[(rng.random(len(chosen)) < 0.5) & ("repeats" in worn)]]
    weights = factors("row units", len(chosen))
    rows = sp.csr_array(sp.diags_array(weights) @ plain.rows[chosen] @ sp.diags_array(1 / units))
    lower, upper = (weights * side[chosen] + rows @ shift for side in (plain.row_lower, plain.row_upper))
    if "split" in worn:
        (equal,) = (lower == upper).nonzero()
        rows, upper = sp.vstack([rows, -rows[equal]], format="csr"), np.r_[upper, -lower[equal]]
        lower = np.full(len(upper), -np.inf)
    return Disguised(
        plain, language, derivatives, worn, units, shift, size, rows, lower, upper, tuple(curves)
    )
