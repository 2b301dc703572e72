"""From a translation's objectives to the one oracle that the loop calls."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from iarqp_con.arrays import Matrix
from iarqp_con.convex_set import Geometry
from iarqp_con.errors import ModelError
from iarqp_con.objectives.automatic.function import Automatic, Finder
from iarqp_con.objectives.automatic.oracle import AutomaticOracle, differentiated
from iarqp_con.objectives.combined import Combined, Zero
from iarqp_con.objectives.estimated import Estimated
from iarqp_con.objectives.finite_sum import FiniteSum, FiniteSumOracle
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.function import Function, FunctionOracle
from iarqp_con.objectives.inexact import Inexact, InexactOracle
from iarqp_con.objectives.least_squares.oracle import LeastSquaresOracle
from iarqp_con.objectives.least_squares.residuals import LeastSquares, Residuals
from iarqp_con.objectives.nested_sum import NestedSum
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.objectives.samples import Sample
from iarqp_con.objectives.source import Source


def with_callbacks(objective: Any, wrap: Callable[[str, Any], Any]) -> Any:
    """An objective of any kind, with ``wrap(name, callback)`` for each callback. One may be ``Automatic``."""
    if not isinstance(objective, Function | Inexact | FiniteSum | LeastSquares):
        return (
            wrap("fun", objective) if callable(objective) or isinstance(objective, Automatic) else objective
        )
    given = vars(objective).items()
    parts = {name: wrap(name, item) for name, item in given if callable(item) or isinstance(item, Automatic)}
    if higher := getattr(objective, "higher", ()):
        parts["higher"] = [wrap("higher", item) for item in higher]
    return replace(objective, **parts)


def build_oracle(
    own: Oracle | None,
    python: Any | None,
    embedding: Matrix | None,
    shape: tuple[int, ...],
    sign: float,
    geometry: Geometry,
    *,
    executor: Any = None,
    rng: np.random.Generator,
    point: Finder | None = None,
    is_nested: bool = False,
) -> Oracle:
    """``sign * (own + python)``, with whatever derivatives are missing estimated."""
    if python is None:
        own = own or Zero(geometry.set.n)
        return own if sign > 0 else Combined(own, None, sign)
    frame = Frame(embedding, shape)
    if is_nested and isinstance(python, FiniteSum):
        oracle: Oracle = NestedSum(
            Sample(differentiated(python, frame, point), frame, executor, rng), geometry
        )
    else:
        oracle = _completed(build_source(python, frame, executor, rng, point), geometry)
    return oracle if own is None and sign > 0 else Combined(oracle, own, sign)


def _completed(source: Source, geometry: Geometry) -> Oracle:
    if isinstance(source, Residuals):
        return LeastSquaresOracle(source, geometry)
    is_complete = isinstance(source, AutomaticOracle) and source.order == sys.maxsize
    return source if is_complete else Estimated(source, geometry)


def build_source(
    python: Any, frame: Frame, executor: Any, rng: np.random.Generator, point: Finder | None = None
) -> Source:
    """What calls the user's objective, and estimates nothing."""
    if isinstance(python, Automatic):
        return AutomaticOracle(python, frame, point)
    python = differentiated(python, frame, point)
    if isinstance(python, Function):
        return FunctionOracle(python, frame, executor)
    if isinstance(python, Inexact):
        return InexactOracle(python, frame)
    if isinstance(python, FiniteSum):
        return FiniteSumOracle(python, frame, executor, rng)
    if isinstance(python, LeastSquares):
        return Residuals(python, frame, executor)
    if callable(python):
        return FunctionOracle(Function(python), frame, executor)
    raise ModelError(
        f"The objective is a {type(python).__name__}. Pass a function, or one of iq.Function, iq.Inexact, "
        f"iq.FiniteSum, iq.LeastSquares, iq.from_jax and iq.from_torch."
    )
