"""The user's residuals and their Jacobian: the calls, and the checks on what comes back."""

from collections import deque
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from math import inf, isnan, nan
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, dense
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.automatic.function import Automatic
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.function import require_callbacks
from iarqp_con.objectives.least_squares.losses import Loss
from iarqp_con.objectives.least_squares.matrices import Products
from iarqp_con.objectives.oracle import Counts
from iarqp_con.objectives.outputs import all_finite, numbers, precision
from iarqp_con.objectives.parallel.workers import Route, Workers
from iarqp_con.objectives.source import Source

DIFFERENCES = ("2-point", "3-point", "cs")
FEW_COLUMNS = 100  # an operator with no more is made a matrix, which costs fewer products than a step would


@dataclass(frozen=True)
class LeastSquares:
    """The objective ½ Σ ρ(r²), for `solve`, `certify` and `minimize`. Their results then have error bars.

    Parameters
    ----------
    residuals : callable
        It returns the vector r, whose masked entries are left out. One from `from_jax` or `from_torch` brings
        its own Jacobian.
    jac : callable, optional
        It returns a row for each residual and a column for each entry of x, in C order: a dense or sparse
        matrix, or a ``LinearOperator``. By default it is estimated from inside the set.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable
        ρ, as in SciPy.
    f_scale : float
        The size of a residual at which outliers begin.
    jac_sparsity : array_like or sparse matrix, optional
        Marks the Jacobian's entries that may be nonzero, so that finite differences share calls.
    diff_step : float or array_like, optional
        The relative step of those differences, until the residuals' noise has been measured.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> result = iq.minimize(iq.LeastSquares(lambda x: x[0] - [1, 2, 3]), [0])
    >>> result.x.round(3), result.stderr.round(3)
    (array([2.]), array([0.577]))
    """

    residuals: Any
    jac: Any = None
    loss: Any = "linear"
    f_scale: float = 1.0
    _: KW_ONLY
    jac_sparsity: Any = None
    diff_step: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.jac, str):
            if self.jac not in DIFFERENCES:
                raise ValueError(
                    f"jac={self.jac!r} is unknown. Give a function, or None to have it estimated."
                )
            object.__setattr__(self, "jac", None)
        if not isinstance(self.residuals, Automatic):
            require_callbacks({"residuals": self.residuals})
        require_callbacks({"jac": self.jac}, optional=True)
        Loss(self.loss, self.f_scale)
        if self.diff_step is not None and not np.isfinite(np.asarray(self.diff_step, float)).all():
            raise ValueError(f"diff_step is {self.diff_step!r}. Give a small number, or leave it out.")


class Residuals(Source):
    """Calls a ``LeastSquares``. As a ``Source`` it is the cost, with its gradient if ``jac`` is given."""

    def __init__(self, problem: LeastSquares, frame: Frame, executor: Any = None) -> None:
        self.frame, self.n, self.counts = frame, frame.n, Counts()
        self.loss, self.order = Loss(problem.loss, problem.f_scale), int(problem.jac is not None)
        self.size: int | None = None
        """How many residuals there are, once that is known."""
        self._is_hidden: Array | None = None
        """The mask of the first residuals, if it hid any. Those are no observations, and count nowhere."""
        self.precision, self.jacobian_precision = EPS, 0.0
        """Of a residual, relative to its terms; and of a given Jacobian, if it is coarser than doubles."""
        self.feared_precision = 0.0 if problem.diff_step is None else np.max(np.square(problem.diff_step))
        self.pattern = None if self.order else self._read_pattern(problem.jac_sparsity)
        self._problem, self._best = problem, (inf, b"", np.empty(0))
        self._latest: deque[tuple[bytes, Array]] = deque(maxlen=2)
        self._workers = None if executor is None else Workers(executor, partial(_call, problem))
        self._is_remote = self._workers is not None and (
            self._workers.is_prepared or (not self.order and self._workers.route is Route.NAMED)
        )
        """Whether the workers' functions may differ from these, so that they must answer every call."""

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        self.counts.spend(1)
        residuals = self._read(self._one("residuals", z))
        cost = nan if residuals is None else self.loss.cost(residuals)
        if residuals is not None and cost == cost:
            self._latest.appendleft((z.tobytes(), residuals))
            if cost < self._best[0]:
                self._best = cost, *self._latest[0]
        return cost

    def values(self, points: Array, accuracy: float) -> list[float]:
        if self.size is None:
            return super().values(points, accuracy)
        return [nan if isnan(row[0]) else self.loss.cost(row) for row in self.rows(points)]

    def derivative(self, z: Array, order: int, accuracy: float = 0.0) -> Array:
        residuals = self.at(z)
        return self.jacobian(z).T @ self.loss.weights(residuals).pulls

    def known(self, z: Array) -> Array | None:
        """The residuals, if z is one of the last two points whose value was asked, or the best."""
        key = z.tobytes()
        for at, residuals in (*self._latest, self._best[1:]):
            if at == key:
                return residuals
        return None

    def at(self, z: Array) -> Array:
        """The residuals, by a call if they are not known. A failure raises ``EvaluationError``."""
        if (residuals := self.known(z)) is None:
            self.value(z)
            residuals = self.known(z)
        if residuals is None:
            raise EvaluationError("The residuals are not finite.")
        return residuals

    def rows(self, points: Array) -> Array:
        """The residuals at each point, which are NaN where they fail."""
        rows, outputs = np.empty((len(points), self.size or 0)), None
        if self._workers is not None:
            outputs = self.on_workers(self._workers, [("residuals", self.frame.point(z)) for z in points])
        for i, z in enumerate(points):
            if outputs is None:
                self.counts.check_time()
                self.counts.spend(1)
            found = self._read(self._one("residuals", z) if outputs is None else outputs[i])
            rows[i] = nan if found is None else found
        return rows

    def jacobian(self, z: Array) -> Matrix:
        """With respect to the solver's variables. A failure raises ``EvaluationError``."""
        self.counts.njev += 1
        output = self._one("jac", z)
        if isinstance(output, EvaluationError):
            raise output
        if hasattr(output, "matvec"):
            return self._operator(output)
        if sp.issparse(output):
            matrix = sp.csr_array(output.reshape(1, -1) if output.ndim == 1 else output, copy=True)
            matrix = self._observed(matrix)
            matrix.data = entries = numbers(matrix.data, "jac")
            matrix.sum_duplicates()
        else:
            matrix = entries = self._as_matrix(self._observed(numbers(output, "jac")))
        self._require_shape(matrix.shape, "jac returned")
        if not all_finite(entries):
            listed = sp.coo_array(matrix)
            row, column, entry = (
                part[~np.isfinite(listed.data)][0] for part in (*listed.coords, listed.data)
            )
            self.counts.note_fault(f"Entry [{row}, {column}] of the Jacobian is {entry}.")
            raise EvaluationError("jac is not finite.")
        self.jacobian_precision = precision(output.data if sp.issparse(output) else output)
        return matrix if self.frame.embedding is None else matrix @ self.frame.embedding

    def _one(self, name: str, z: Array) -> Any:
        if self._workers is not None and self._is_remote:
            return self._workers.map([(name, self.frame.point(z))])[0]
        return _call(self._problem, name, self.frame.point(z))

    def _read(self, output: Any) -> Array | None:
        if type(output) is np.ndarray and output.shape == (self.size,) and output.dtype.char == "d":
            if output @ output < inf:
                return output.copy()
        elif isinstance(output, EvaluationError):
            return None
        residuals = np.atleast_1d(numbers(output, "The residual function"))
        if residuals.ndim > 1 or not residuals.size:
            raise ValueError(
                f"The residual function returned shape {residuals.shape}. Return a vector with an entry for "
                "each observation; .ravel() makes one."
            )
        is_hidden = self._hidden(output, len(residuals))
        if is_hidden is not None:  # what only this point masks, as np.ma.log does, has failed
            residuals = np.where(is_hidden, 0.0, np.where(np.ma.getmask(output), nan, residuals))
        elif np.ma.is_masked(output):
            residuals[output.mask] = nan
        if not all_finite(residuals):
            first, *others = np.flatnonzero(~np.isfinite(residuals))
            more = f", and {len(others)} more are as bad" if others else ""
            self.counts.note_fault(
                f"Residual {first} is {residuals[first]}{more}: look for an overflow, and check the data."
            )
            return None
        self._is_hidden = is_hidden
        residuals = self._observed(residuals)
        if self.size is None:
            self.size = len(residuals)
            if self.pattern is not None:
                self.pattern = self._observed(self.pattern)
                self._require_shape((self.pattern.shape[0], self.frame.real_size), "jac_sparsity has")
        if len(residuals) != self.size:
            raise ValueError(
                f"The residual function returned {len(residuals)} entries, but it returned {self.size} at "
                "the start. Return the same observations at every point, with zero for one that is left out."
            )
        self.precision = max(self.precision, precision(output))
        return residuals

    def _hidden(self, output: Any, length: int) -> Array | None:
        """The entries that are left out: those that were masked at the start."""
        if self.size is None and np.ma.is_masked(output):
            return None if output.mask.all() else output.mask.copy()
        first = self._is_hidden
        if first is not None and (length != len(first) or (first & ~np.ma.getmask(output)).any()):
            raise ValueError(
                "The residual function no longer masks an entry that it masked at the start. Mask the same "
                "observations at every point, and start where the model is defined for all the others."
            )
        return first

    def _observed(self, values: Matrix) -> Matrix:
        """Without the rows that are masked, if it has them."""
        hidden = self._is_hidden
        return (
            values if hidden is None or values.shape[:1] != hidden.shape else values[np.flatnonzero(~hidden)]
        )

    def _as_matrix(self, array: Array) -> Array:
        """A lone row or column may come as a vector, and each row in the shape of x."""
        shape = self.size or 0, self.frame.real_size
        is_lone = array.ndim < 2 and 1 in shape and array.size == max(shape)
        return array.reshape(shape) if is_lone or array.shape == (self.size, *self.frame.shape) else array

    def _require_shape(self, shape: tuple[int, ...], subject: str) -> None:
        if tuple(shape) != (self.size, self.frame.real_size):
            parts = ", real parts and then imaginary parts" if self.frame.is_complex else ""
            raise ValueError(
                f"{subject} shape {tuple(shape)}, but the Jacobian has shape "
                f"{(self.size, self.frame.real_size)}. Give a row for each residual, and a column for each "
                f"variable{parts}."
            )

    def _operator(self, operator: Any) -> Matrix:
        rows = self._observed(np.arange(operator.shape[0]))
        self._require_shape((len(rows), *operator.shape[1:]), "jac returned")

        def pulled(pulls: Array) -> Any:
            return operator.rmatvec(np.bincount(rows, pulls, operator.shape[0]))

        def product(function: Callable[[Array], Any], vector: Array) -> Array:
            self.counts.check_time()
            found = numbers(function(vector), "A product with jac").ravel()
            if not all_finite(found):
                raise EvaluationError("A product with jac is not finite.")
            return found

        products = Products(
            (len(rows), self.n),
            lambda s: product(operator.matvec, self.frame.flat(s))[rows],
            lambda pulls: self.frame.pull_vector(product(pulled, pulls)),
        )
        return dense(products) if self.n <= FEW_COLUMNS else products

    def _read_pattern(self, given: Any) -> Matrix | None:
        if given is None:
            return None
        marks = given if sp.issparse(given) else np.atleast_2d(given)
        if marks.ndim != 2 or marks.shape[1] != self.frame.real_size:
            raise ValueError(
                f"jac_sparsity has shape {marks.shape}. Give a row for each residual, and a column for each "
                f"of the {self.frame.real_size} variables."
            )
        pattern = sp.csr_array(marks != 0, dtype=float)
        if self.frame.embedding is not None:
            pattern = sp.csr_array(pattern @ abs(self.frame.embedding) != 0, dtype=float)
        return pattern


def _call(problem: LeastSquares, name: str, x: Array) -> Any:
    try:
        return getattr(problem, name)(x)
    except EvaluationError as failure:
        return failure
