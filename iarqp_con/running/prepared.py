"""A problem as its user holds it: read once, and solved as often as its data change."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from iarqp_con.algorithm.start import is_same_point
from iarqp_con.arrays import Array
from iarqp_con.errors import ModelError, with_users_errors
from iarqp_con.modeling.from_scipy.conventions import own_options
from iarqp_con.modeling.from_scipy.inputs import as_arguments, read_bounds, read_start, with_arguments
from iarqp_con.modeling.from_scipy.named import Names
from iarqp_con.modeling.from_scipy.problem import Call, solve_problem
from iarqp_con.modeling.parameters import Parameter, read_parameter, real_array
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.options import Options, read_options
from iarqp_con.result import Result, Status
from iarqp_con.running.linearised import Linearisation, linearise
from iarqp_con.running.multistart import solve_from_many
from iarqp_con.running.problem import Memory, Problem
from iarqp_con.running.sensitivity import Sensitivity, differentiate, quiet
from iarqp_con.running.solver import despite_interrupts, solve_with


def translate(model: Any, objective: Any, variables: Any, assume_convex: bool) -> Translation:
    """Each language is imported at its first use."""
    if {"BlockData", "IBlock"} & {kind.__name__ for kind in type(model).__mro__}:
        from iarqp_con.modeling.from_pyomo.model import translate_pyomo

        return translate_pyomo(model, objective, variables, assume_convex)
    from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy

    return translate_cvxpy(model, objective, variables, assume_convex)


STRUCTURE = ("fun", "jac", "hess", "hessp", "higher", "constraints", "model", "objective", "variables")


class Prepared(ABC):
    """What `prepare` returns: a problem that can be solved again. One thread at a time may use it.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> problem = iq.prepare(lambda x: x @ x, [5])
    >>> [problem.solve(bounds=[(low, 9)]).fun for low in (1, 2)]
    [1.0, 4.0]
    """

    def __init__(self, objective: Any, args: Any, options: dict[str, Any]) -> None:
        self._objective, self._args, self._options = objective, as_arguments(args), options
        self._memory = Memory()
        self._problem: Problem | None = None
        self._solution: Solution | None = None
        self._settings: Options | None = None
        self._linearised: Linearisation | None = None
        """These four are the last solve's."""
        self._watch: Any = None
        """What `fit` has its runs show each accepted step to."""

    def solve(
        self, x0: Any = None, *, args: Any = None, bounds: Any = None, warm: Any = True, **options: Any
    ) -> Result:
        """Solves for the present values of the model's parameters, and writes the answer into a model.

        Parameters
        ----------
        x0 : array_like or dict, optional
            The start. By default it is the last answer, or the values that a model's variables were given.
        args, bounds : optional
            They replace those last given, for later solves too. ``args`` reach no constraint.
        warm : bool or ndarray
            If false, the solve goes as a first one would, from the first start unless ``x0`` is given. A
            matrix is an estimate of the Hessian, from which a quasi-Newton matrix begins.
        **options
            For this solve alone, beside those given to ``prepare``.

        Returns
        -------
        Result
        """
        for name in options.keys() & STRUCTURE:
            raise TypeError(
                f"{name} cannot change between solves. Put the data that change in args, bounds or a cvxpy "
                "or Pyomo parameter, or call prepare again."
            )
        before, self._solution, self._linearised = dict(vars(self)), None, None
        self._args = self._args if args is None else as_arguments(args)
        try:
            run = self._read(x0, bounds, bool(np.ndim(warm) or warm), options)
        except BaseException:  # bad input loses nothing
            vars(self).update(before)
            raise
        self._memory.set_warmth(warm)
        return run()

    def sensitivity(self, wrt: Any, direction: Any = None) -> Sensitivity:
        """Differentiates the last answer with respect to a parameter, and leaves the model as it was.

        Parameters
        ----------
        wrt : cvxpy.Parameter, pyomo.environ.Param or int
            The parameter, or its position in ``args``.
        direction : array_like, optional
            A change of the parameter, along which the derivatives are one-sided.

        Returns
        -------
        Sensitivity
            With ``x``, ``fun``, ``differentiable`` and ``message``.

        Examples
        --------
        >>> import iarqp_con as iq
        >>> problem = iq.prepare(lambda x, a: (x[0] - a**2) ** 2, [0.0], args=(3.0,))
        >>> problem.solve().success
        True
        >>> problem.sensitivity(0).x.round(3)
        array([6.])
        """
        args, base = list(self._args), self.linearised()
        parameter = _argument(args, wrt) if isinstance(wrt, Integral) else read_parameter(wrt)

        def translate_at(value: Array | None) -> Translation:
            parameter.assign(None if value is None else np.asarray(value))
            return self._translation(tuple(args))

        assert self._solution is not None and self._settings is not None
        try:
            found = differentiate(base, self._shape, translate_at, parameter, direction, self._settings)
        finally:
            despite_interrupts(partial(parameter.assign, None))
            with suppress(ModelError):  # for data that have been spoilt since the solve
                translate_at(None)
        return self._named(found)

    def linearised(self) -> Linearisation:
        """The optimality conditions at the last answer, from which a layer gets its gradients."""
        if self._solution is None or self._settings is None:
            raise ValueError("There is no answer to differentiate. Call solve() first.")
        if self._linearised is None:
            result, problem = self._solution.result, self._problem
            if problem is None or not (result.success or result.status is Status.NOISE_LIMIT):
                return Linearisation(None, {}, f"The last solve found no minimiser. {result.message}")
            if self._settings.starts != 1:  # the latest of its runs need not be the best
                solve_with(problem, quiet(self._settings), self._solution.x)
            self._linearised = linearise(problem)
        return self._linearised

    def translation(self) -> Translation:
        """The problem as the solver takes it, for the present values of the parameters."""
        return self._translation(self._args)

    def _named(self, slope: Sensitivity) -> Sensitivity:
        return slope

    @abstractmethod
    def _read(self, x0: Any, bounds: Any, is_warm: bool, options: dict[str, Any]) -> "partial[Result]":
        """Checks the input, and gives the solve."""

    @abstractmethod
    def _translation(self, args: tuple[Any, ...]) -> Translation:
        """For the present values of the parameters."""

    def _solve(self, translation: Translation, options: Options) -> Solution:
        self._problem, self._settings = Problem(translation, options, self._memory), options
        self._shape, self._problem.watch = translation.shape, self._watch
        return _solved(self._problem, options)


class PreparedCall(Prepared):
    """From the arguments of ``minimize``."""

    def __init__(
        self, objective: Any, x0: Any, args: Any, bounds: Any, constraints: Any, options: dict[str, Any]
    ) -> None:
        super().__init__(objective, args, options)
        constraints = list(constraints) if hasattr(constraints, "__next__") else constraints
        self._names = names = Names.of(x0, objective, constraints)
        self._first = self._start = read_start(names.start(x0))
        self._bounds, self._constraints = names.bounds(bounds), constraints
        self._call: Call | None = None

    def check(self) -> None:
        settings = read_options(self._names.options(self._options))
        with self._names.in_errors():
            self._read_call(self._first, settings.assume_convex)

    def _read(self, x0: Any, bounds: Any, is_warm: bool, options: dict[str, Any]) -> "partial[Result]":
        names, start = self._names, self._start if is_warm else self._first
        settings = read_options(names.options(self._options | (options and own_options(None, None, options))))
        if x0 is not None and (start := read_start(names.start(x0))).shape != self._first.shape:
            raise ValueError(
                f"x0 has shape {start.shape}, but the problem was prepared for {self._first.shape}. "
                "Prepare another problem for another number of variables."
            )
        if bounds is not None:
            self._bounds = names.bounds(bounds)
            read_bounds(self._bounds, start.size)
        return partial(self._run, start, settings)

    def _run(self, start: Array, settings: Options) -> Result:
        names = self._names
        objective = names.objective(with_arguments(self._objective, self._args))
        read = partial(self._read_call, start, settings.assume_convex, settings.deadline)
        with names.in_errors():
            self._solution = solution = solve_problem(objective, start, read, settings, self._solve)
        if solution.x is not None and solution.result.status is not Status.UNBOUNDED:
            self._start = solution.result.x.copy()
        return names.result(solution.result)

    def _named(self, slope: Sensitivity) -> Sensitivity:
        if (layout := self._names.layout) is None:
            return slope
        x = layout.built(lambda at: slope.x[at.span].reshape(at.shape + slope.x.shape[1:])[()])
        return replace(slope, x=x, message=layout.renamed(slope.message))

    @with_users_errors
    def _read_call(self, start: Array, assume_convex: bool, deadline: float = np.inf) -> Call:
        constraints = self._names.constraints(self._constraints)
        self._call = Call(start, self._bounds, constraints, assume_convex, deadline, self._call)
        return self._call

    def _translation(self, args: tuple[Any, ...]) -> Translation:
        assert self._call is not None
        call = self._call.refreshed()
        return call.translation(self._names.objective(with_arguments(self._objective, args)))


class PreparedModel(Prepared):
    """From the arguments of ``solve``."""

    def __init__(
        self, model: Any, objective: Any, variables: Any, args: Any, options: dict[str, Any]
    ) -> None:
        super().__init__(objective, args, options)
        model, variables = (list(one) if hasattr(one, "__next__") else one for one in (model, variables))
        self._translate = partial(translate, model, objective, variables)
        self._assume_convex = read_options(options).assume_convex
        self._latest = self._translate(self._assume_convex)
        self._first = self._start = self._latest.start
        self._written: Array | None = None
        """The answer that was last written into the model. Any other values there are the user's start."""

    def _read(self, x0: Any, bounds: Any, is_warm: bool, options: dict[str, Any]) -> "partial[Result]":
        if bounds is not None:
            raise TypeError("bounds= is for a prepared function. In a model, make the bound a parameter.")
        settings = read_options(self._options | options)
        if settings.assume_convex != self._assume_convex:
            self._assume_convex, self._latest = settings.assume_convex, replace(self._latest, refresh=None)
        translation = self._translation(self._args)
        if len(start := translation.start) != len(self._first):
            self._first = self._start = start
        elif is_same_point(start, self._written):
            start = self._start if is_warm else self._first
        start = start if x0 is None else translation.from_user(x0, start)
        return partial(self._run, replace(translation, start=start), settings)

    def _run(self, translation: Translation, settings: Options) -> Result:
        self._solution = solution = self._solve(translation, settings)
        write_back(translation, solution)
        if solution.x is not None:
            self._written = solution.x
            self._start = self._start if solution.result.status is Status.UNBOUNDED else solution.x
        return solution.result

    def _translation(self, args: tuple[Any, ...]) -> Translation:
        refresh = self._latest.refresh
        self._latest = latest = (refresh and refresh()) or self._translate(self._assume_convex)
        return replace(latest, python=with_arguments(self._objective, args)) if args else latest


def _argument(args: list[Any], position: Any) -> Parameter:
    """The entry of the list, which is changed in place."""
    if not -len(args) <= position < len(args):
        raise ValueError(f"wrt is {position}, but args has {len(args)} entries. Give a position in it.")
    own = args[position]

    def assign(new: Array | None) -> None:
        args[position] = own if new is None else new if new.ndim or hasattr(own, "shape") else float(new)

    return Parameter(real_array(own, f"args[{position}]"), assign)


def solve_model(translation: Translation, options: Options) -> Solution:
    """With the memory that lives with the model. It is warm if it starts from the last answer."""
    shelf = {} if translation.shelf is None else translation.shelf
    memory = shelf.pop("memory", None) or Memory()  # no two threads get the same
    memory.set_warmth(memory.warm is not None and is_same_point(translation.start, memory.warm.x))
    try:
        return _solved(Problem(translation, options, memory), options)
    finally:
        shelf["memory"] = memory


def _solved(problem: Problem, options: Options) -> Solution:
    return (solve_with if options.starts == 1 else solve_from_many)(problem, options)


def write_back(translation: Translation, solution: Solution) -> None:
    if solution.x is not None and translation.write_back is not None:
        despite_interrupts(partial(translation.write_back, solution.x, solution.multipliers))
    elif solution.ray is not None and translation.write_ray is not None:
        translation.write_ray(solution.ray)
