"""A call with named parameters, as the same call on one vector."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from iarqp_con.arrays import Array
from iarqp_con.layout import Layout, is_tensor, is_tree, numbers_of
from iarqp_con.modeling.from_scipy.inputs import read_constraints, read_start
from iarqp_con.objectives.assemble import with_callbacks
from iarqp_con.objectives.automatic.function import Automatic
from iarqp_con.objectives.finite_sum import FiniteSum
from iarqp_con.objectives.least_squares.residuals import LeastSquares
from iarqp_con.options import wants_result
from iarqp_con.result import Result


@dataclass(frozen=True)
class Names:
    """Turns each argument into that of the flat call, and the result back. With no names, it does nothing."""

    layout: Layout | None = None

    @classmethod
    def of(cls, x0: Any, objective: Any = None, constraints: Any = None) -> "Names":
        """An objective that is differentiated automatically takes any pytree, and the others a dict.

        A lone matrix is such a tree, unless ``constraints`` may hold a cvxpy variable of its shape.
        """
        parts = vars(objective).values() if isinstance(objective, LeastSquares | FiniteSum) else [objective]
        is_pytree = any(isinstance(part, Automatic) for part in parts)
        is_matrix = is_pytree and sum(length > 1 for length in getattr(x0, "shape", ())) > 1
        if not (is_tree(x0, is_pytree) or (is_matrix and not _may_be_conic(constraints))):
            return cls()
        if not (layout := Layout.of(x0, is_pytree)).size:
            raise ValueError("x0 is empty: give a starting value for each name.")
        return cls(layout)

    def start(self, x0: Any) -> Any:
        if self.layout is None or x0 is None:
            return numbers_of(x0, "x0") if is_tensor(x0) else x0
        with self.in_errors():
            return read_start(x0 if isinstance(x0, np.ndarray) and x0.ndim == 1 else self.layout.flat(x0))

    def objective(self, objective: Any) -> Any:
        """Of any kind that ``minimize`` takes, or a plain function of the parameters."""
        if (layout := self.layout) is None:
            return objective
        roles = ROLES | {"jac": _jacobian} if isinstance(objective, LeastSquares) else ROLES
        if getattr(objective, "jac", None) is True:
            roles = roles | {"fun": _value_and_gradient}
        return with_callbacks(
            objective, lambda name, f: _flat(layout, f, roles[name]) if name in roles else f
        )

    def bounds(self, bounds: Any) -> Any:
        """By name, a pair (lower, upper) for any part. Bounds on the flat vector stay as they are."""
        layout = self.layout
        if layout is None or bounds is None or isinstance(bounds, Bounds):
            return bounds
        bounds = list(bounds) if hasattr(bounds, "__next__") else bounds
        if not isinstance(bounds, Iterable):
            raise ValueError(f"bounds is {bounds!r}. Give a dict with a pair (lower, upper) for some names.")
        if layout.is_dict and not (
            isinstance(bounds, Mapping) or any(isinstance(b, Mapping) for b in bounds)
        ):
            return bounds
        lower, upper = _limits(layout, bounds)
        for k in np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))):
            raise ValueError(
                f"The bounds of {layout.labels[k]} are ({lower[k]:g}, {upper[k]:g}), and no number lies "
                "between them. Put the lower one first, and write None for a side that has no limit."
            )
        return Bounds(lower, upper)

    def constraints(self, constraints: Any) -> Any:
        """Functions get the names, cvxpy's variables have them, and a matrix acts on the flat vector."""
        if (layout := self.layout) is None:
            return constraints
        flat = [_constraint(layout, one) for one in read_constraints(constraints)]
        if _may_be_conic(flat):
            from iarqp_con.modeling.from_cvxpy.by_name import on_one_variable

            return on_one_variable(flat, layout)
        return flat

    def options(self, options: dict[str, Any]) -> dict[str, Any]:
        """Before they are read: ``x_scale`` may be by name, and ``callback`` gets the names."""
        if (layout := self.layout) is None:
            return options
        if isinstance(options.get("x_scale"), Mapping):
            options = options | {"x_scale": layout.spread(options["x_scale"], 1.0, "x_scale")}
        if not callable(callback := options.get("callback")):
            return options
        is_newer = wants_result(callback)

        def report(intermediate_result: Any) -> None:
            x = intermediate_result.x = layout.answer(intermediate_result.x)
            callback(intermediate_result=intermediate_result) if is_newer else callback(x)

        return options | {"callback": report}

    def result(self, result: Result) -> Result:
        """In place. Matrices, the history and the certificate stay in the order of the flat vector."""
        if (layout := self.layout) is None or result.get("layout") is not None:
            return result
        result.layout, result.message = layout, layout.renamed(result.message)
        for name in ("x", "jac", "grad", "active_mask"):
            if getattr(result.get(name), "shape", None) == (layout.size,):
                result[name] = layout.answer(result[name])
        if np.shape(getattr(result.multipliers, "bounds", ())) == (layout.size,):
            result.multipliers.bounds = layout.answer(result.multipliers.bounds)
        if result.fit is not None:
            result.fit.names = layout.labels
        for other in result.minimisers:
            self.result(other)
        return result

    def error(self, error: BaseException) -> None:
        """Names the partial result that it carries, and the entries in a message of the solver's."""
        if self.layout is not None:
            if isinstance(partial_result := getattr(error, "partial_result", None), Result):
                self.result(partial_result)
            if _is_ours(error) and len(error.args) == 1 and isinstance(error.args[0], str):
                error.args = (self.layout.renamed(error.args[0]),)

    def in_errors(self) -> "Names":
        """A context for ``error``. One made by ``contextmanager`` would write to a frozen exception."""
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if error is not None:
            self.error(error)


def _may_be_conic(constraints: Any) -> bool:
    return any(type(one).__module__.startswith("cvxpy.") for one in read_constraints(constraints))


def _is_ours(error: BaseException) -> bool:
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return trace is not None and trace.tb_frame.f_globals.get("__name__", "").startswith("iarqp_con.")


def _limits(layout: Layout, given: Any) -> Array:
    """The two sides. A list of tuples has a pair for each item, and any other pair is (lower, upper)."""
    if given is None or isinstance(given, Bounds):
        given = (None, None) if given is None else (given.lb, given.ub)
    is_sequence = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    is_pair = is_sequence and len(given) == 2
    if layout.container is None:
        if is_pair and layout.size == 2 and all(type(one) is type(given) and len(one) == 2 for one in given):
            raise ValueError(
                f"The bounds {given!r} of {layout.name} can be read in two ways. Write "
                "([low, low], [high, high]), or [(low, high), (low, high)] with a pair for each entry."
            )
        is_by_entry = is_sequence and (not is_pair or (type(given) is list and type(given[0]) is tuple))
        if is_by_entry and len(given) in (1, layout.size) and all(np.shape(p) == (2,) for p in given):
            layout, given, is_pair = replace(layout, shape=(layout.size,)), [*zip(*given, strict=True)], True
        elif is_by_entry or not is_pair:
            raise ValueError(f"bounds has {given!r:.60} for {layout.name}. Give a pair (lower, upper).")
    elif not is_pair or not (layout.is_dict or _are_sides(layout, given)):
        children = zip(layout.parts, layout.children(given, "bounds", is_complete=False), strict=True)
        return np.hstack([np.empty((2, 0)), *(_limits(part, child) for part, child in children)])
    return np.array([layout.spread(given[0], -np.inf, "bounds"), layout.spread(given[1], np.inf, "bounds")])


def _are_sides(layout: Layout, pair: Any) -> bool:
    """For a container of two items, a pair of pairs is one for each."""
    return len(layout.parts) != 2 or not all(
        p is None or type(p) in (list, tuple, dict, Bounds) for p in pair
    )


def _call(layout: Layout, function: Callable[..., Any], x: Any, *rest: Any) -> Any:
    """Where ``x0`` has tensors, a function that refuses NumPy's arrays is given tensors."""
    try:
        return function(layout.named(x), *rest)
    except (TypeError, AttributeError):
        if not (isinstance(x, np.ndarray) and any(leaf.is_tensor for leaf in layout.leaves())):
            raise
    return function(layout.answer(x), *rest)


def _flat(layout: Layout, function: Any, role: Callable[..., Any] = _call) -> Any:
    """A ``partial``, which workers can be sent, and within which tracing reaches the user's function."""
    if isinstance(function, Automatic):
        return replace(function, layout=layout)
    return partial(role, layout, function) if callable(function) else function


def _constraint(layout: Layout, given: Any) -> Any:
    if isinstance(given, Mapping):
        roles = {"fun": _call, "jac": _jacobian}
        return {key: _flat(layout, item, roles[key]) if key in roles else item for key, item in given.items()}
    if isinstance(given, NonlinearConstraint):
        given = copy(given)
        given.fun, given.jac = _flat(layout, given.fun), _flat(layout, given.jac, _jacobian)
        given.hess = _flat(layout, given.hess, _hessian)
    return given


def _vector(layout: Layout, output: Any, subject: str) -> Any:
    return layout.flat(output, subject) if is_tree(output, not layout.is_dict) else output


def _gradient(layout: Layout, *call: Any) -> Any:
    return _vector(layout, _call(layout, *call), "The gradient")


def _value_and_gradient(layout: Layout, *call: Any) -> Any:
    output = _call(layout, *call)
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    return (output[0], _vector(layout, output[1], "The gradient")) if is_pair else output


def _jacobian(layout: Layout, *call: Any) -> Any:
    output = _call(layout, *call)
    return layout.flat(output, "The Jacobian", has_rows=True) if isinstance(output, Mapping) else output


def _hessian(layout: Layout, *call: Any) -> Any:
    """A matrix on the flat vector, or a dict of dicts of blocks."""
    output, subject = _call(layout, *call), "The Hessian"
    if not isinstance(output, Mapping):
        return output
    return np.vstack([layout.flat(row, subject, has_rows=True) for _, row in layout.paired(output, subject)])


def _product(layout: Layout, function: Callable[..., Any], x: Array, v: Array, *rest: Any) -> Any:
    return _vector(layout, _call(layout, function, x, layout.named(v), *rest), "The Hessian's product")


ROLES: dict[str, Callable[..., Any]] = {
    "fun": _call,
    "residuals": _call,
    "higher": _call,
    "jac": _gradient,
    "hess": _hessian,
    "hessp": _product,
}
