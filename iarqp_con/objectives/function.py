"""An exact objective given by Python callbacks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isnan, nan
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.oracle import Counts
from iarqp_con.objectives.outputs import precision
from iarqp_con.objectives.parallel.workers import Route, Workers
from iarqp_con.objectives.source import Source
from iarqp_con.operators import SymmetricOperator
from iarqp_con.tensors import require_memory

Callback = Callable[..., Any]


@dataclass(frozen=True)
class Function:
    """An exact objective. Derivatives that are missing are estimated, from inside the set.

    Parameters
    ----------
    fun : callable
        ``fun(x)`` returns a number.
    jac : callable or bool, optional
        ``jac(x)`` returns the gradient. With True, ``fun`` returns the value and the gradient.
    hess : callable, optional
        ``hess(x)`` returns a dense or sparse matrix, or a ``LinearOperator``.
    hessp : callable, optional
        ``hessp(x, v)`` returns the Hessian's product with v.
    higher : sequence of callable
        For the dense symmetric tensors of orders 3, 4, ...

    Examples
    --------
    >>> import iarqp_con as iq
    >>> square = iq.Function(lambda x: x @ x, jac=lambda x: 2 * x, hessp=lambda x, v: 2 * v)
    >>> iq.minimize(square, [3, 3], bounds=(1, 5)).x
    array([1., 1.])
    """

    fun: Callback
    jac: Callback | bool | None = None
    hess: Callback | None = None
    hessp: Callback | None = None
    higher: Sequence[Callback] = ()

    def __post_init__(self) -> None:
        if self.jac is False:
            object.__setattr__(self, "jac", None)
        object.__setattr__(self, "higher", higher_callbacks(self.higher))
        require_callbacks({"fun": self.fun})
        jac = None if self.jac is True else self.jac
        require_callbacks({"jac": jac, "hess": self.hess, "hessp": self.hessp}, optional=True)


def require_callbacks(callbacks: dict[str, Any], optional: bool = False) -> None:
    for name, callback in callbacks.items():
        if not (callable(callback) or (optional and callback is None)):
            remedy = "Pass a function, or None to have it estimated." if optional else "Pass a function."
            raise TypeError(f"{name} must be callable, but it is a {type(callback).__name__}. {remedy}")


def higher_callbacks(higher: Any) -> tuple[Callback, ...]:
    if callable(higher):
        raise TypeError("higher must be a list of functions, for orders 3, 4, ... Write higher=[third].")
    callbacks = () if higher is None else tuple(higher)
    require_callbacks({f"higher[{index}]": callback for index, callback in enumerate(callbacks)})
    return callbacks


def require_tensor_memory(frame: Frame, order: int) -> None:
    require_memory(
        frame.real_size,
        order,
        f"higher[{order - 3}]",
        "Lower p, or use iq.from_jax or a cvxpy or Pyomo expression, which form no tensor.",
    )


class FunctionOracle(Source):
    """Calls a ``Function``. A ``fun`` that returns its gradient too counts in both ``nfev`` and ``njev``."""

    def __init__(self, function: Function, frame: Frame, executor: Any = None) -> None:
        self.function, self.frame, self.n = function, frame, frame.n
        self.counts = Counts()
        second = function.hess or function.hessp
        self.second_name = "hess" if function.hess else "hessp"
        self._supplied = [
            True,
            function.jac is not None,
            second is not None,
            *(True for _ in function.higher),
        ]
        self.order = max(order for order, given in enumerate(self._supplied) if given)
        self._workers = workers = (
            None if executor is None else Workers(executor, partial(_call, function, frame))
        )
        if workers is not None and (
            workers.is_prepared or (not function.jac and workers.route is Route.NAMED)
        ):
            self.function = _on_workers(function, workers)  # here it may be another function than there
        self._last: tuple[bytes, Array | None] = (b"", None)
        """With ``jac=True``, the last point and its gradient."""

    def supplies(self, order: int) -> bool:
        return order <= self.order and self._supplied[order]

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        if self.order:  # the user's derivatives may rely on this call
            return self._called(z)
        samples = self.counts.samples
        if (value := samples.values.get(key := z.tobytes())) is None:
            samples.add(key, value := self._called(z))
        return value

    def recognises(self, z: Array, value: float, accuracy: float, allowance: float) -> bool:
        samples = self.counts.samples
        kept, samples.values = samples.values, {}
        try:
            return super().recognises(z, value, accuracy, allowance)
        finally:
            samples.values = kept

    def _called(self, z: Array) -> float:
        self.counts.spend(1)
        try:
            output = self._both(z) if self.function.jac is True else self.function.fun(self.frame.point(z))
        except EvaluationError:
            return nan
        return self.read_value(output)

    def values(self, points: Array, accuracy: float) -> list[float]:
        if self._workers is None or self.function.jac is True:
            return super().values(points, accuracy)
        samples, keys = self.counts.samples, [*map(np.ndarray.tobytes, points)]
        found = {key: samples.values[key] for key in keys if key in samples.values}
        new = {key: ("value", z) for key, z in zip(keys, points, strict=True) if key not in found}
        found.update(zip(new, self.on_workers(self._workers, [*new.values()]) if new else (), strict=True))
        for key in () if self.order else new:
            samples.add(key, found[key])
        return [found[key] for key in keys]

    def derivative(self, z: Array, order: int, accuracy: float = 0.0) -> Any:
        function: Any = self.function
        frame = self.frame
        if order == 1:
            if function.jac is True:
                return self._remembered_gradient(z)
            self.counts.njev += 1
            return self._gradient(function.jac(frame.point(z)), "jac")
        if order == 2:
            if function.hess is None:
                return SymmetricOperator(self.n, partial(self._product, z.copy()))
            self.counts.nhev += 1
            return frame.hessian(function.hess(frame.point(z)))
        require_tensor_memory(frame, order)
        self.counts.nhev += 1
        return frame.tensor(function.higher[order - 3](frame.point(z)), order)

    def _gradient(self, output: Any, name: str) -> Array:
        return self.counts.note(self.frame.gradient(output, name), precision(output))

    def _product(self, z: Array, vector: Array) -> Array:
        assert self.function.hessp is not None
        self.counts.check_time()
        self.counts.nhev += 1
        return self.frame.gradient(
            self.function.hessp(self.frame.point(z), self.frame.point(vector)), "hessp"
        )

    def _both(self, z: Array) -> Any:
        """Calls a ``fun`` that returns its gradient too. Keeps the gradient, and returns the raw value."""
        self.counts.njev += 1
        self._last = z.tobytes(), None
        output = self.function.fun(self.frame.point(z))
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise ValueError(
                "With jac=True, fun must return a pair. Return (value, gradient), or drop jac=True."
            )
        if not isnan(self.frame.value(output[0])):
            self._last = z.tobytes(), self._gradient(output[1], "fun (its gradient, with jac=True)")
        return output[0]

    def _remembered_gradient(self, z: Array) -> Array:
        if self._last[0] != z.tobytes() or self._last[1] is None:
            self.value(z)
        if self._last[1] is None:
            raise EvaluationError("fun gave no gradient.")
        return self._last[1]


def _on_workers(function: Function, workers: Workers) -> Function:
    def remote(name: str | int) -> Callback:
        return lambda *arguments: workers.map([(name, *arguments)])[0]

    callbacks: dict[str, Any] = {
        name: remote(name) for name, item in vars(function).items() if callable(item)
    }
    return replace(function, higher=[*map(remote, range(len(function.higher)))], **callbacks)


def _call(function: Function, frame: Frame, name: str | int, *arguments: Any) -> Any:
    """A callback by its name or its place in ``higher``; or "value", at a point of the solver's."""
    if name != "value":
        return (function.higher[name] if isinstance(name, int) else getattr(function, name))(*arguments)
    try:
        return frame.value(function.fun(frame.point(*arguments)))
    except EvaluationError:
        return nan
