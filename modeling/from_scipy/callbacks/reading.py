"""What a callback is taken for: its trace, or else the polynomials that probes find, or else a black box.

Where that reading is not enough, the real constraints are checked before each call of the objective.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from math import isfinite
from typing import Any

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, stack
from iarqp_con.errors import EvaluationError, ModelError
from iarqp_con.modeling.expressions.forms import Form, affine_map, flatten
from iarqp_con.modeling.expressions.graph import Node, operations, postorder
from iarqp_con.modeling.expressions.sides import Inequality
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback
from iarqp_con.modeling.from_scipy.callbacks.differences import measured_noise, shortfalls
from iarqp_con.modeling.from_scipy.callbacks.polynomial import Comparison, MisreadError, Probed
from iarqp_con.modeling.from_scipy.callbacks.probing import probe
from iarqp_con.modeling.from_scipy.tracing.arrays import Traced
from iarqp_con.modeling.from_scipy.tracing.terms import evaluate, outside_domain, slopes_of
from iarqp_con.modeling.from_scipy.tracing.trace import traces
from iarqp_con.objectives.assemble import with_callbacks
from iarqp_con.result import Result

TRACE_AGREEMENT = 1e4 * EPS
"""A trace does the callback's own operations in another order, so the two differ by rounding in the terms."""
POLES = ("log", "log10", "atanh", "quotient")
VECTOR_GAIN = 100
"""NumPy adds about this many numbers in the time that Python takes for one."""
COUNTED_IN = {"fun": "nfev", "residuals": "nfev", "jac": "njev", "hess": "nhev"}
"""The callbacks of an objective that may be the first to see a point, and what counts their calls."""


@dataclass(frozen=True)
class Reading:
    """Each row that has a limit is traced, probed or opaque."""

    callback: Callback
    traced: dict[int, tuple[Node, Form]] = field(default_factory=dict)
    probed: Probed | None = None
    opaque: Array = field(default_factory=partial(np.empty, 0, int))
    why: str = ""
    """Why it is not traced, or no longer probed."""
    is_extension: bool = False
    """Whether its trace was proved convex, and it only goes on beyond that. It may then be assumed."""
    affine: tuple[Matrix, Array] | None = None
    """The matrix and the constant terms, if all rows are traced, linear, and were multiplied out together."""

    @property
    def roots(self) -> dict[int, Node]:
        return {row: root for row, (root, _) in self.traced.items()}

    @property
    def has_poles(self) -> bool:
        """Whether its trace may have no value on the boundary of its set."""
        nodes = operations(*[root for root, _ in self.traced.values() if root.singular])
        exponents = [node.args[1] for node in nodes if node.op == "power"]
        return any(n.op in POLES for n in nodes) or any(e.op != "constant" or e.data < 0 for e in exponents)

    def linear(self) -> tuple[Array, Matrix, Array] | None:
        """The rows that are linear, their matrix, and their constant terms; None if there are none."""
        forms, n = {row: form for row, (_, form) in self.traced.items() if not form.terms}, self.callback.n
        if not (forms or self.probed):
            return None
        rows = np.array([*forms], int)
        matrix, offset = self.affine or affine_map([*forms.values()], range(n), n)
        if self.probed is None:
            return rows, matrix, offset
        found = self.probed.polynomials
        return np.append(rows, found.linear), stack([matrix, found.matrix]), np.append(offset, found.offset)

    def nonlinear(self) -> dict[int, tuple[Node, Form]]:
        found = {row: pair for row, pair in self.traced.items() if pair[1].terms}
        for row, quadratic in self.probed.polynomials.quadratics.items() if self.probed else ():
            found[row] = (body := quadratic.node()), flatten(body)
        return found

    def with_linear_rows_among(self, rows: Array) -> "Reading":
        """A traced row may be linear within the bounds, as a sum of |x| is where x ≥ 0."""
        if self.probed is not None or not len((probed := probe(self.callback, rows, True)).polynomials.rows):
            return self
        traced = {row: pair for row, pair in self.traced.items() if row not in probed.polynomials.linear}
        return replace(self, traced=traced, probed=probed)

    def holds_at(self, x: Array, real: Array) -> bool:
        """Whether the callback's real values bear out the reading at an answer, and probes around it too."""
        callback, roots = self.callback, self.roots
        if roots and not _agrees(roots, x[None], real[None], callback.rounding):
            return False
        if self.goes_on(partial(callback.region.beside, x)):
            return False
        if self.probed and not Comparison([self.probed]).agreement(callback.region.beside(x)).all():
            return False
        return not (len(self.opaque) and _has_wrong_jac(callback, self.opaque, x))

    def doubted(self, x: Array) -> "Reading":
        """The next best reading, after this one has failed at x."""
        callback, place = self.callback, np.array2string(x, threshold=8)
        if self.goes_on(partial(callback.region.beside, x)):
            return self.extended()
        if self.traced:
            return _probed(callback, f"its trace differs from it near {place}")
        if self.probed is not None:
            why = f"probes took it for a polynomial, which it is not near {place}"
            return Reading(callback, opaque=callback.limited, why=why, is_extension=self.is_extension)
        callback.drop_derivatives()
        return self

    def goes_on(self, points: Callable[[], Array]) -> bool:
        """Whether a row meets its limits at a point outside its trace's domain, which the set leaves out."""
        if not (roots := {row: root for row, (root, _) in self.traced.items() if root.singular}):
            return False
        callback, rows, tried = self.callback, [*roots], points()
        for x, is_outside in zip(tried, outside_domain([*roots.values()], tried), strict=True):
            if is_outside.any():
                real = callback.values(x)
                if ((callback.lower <= real) & (real <= callback.upper))[rows][is_outside].any():
                    return True
        return False

    def extended(self) -> "Reading":
        """For a function with values beyond its trace's domain, as one that catches ``ValueError`` has."""
        callback, region = self.callback, self.callback.region
        limits = callback.lower.tolist(), callback.upper.tolist()
        rows = [Inequality(None, *pair, limits[0][row], limits[1][row]) for row, pair in self.traced.items()]
        sides = (side for row in rows for side in row.sides(lambda k: (region.lower[k], region.upper[k])))
        is_proved = all(side.shape is not None for side in sides)
        return replace(_probed(callback, "it has values where its trace has none"), is_extension=is_proved)


def read(callback: Callback, variables: Traced) -> Reading:
    points, real, reasons = callback.region.few, callback.first_values, []
    variables.tape.deadline = callback.deadline
    for found in traces(callback.fun, callback.args, callback.shape, variables):
        callback.check_time()
        if isinstance(found, str):
            reasons.append(found)
            continue
        roots = (
            {row: found[row] for row in callback.limited.tolist()} if len(found) == callback.size else None
        )
        if roots is not None and _agrees(roots, points, real, callback.rounding, may_be_undefined=True):
            reading = _traced(callback, roots)
            return reading.extended() if reading.goes_on(lambda: callback.region.many) else reading
        reasons.append("its trace differs from real calls")
    return _probed(callback, reasons[1])


def _traced(callback: Callback, roots: dict[int, Node]) -> Reading:
    """Each row is multiplied out backward from its root; but forward, if linear rows share long sums."""
    if len(roots) > VECTOR_GAIN and _is_shared([*roots.values()], callback.n):
        matrix, offset = slopes_of([*roots.values()], callback.n, callback.check_time)
        if isfinite(matrix.sum() + offset.sum()):
            return Reading(
                callback, {row: (root, Form()) for row, root in roots.items()}, affine=(matrix, offset)
            )
    return Reading(callback, {row: (root, _form(callback, row, root)) for row, root in roots.items()})


def _is_shared(roots: list[Node], n: int) -> bool:
    """Whether the graph is linear, and one sweep with a vector of all variables costs less than one a row."""
    nodes, reach = operations(*roots), dict[Node, int]()
    edges = sum(len(node.args) for node in nodes)
    for node in nodes:
        if node.op != "sum":
            return False
        reach[node] = min(edges, sum([reach.get(arg, 0) for arg in node.args], len(node.args)))
    return sum(reach.get(root, 0) for root in roots) > edges * (2 + n / VECTOR_GAIN)


def _form(callback: Callback, row: int, root: Node) -> Form:
    callback.check_time()
    form = flatten(root)
    if not isfinite(sum(form.linear.values()) + sum(form.terms.values())) or form.constant != form.constant:
        raise ModelError(f"{callback.row_name(row)} has a coefficient that is not finite. Correct its data.")
    return form


def _probed(callback: Callback, why: str) -> Reading:
    probed = probe(callback, callback.limited)
    opaque = np.setdiff1d(callback.limited, probed.polynomials.rows)
    if len(opaque):
        callback.roughness = measured_noise(callback, opaque)
        if _has_wrong_jac(callback, opaque, callback.region.few[1]):
            callback.drop_derivatives()
    return Reading(callback, {}, probed if len(probed.polynomials.rows) else None, opaque, why)


def _has_wrong_jac(callback: Callback, rows: Array, x: Array) -> bool:
    """A wrong slope errs on both sides of the tangent, where a kink errs on one."""
    if callback.jac is None:
        return False
    below, above = shortfalls(callback, x)
    upper, lower = callback.upper < np.inf, callback.lower > -np.inf
    return bool(((below & upper) | (above & lower))[rows].any())


def _agrees(
    roots: dict[int, Node], points: Array, real: Array, rounding: float, may_be_undefined: bool = False
) -> bool:
    values, sizes = evaluate([*roots.values()], points)
    real = real[:, [*roots]]
    is_close = (real == values) | (np.abs(real - values) <= max(TRACE_AGREEMENT, 16 * rounding) * sizes)
    if is_close.all():
        return True
    for row in np.flatnonzero(np.isnan(values).all(axis=0) & np.isfinite(real).any(axis=0)).tolist():
        if _holds_nan([*roots.values()][row]):  # which the function leaves out, as pandas' sums do
            return False
    is_singular = ~np.isfinite(values).all(axis=1, keepdims=True)  # one row may make the function raise
    is_undefined = ~np.isfinite(values) | (~np.isfinite(real) & (may_be_undefined | is_singular))
    return bool((is_close | is_undefined).all())


def _holds_nan(root: Node) -> bool:
    nodes = postorder([root], lambda node: node.args)
    return any(np.isnan(node.data).any() for node in nodes if node.op in ("sum", "constant"))


class Monitor:
    """Probed rows must still be their polynomials, and a function with a pole must have a value."""

    def __init__(self, readings: dict[int, Reading]) -> None:
        probed = {k: reading.probed for k, reading in readings.items() if reading.probed is not None}
        self._positions, self._comparison = list(probed), Comparison([*probed.values()]) if probed else None
        self.singular = [reading.callback for reading in readings.values() if reading.has_poles]
        """The set is closed, so it holds the points where these come to log(0) or 0 / 0."""
        self._last = b""
        self._unmade: list[str] = []

    def over(self, objective: Any) -> Any:
        """One in JAX or PyTorch takes no plain arrays, and is left as it is."""

        def monitored(name: str, item: Any) -> Any:
            return _Monitored(item, self, COUNTED_IN[name]) if name in COUNTED_IN and callable(item) else item

        return with_callbacks(objective, monitored) if self._positions or self.singular else objective

    @np.errstate(all="ignore")
    def undefined(self, x: Array) -> str:
        """The name of a constraint that has no value at x, if any."""
        return next((one.name for one in self.singular if np.isnan(one.values(x)[one.limited]).any()), "")

    def check(self, point: Array, count: str) -> None:
        x = point.ravel()
        if (key := x.tobytes()) == self._last:
            return
        if name := self.undefined(x):
            self._unmade.append(count)
            raise EvaluationError(f"{name} is undefined here.")
        if self._comparison is not None:
            with np.errstate(all="ignore"):
                agreement = self._comparison.agreement(x[None])
            if not agreement.all():
                position = self._positions[self._comparison.owners[agreement.argmin()]]
                raise MisreadError(position, x.copy(), count)
        self._last = key

    def discount(self, result: Result) -> None:
        """Takes the calls that were held back out of the counts."""
        while self._unmade:
            result[self._unmade.pop()] -= 1


@dataclass(frozen=True)
class _Monitored:
    function: Callable[..., Any]
    monitor: Monitor
    count: str

    def __call__(self, x: Array, *others: Any) -> Any:
        self.monitor.check(x, self.count)
        return self.function(x, *others)
