"""The signed sum of the model's own objective and a Python one."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import isnan, nan
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, is_explicit
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.objectives.estimation.curvature import Tangent
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.objectives.oracle import Counts, Oracle
from iarqp_con.objectives.source import bundle, terms_of
from iarqp_con.operators import add
from iarqp_con.tensors import TensorSum, ZeroTensor


class Zero(Oracle):
    """The objective of a model that has none."""

    order = sys.maxsize

    def __init__(self, n: int) -> None:
        self.counts, self._n = Counts(), n

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        return 0.0

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives:
        tensors = [ZeroTensor(order) for order in range(3, degree + 1)]
        return bundle([np.zeros(self._n), sp.csr_array((self._n, self._n)), *tensors][:degree])


class Combined(Oracle):
    """``sign * (main + exact)``. Counts and state are those of ``main``; ``exact`` has every order."""

    def __init__(self, main: Oracle, exact: Oracle | None, sign: float) -> None:
        self._main, self._exact, self._sign = main, exact, sign
        self.counts, self.order = main.counts, main.order
        self.quasi_newton = main.quasi_newton
        self.schedule, self.probability, self.sample = main.schedule, main.probability, main.sample
        self.is_sum_of_squares, self.is_random = main.is_sum_of_squares, main.is_random
        self._latest: tuple[Derivatives | None, Derivatives | None] = (None, None)
        """The last result of Step 1, and the part of it that came from ``main``."""
        self._exact_hessian: Matrix = None

    @property
    def noise(self) -> float:  # type: ignore[override]
        return self._main.noise

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        offset = self._offset(z)
        return nan if isnan(offset) else self._sign * (self._main.value(z, accuracy) + offset)

    def values(self, points: Array, accuracy: float) -> list[float]:
        offsets = np.array([*map(self._offset, points)])
        is_defined = ~np.isnan(offsets)
        offsets[is_defined] += self._main.values(points[is_defined], accuracy)
        return (self._sign * offsets).tolist()

    def compare(self, z: Array, trial: Array, known: float | None, accuracy: float) -> tuple[float, float]:
        if not self.is_random and self.sample is None:
            return super().compare(z, trial, known, accuracy)
        here, there = self._offset(z), self._offset(trial)
        values = self._main.compare(z, trial, None if known is None else self._sign * known - here, accuracy)
        return self._sign * (values[0] + here), self._sign * (values[1] + there)

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        part = self._main.derivatives(z, degree, accuracy)
        total = self._total(z, part)
        if total is not None:
            self._latest = total, part
        return total

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        if not self.is_random and working.degree >= order and not any(working.errors[:order]):
            return working
        total, part = self._latest
        if total is None or total.gradient is not working.gradient:
            part = self._main.derivatives(z, working.degree, accuracy)
        if part is None:
            return None
        better = self._main.conclusive(z, part, order, accuracy)
        total = working if better is part and self._latest[1] is part else self._total(z, better)
        if total is not None and not self.is_random:
            self._latest = total, better
        return total

    def diagonal(self, working: Derivatives) -> Array | None:
        part = self._latest[1]
        if part is None or working.kind in (Curvature.NONE, Curvature.SUPPLIED):
            return super().diagonal(working)
        main = self._main.diagonal(part)
        if main is None or not is_explicit(self._exact_hessian):
            return main
        return np.abs(main) + np.abs(self._exact_hessian.diagonal())

    def use_lengths(self, scale: Scale, working: Derivatives) -> Derivatives:
        return self._with_hessian(working, lambda part: self._main.use_lengths(scale, part))

    def curvature(self, z: Array, working: Derivatives, tangent: Tangent) -> Derivatives:
        return self._with_hessian(working, lambda part: self._main.curvature(z, part, tangent))

    def revised(self, z: Array, working: Derivatives) -> Derivatives:
        part = self._latest[1]
        if part is None or (better := self._main.revised(z, part)) is part:
            return working
        self._latest = self._total(z, better), better
        return self._latest[0] or working

    def defect(self, z: Array, planned: Array, reached: Array) -> Array | None:
        found = self._main.defect(z, planned, reached)
        return None if found is None else self._sign * found

    def shortcut(self, z: Array) -> tuple[Array, float] | None:
        found = self._main.shortcut(z)
        return found and (found[0], self._sign * (found[1] + self._offset(found[0])))

    def gram(self) -> Matrix | None:
        return self._main.gram()

    def fit(self, z: Array) -> Any:
        return self._main.fit(z)

    def _with_hessian(
        self, working: Derivatives, revise: Callable[[Derivatives], Derivatives]
    ) -> Derivatives:
        """With a better Hessian of ``main`` at the latest point."""
        part = self._latest[1]
        if part is None or (better := revise(part)) is part or self._latest[0] is None:
            return working
        terms = (better.hessian,) if self._exact_hessian is None else (better.hessian, self._exact_hessian)
        hessian = self._signed_sum(terms, 2)
        self._latest = replace(self._latest[0], hessian=hessian, kind=better.kind), better
        return replace(working, hessian=hessian, downhill=better.downhill, kind=better.kind)

    def caveat(self) -> str:
        return self._main.caveat()

    def snapshot(self) -> dict[str, Array]:
        return self._main.snapshot()

    def restore(self, snapshot: dict[str, Array]) -> None:
        self._main.restore(snapshot)

    def recognises(self, z: Array, value: float, accuracy: float, allowance: float) -> bool:
        allowance += 4 * EPS * abs(value)
        return self._main.recognises(z, self._sign * value - self._offset(z), accuracy, allowance)

    def recall(self, z: Array, degree: int) -> Derivatives | None:
        part = self._main.recall(z, degree)
        self._latest = self._total(z, part), part
        return self._latest[0]

    def _offset(self, z: Array) -> float:
        return 0.0 if self._exact is None else self._exact.value(z)

    def _total(self, z: Array, part: Derivatives | None) -> Derivatives | None:
        if part is None:
            return None
        parts = [part]
        if self._exact is not None:
            exact = self._exact.derivatives(z, part.degree)
            if exact is None:
                return None
            parts, self._exact_hessian = [part, exact], exact.hessian
        by_order = zip(*map(terms_of, parts), strict=True)
        sums = [self._signed_sum(terms, order) for order, terms in enumerate(by_order, 1)]
        return replace(bundle(sums, part.errors), spread=part.spread, kind=part.kind, flat=part.flat)

    def _signed_sum(self, terms: tuple[Any, ...], order: int) -> Any:
        if order > 2:
            return TensorSum(terms, self._sign)
        total = add(*terms) if len(terms) == 2 else terms[0]
        return total if self._sign > 0 else -total
