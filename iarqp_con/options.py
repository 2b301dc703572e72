"""The options: their names, their ranges, and the defaults that depend on the objective."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from inspect import Parameter, signature
from math import inf
from numbers import Integral, Real
from os import PathLike
from time import monotonic
from typing import Any

import numpy as np

DEFAULT_TOLERANCE = 1e-6
OTHER_SPELLINGS = {"disp": "verbose", "gtol": "tol", "ftol": "tol", "xtol": "tol", "maxfun": "maxfev"}
CLOSE_SPELLING = 0.75
"""The share of their letters that two names have in common when one is a slip for the other."""


@dataclass(frozen=True)
class Options:
    """As the user gives them. None leaves the choice to the solver."""

    p: int | None = None
    q: int | None = None
    tol: Any = None
    risk: float = 1e-6
    subsolver: str = "auto"
    sigma_rule: str | None = None
    sigma0: float | None = None
    sigma_min: float | None = None
    eta: float | None = None
    gamma: float = 2.0
    theta: float = 0.25
    omega: float | None = None
    maxiter: int = 1000
    maxfev: int | None = None
    max_time: float | None = None
    seed: Any = None
    verbose: bool | None = None
    callback: Callable[..., Any] | None = None
    checkpoint: str | PathLike[str] | None = None
    starts: int | str = 1
    executor: Any = None
    assume_convex: bool = False
    x_scale: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "_began", monotonic())

    @property
    def deadline(self) -> float:
        """``max_time`` counts from when these options were made, so that reading a model takes from it."""
        return inf if self.max_time is None else vars(self)["_began"] + self.max_time


NAMES = tuple(field.name for field in fields(Options))
LEAST_INTEGER = {"p": 1, "q": 1, "maxiter": 0, "maxfev": 1, "starts": 1}
OPEN_RANGES = {
    "risk": (0, 1),
    "sigma0": (0, inf),
    "sigma_min": (0, inf),
    "eta": (0, 1),
    "gamma": (1, inf),
    "theta": (0, 0.5),
    "omega": (0, 0.2),
}
CHOICES = {"subsolver": ("auto", "ipopt", "cvxpy"), "sigma_rule": ("adaptive", "paper")}


def read_options(given: Mapping[str, Any]) -> Options:
    """Checks each name and value, before anything is evaluated."""
    for name in given:
        if name not in NAMES:
            raise unknown_option(name)
    options = Options(**{name: _checked(name, value) for name, value in given.items() if value is not None})
    if options.p and options.q and options.q > options.p:
        raise ValueError(
            f"q = {options.q} is above p = {options.p}, but a model of degree p shows no order above p. "
            f"Raise p to {options.q}, or lower q."
        )
    if options.sigma0 and options.sigma_min and options.sigma_min >= options.sigma0:
        raise ValueError(
            f"sigma_min = {options.sigma_min} must be below sigma0 = {options.sigma0}. Lower it."
        )
    if options.eta and options.omega and options.omega >= largest_omega(options.eta):
        raise ValueError(
            f"omega = {options.omega} is too large for eta = {options.eta}: it must be below "
            f"min((1 - eta)/3, eta/2) = {largest_omega(options.eta):.4g}."
        )
    return options


def unknown_option(name: str, others: Collection[str] = ()) -> TypeError:
    """``others`` are further names that the entry point takes."""
    known = {option.lower(): option for option in (*NAMES, *others) if option != name}
    close = [known[match] for match in get_close_matches(str(name).lower(), known, 1, CLOSE_SPELLING)]
    if meant := OTHER_SPELLINGS.get(name) or next(iter(close), None):
        return TypeError(f"There is no option {name!r}. Did you mean {meant!r}?")
    return TypeError(f"There is no option {name!r}. The options are {', '.join(sorted(NAMES))}.")


def _checked(name: str, value: Any) -> Any:
    def require(holds: bool, what: str) -> None:
        if not holds:
            raise ValueError(f"{name} is {value!r}, which is out of range. Give {what}.")

    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if name == "starts" and isinstance(value, str):
        require(value == "auto", "'auto', or a whole number, 1 or more")
    elif name in LEAST_INTEGER:
        whole = is_number and (isinstance(value, Integral) or float(value).is_integer())
        require(whole and value >= LEAST_INTEGER[name], f"a whole number, {LEAST_INTEGER[name]} or more")
        return int(value)
    if name in OPEN_RANGES:
        low, high = OPEN_RANGES[name]
        require(is_number and low < value < high, f"a number strictly between {low} and {high}")
        return float(value)
    if name in CHOICES:
        require(
            isinstance(value, str) and value in CHOICES[name], "one of " + ", ".join(map(repr, CHOICES[name]))
        )
    elif name == "max_time":
        require(is_number and value >= 0, "a number of seconds, 0 or more")
    elif name == "callback":
        require(callable(value), "a function")
    elif name == "checkpoint":
        require(isinstance(value, str | PathLike) and value != "", "the path of a file")
    elif name == "executor":
        require(hasattr(value, "submit"), "a concurrent.futures executor or a Dask Client")
    elif name == "seed":
        is_source = isinstance(value, np.random.Generator | np.random.SeedSequence)
        require(
            is_source or (isinstance(value, Integral) and int(value) >= 0), "a whole number or a Generator"
        )
    elif name == "x_scale" and isinstance(value, str) and value == "jac":  # SciPy's name for our default
        return None
    elif name in ("tol", "x_scale"):
        entries = np.ravel(value)
        positive = (
            entries.dtype.kind in "fiu" and entries.size > 0 and ((entries > 0) & (entries < inf)).all()
        )
        require(
            bool(positive), f"a positive number, or one for each {'order' if name == 'tol' else 'variable'}"
        )
        return tuple(map(float, entries)) if np.ndim(value) else float(value)
    return value


def largest_omega(eta: float) -> float:
    return min((1 - eta) / 3, eta / 2)


@dataclass(frozen=True)
class Constants:
    """Step 0: the paper's constants, with every default filled in but those of σ."""

    p: int
    q: int
    tolerances: tuple[float, ...]
    eta: float
    omega: float
    is_adaptive: bool


def choose_constants(options: Options, supplied_order: int, is_random: bool) -> Constants:
    listed = options.tol if isinstance(options.tol, tuple) else ()
    q = options.q or len(listed) or (2 if supplied_order >= 2 and options.p != 1 else 1)
    p = options.p or max(2, q)
    if len(listed) not in (0, q) or q > p:
        raise ValueError(
            f"tol has {len(listed)} entries, but the order sought is q = {min(p, q)}. Give one number, "
            "or one for each order up to q."
        )
    tolerances = listed or tuple((options.tol or DEFAULT_TOLERANCE) ** (1 / j) for j in range(1, q + 1))
    is_adaptive = options.sigma_rule == "adaptive" or (options.sigma_rule is None and not is_random)
    eta = options.eta or (0.4 if is_random or options.omega else 1e-3 if is_adaptive else 0.1)
    omega = options.omega or 0.95 * largest_omega(eta)
    return Constants(p, q, tolerances, eta, omega, is_adaptive)


def parameters_of(function: Any) -> list[Parameter]:
    """Empty for what is no function, and for a built-in one that has no signature."""
    try:
        return list(signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def wants_result(callback: Any) -> bool:
    """Whether it has SciPy's newer form, which takes a result in the place of x."""
    return callback is not None and [one.name for one in parameters_of(callback)] == ["intermediate_result"]
