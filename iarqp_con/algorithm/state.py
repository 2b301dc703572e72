"""Everything that one iteration leaves to the next."""

from dataclasses import fields
from typing import Any

from iarqp_con.algorithm.corrections import Chebyshev
from iarqp_con.algorithm.decrease import DecreaseTest
from iarqp_con.algorithm.derivative_check import DerivativeCheck
from iarqp_con.algorithm.failures import FailingFaces
from iarqp_con.algorithm.gradient_path import GradientPath
from iarqp_con.algorithm.iterate import Iterate, Position
from iarqp_con.algorithm.lengths import measure_scale
from iarqp_con.algorithm.run import Run, Strategy
from iarqp_con.algorithm.scaling import Scaling
from iarqp_con.algorithm.sigma import AdaptiveRule, PaperRule
from iarqp_con.algorithm.stall import StallMonitor
from iarqp_con.algorithm.unboundedness import UnboundednessTest
from iarqp_con.algorithm.vote import Vote
from iarqp_con.arrays import norm, power_of_two
from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.result import Iteration
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.steps.engines import engines_of

VERSION_2_NAMES = {"overall": "spans", "natural": "lengths"}


class State:
    def __init__(self, run: Run, point: Point) -> None:
        self.run, self.history = run, list[Iteration]()
        self.reset(Position(point))

    def reset(self, at: Position) -> None:
        """Keeps nothing but the history."""
        run, self.at = self.run, at
        self.rule = AdaptiveRule() if run.constants.is_adaptive else PaperRule()
        self.stall, self.decrease, self.failures = StallMonitor(), DecreaseTest(), FailingFaces()
        self.check, self.chebyshev, self.vote = DerivativeCheck(), Chebyshev(), Vote()
        self.unboundedness, self.path = UnboundednessTest(), GradientPath()
        optional = self.check, self.chebyshev, self.path
        self.listeners: list[Any] = [part for part in optional if part.applies(run)]
        """The strategies that only some runs need. Each is told of every trial."""
        self.scale: Scale | None = None
        """None for a random oracle, whose derivatives tell no lengths."""
        self.scaling = Scaling(run, None if run.x_scale is None else power_of_two(run.x_scale) / 2)

    @property
    def _strategies(self) -> list[Strategy]:
        return [item for item in vars(self).values() if isinstance(item, Strategy)]

    def save(self) -> dict[str, Any]:
        parts = [*self._strategies, *filter(None, [self.scale])]
        paces = [dict(pace) for pace in engines_of(self.scaling.feasibility).paces]
        return {name: item for part in parts for name, item in vars(part).items()} | {"paces": paces}

    def restore(self, saved: dict[str, Any]) -> None:
        """Takes what it knows of a ``save``, from this release or an earlier one."""
        saved = {VERSION_2_NAMES.get(name, name): item for name, item in saved.items()}
        for strategy in self._strategies:
            strategy.restore(saved)
        if (lengths := saved.get("lengths")) is not None:
            saved["units"] = lengths**0 if saved["units"] is None else saved["units"]
            self._adopt(Scale(**{field.name: saved.get(field.name, 0) for field in fields(Scale)}))
        for pace, old in zip(
            engines_of(self.scaling.feasibility).paces, saved.get("paces", ()), strict=False
        ):
            pace.update(old)

    def iterate(self, derivatives: Derivatives) -> Iterate:
        at = self.at
        return Iterate(self.run, self.scaling, at.point, at.value, self.stall.noise, derivatives, at.duals)

    def rescale(self, derivatives: Derivatives, is_final: bool = False) -> Derivatives:
        """Measures the natural lengths here. A quasi-Newton matrix may change with them."""
        run, at, before = self.run, self.at, self.scaling
        total, largest = at.value + run.auxiliary_cost(at.point.z), self.stall.largest_value
        scale = measure_scale(
            run, self.scale, at.point, total, derivatives, largest, len(self.history), is_final
        )
        self._adopt(scale)
        if self.scaling is not before and (move := at.last_move) is not None:  # σ keeps its meaning for this
            old, new = (norm((move / one.units)[: len(scale.units)]) for one in (before, self.scaling))
            self.rule.stretch(new / old if old else 1.0, run.constants.p)
        return run.prepared(run.oracle.use_lengths(scale, derivatives)) or derivatives

    @property
    def is_rescaled(self) -> bool:
        """Whether the lengths were measured in this iteration."""
        return self.scale is not None and self.scale.iteration == len(self.history)

    def _adopt(self, scale: Scale) -> None:
        run, old, self.scale = self.run, self.scale, scale
        is_new = (scale.units != 1).any() if old is None else scale.units is not old.units
        if is_new and run.constants.is_adaptive and run.x_scale is None:
            self.scaling = Scaling(run, scale.units)
