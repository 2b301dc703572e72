"""What a layer does outside its library's graph: the solve, and the product with the answer's Jacobian."""

from dataclasses import dataclass, replace
from hashlib import blake2b
from threading import RLock
from typing import Any
from warnings import warn

import numpy as np

from iarqp_con.api import prepare
from iarqp_con.arrays import EPS, Array
from iarqp_con.errors import EvaluationError, with_users_errors
from iarqp_con.modeling.from_scipy.inputs import read_constraints, read_start
from iarqp_con.modeling.from_scipy.named import Names
from iarqp_con.objectives.automatic.function import Automatic, Programs
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.oracle import agrees

DEFAULTS = {"tol": 1e-10, "seed": 0}
"""Differences of answers must resolve their derivative, and equal arguments must give equal answers."""
MOST_KEPT, KEPT_ENTRIES = 1024, 2e7
"""So many solves await their backward pass, if their matrices have so many entries. Others are repeated."""


@dataclass
class _Solve:
    x: Array
    values: tuple[float, float]
    """The objective there, and the most that rounding may change it by."""
    linearised: Any = None
    is_used: bool = False

    def is_of(self, programs: Programs, answer: Array) -> bool:
        """Whether it gave this answer, and the objective is still what it was."""
        is_same = np.array_equal(np.asarray(self.x, answer.dtype), answer)
        return is_same and agrees(float(programs.value(self.x)), *self.values)


class Layer:
    """``args`` are the function's, and ``leaves`` their numbers and arrays, in the library's order."""

    def __init__(
        self,
        function: Automatic,
        x0: Any,
        bounds: Any,
        constraints: Any,
        on_failure: str,
        options: dict[str, Any],
    ) -> None:
        if on_failure not in ("raise", "nan"):
            raise ValueError(f"on_failure is {on_failure!r}. Give 'raise' or 'nan'.")
        if "args" in options:
            raise TypeError("A layer takes its args when it is called: write argmin(*args).")
        constraints = read_constraints(constraints)
        self._problem = prepare(function, x0, bounds=bounds, constraints=constraints, **DEFAULTS | options)
        names = Names.of(x0, function, constraints)
        self._function = replace(function, layout=names.layout)
        start = names.start(x0)
        self._frame, self._shape = Frame(None, read_start(start).shape), np.shape(start)
        self.size, self._raises, self._lock = self._frame.size, on_failure == "raise", RLock()
        self._solves: dict[bytes, _Solve] = {}
        self._occasions: set[str] = set()

    def shaped(self, flat: Any) -> Any:
        layout = self._function.layout
        return flat.reshape(self._shape) if layout is None else layout.named(flat)

    def programs(self, args: tuple[Any, ...]) -> Programs:
        return self._function.with_args(args).programs(self._frame)

    def solve(self, args: tuple[Any, ...], leaves: list[Any], will_pull: bool) -> Array:
        with self._lock:
            self._solves = {key: one for key, one in self._solves.items() if not one.is_used}
            found = self._solved(args, _digest(leaves) if will_pull else None)
        return np.full(self.size, np.nan) if found is None else found.x.copy()

    @with_users_errors
    def pull(
        self, args: tuple[Any, ...], leaves: list[Any], places: list[int], x: Array, cotangent: Array
    ) -> list[Array]:
        """The gradient of ``cotangent`` · x for the leaves at ``places``, by implicit differentiation."""
        with self._lock:
            key, found = _digest(leaves), None
            if np.isfinite(x).all():
                found = self._solves.get(key) or self._solved(args, key)
            programs = self.programs(args)
            if found is not None and not found.is_of(programs, x):
                found = self._failed("Its objective has changed between the solve and the backward pass.")
            if found is None or not np.isfinite(cotangent).all():
                return [np.full(np.shape(leaves[place]), np.nan) for place in places]
            found.is_used, linearised = True, found.linearised
            if not linearised.differentiable:
                self.warn("no derivative", f"The layer's gradient cannot be relied on. {linearised.message}")
            adjoint = np.ravel(linearised.adjoint(cotangent.astype(float)))
            return programs.mixed(found.x, adjoint, places)

    def is_first(self, occasion: str) -> bool:
        is_new = occasion not in self._occasions
        self._occasions.add(occasion)
        return is_new

    def warn(self, occasion: str, message: str) -> None:
        if self.is_first(occasion):
            warn(f"{message} This layer will not warn of it again.", RuntimeWarning, stacklevel=2)

    def _solved(self, args: tuple[Any, ...], key: bytes | None) -> _Solve | None:
        """With a key, it is kept for its backward pass."""
        try:
            result = self._problem.solve(args=args, warm=False)
        except EvaluationError as error:
            return self._failed(str(error))
        if not result.success:
            return self._failed(f"Its solve ended with the status {result.status}. {result.message}")
        x = result.x.ravel() if result.layout is None else result.layout.flat(result.x)
        found = _Solve(x, (result.fun, EPS * max((abs(one.fun) for one in result.history), default=0.0)))
        if key is None:
            return found
        found.linearised, self._solves[key] = self._problem.linearised(), found
        if len(self._solves) > np.clip(KEPT_ENTRIES / self.size**2, 2, MOST_KEPT):
            del self._solves[next(iter(self._solves))]
        return found

    def _failed(self, reason: str) -> Any:
        if self._raises:
            raise RuntimeError(
                f"The layer has no answer. {reason} With on_failure='nan' it gives NaN instead."
            )
        self.warn("failure", f"The layer gives NaN. {reason}")


def _digest(leaves: list[Any]) -> bytes:
    hashed = blake2b()
    for leaf in leaves:
        is_array = isinstance(leaf, np.ndarray) and not leaf.dtype.hasobject
        hashed.update(repr(leaf.shape if is_array else (id(leaf), leaf)).encode())
        hashed.update(leaf.tobytes() if is_array else b"")
    return hashed.digest()
