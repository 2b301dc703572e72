"""Saving a run after every iteration, and taking it up again."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property, partial
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.state import State
from iarqp_con.arrays import Array, norm
from iarqp_con.errors import Halt
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.oracle import SAME_VALUE
from iarqp_con.result import Iteration, Status
from iarqp_con.running import checkpoint_file, identity
from iarqp_con.running.checkpoint_file import PLAIN, encode, require_same
from iarqp_con.subproblems.geometry.point import Point

POINT_BYTES = 2**22
"""The points and steps of the latest iterations are saved up to this size, so that a save stays cheap."""
OTHER_MACHINE = 1e-13  # what another machine's rounding may change, relative to the largest value or entry
LEFT_IN_EPIGRAPH = 0.05  # by how much a step may leave it above its terms, relative to the step's decrement


class Checkpoint:
    """The file of one run. It is written only once it has been found to belong to this problem."""

    def __init__(self, path: Any, translation: Translation, run: Run) -> None:
        self._path, self._translation, self._run = Path(path).expanduser().resolve(), translation, run
        self._require = partial(require_same, self._path)
        self._problem: dict[str, Any] = {
            "number of variables": translation.set.n,
            "sense": "minimise" if translation.sign > 0 else "maximise",
            "kind of objective": run.accuracy.kind,
        }
        constants = run.constants
        self._method = {"p": constants.p, "adaptive": constants.is_adaptive, "supplied": run.oracle.order}
        self._method |= {} if run.oracle.sample is None else {"nested": True}
        self.start = translation.start
        """Where the first of the runs that share this file began."""
        self._saved: dict[str, Any] | None = None
        self._history: list[Iteration] = []
        if self._path.exists():
            self._saved, *self._history = checkpoint_file.read(self._path)
            for name, mine in self._problem.items():
                self._require(self._saved["problem"][name] == mine, name)
            self._require(_is_among(self.start, (*self._saved["starts"], self._saved["point"])), "start")
            self.start = self._saved["starts"][0]
        checkpoint_file.require_writable(self._path)
        self._is_set_known = self._identify_set()
        """False while only the record of an old file can tell whether its set is this one."""
        self._fits = True
        """Whether the saved auxiliary variables, and what was learnt of them, are this translation's."""
        self.is_unchecked = self._saved is not None
        """Whether a saved run has yet to be compared with the objective."""
        self._lines: list[bytes] = []
        self._bare = 0
        """How many of the history's lines have been stripped of their points."""

    def _identify_set(self) -> bool:
        translation, saved = self._translation, self._saved
        statement = identity.stated(translation, self.start)
        self._problem["set"] = identity.digest(translation.set)
        self._problem["fingerprint"] = statement and identity.fingerprint(statement)
        if saved is None:
            return True
        if statement and (fingerprint := saved["problem"].get("fingerprint")):
            is_same: bool | None = identity.has_fingerprint(statement, fingerprint)
        else:
            is_same = identity.by_digest(saved, translation.set, statement)
        self._require(is_same is not False, "set")
        return bool(is_same)

    @cached_property
    def _layout(self) -> str:
        """Of the set as phase I left it, to which the duals and the implied equalities refer."""
        return identity.digest(self._run.feasibility.set)

    def load(self) -> State | None:
        """The saved state, if there is one. Nothing is evaluated."""
        saved, run, feasibility = self._saved, self._run, self._run.feasibility
        if saved is None:
            return None
        z, fields = saved["point"], saved["state"]
        if saved.get("layout") == self._layout:
            feasibility.tight |= saved["tight"]
        else:
            fields = fields | {"duals": None}
            self._fits = saved["problem"]["set"] == self._problem["set"] and feasibility.contains(z)
        point = feasibility.point(z) if self._fits else self._found_again(saved)
        if point is None:
            return None
        vars(run.oracle.counts).update(saved["counts"])
        run.oracle.restore(saved["oracle"])
        state = State(run, point)
        state.history = self._history
        state.restore(fields if self._fits else {k: v for k, v in fields.items() if np.isscalar(v)})
        return state

    def _found_again(self, saved: dict[str, Any]) -> Point | None:
        """The saved x, with this translation's auxiliary variables. None if the time ran out."""
        run, history, x = self._run, self._history, saved["point"][: self._translation.set.n]
        found = run.feasibility.start(x, is_nearest=True)
        is_same = found is not None and identity.is_near(found.point.z, x)
        if is_same and not self._is_set_known:
            is_same = identity.holds_path(run, history) and identity.has_contact(run, saved, history)
        self._require(is_same or run.feasibility.is_late, "set")
        return found.point if found and is_same else None

    def resume(self, state: State) -> bool:
        """Checks the objective at the loaded state. False if Step 0 has still to be taken from there."""
        saved, run, oracle = self._saved, self._run, self._run.oracle
        if saved is None:
            return False
        if state.history is not self._history:  # the time ran out before it could be loaded
            raise Halt(Status.TIME_LIMIT)
        deadline, oracle.counts.deadline = oracle.counts.deadline, inf
        shift, slack = self._shift(saved, state)
        self._require(self._is_same_objective(saved, state, shift, slack), "objective")
        if not self._is_set_known:
            is_same = identity.has_start(run, self.start, self._history)
            is_comparable = abs(shift) <= slack and saved["method"]["supplied"] == oracle.order
            is_same &= not is_comparable or identity.has_measures(run, self._translation, self._history)
            if not is_same and run.feasibility.is_late:  # a projection was cut short
                raise Halt(Status.TIME_LIMIT)
            self._require(is_same, "set")
        self.is_unchecked, oracle.counts.deadline = False, deadline
        if saved["method"] != self._method or not self._fits:
            state.reset(replace(state.at, duals=None, value=state.at.value + shift))
            if run.accuracy.kind == "sum":  # what was learnt may be the other scheme's
                state.at.value_accuracy = inf
                run.forget()
                if run.oracle.sample is not None:
                    run.oracle.sample.start_over()
            return False
        if not oracle.is_random:
            found = oracle.recall(state.at.point.z, run.constants.p)
            if found is not None and state.scale is not None:
                found = oracle.use_lengths(state.scale, found)
            state.at.derivatives = run.prepared(found)
        return True

    def _shift(self, saved: dict[str, Any], state: State) -> tuple[float, float]:
        """What the objective's terms in the set came to then, less what they are now; and its error.

        The oracle's value leaves those terms out, and another translation may put other terms there. An old
        file holds only their epigraph's height, which a step lowers no further than it needs to.
        """
        now = self._nonsmooth(saved["point"])
        if "nonsmooth" in saved:
            return saved["nonsmooth"] - now, 0.0
        if self._fits or not self._history:
            return 0.0, 0.0
        last = self._history[-1]
        then = (last.trial_fun if last.accepted else last.fun) - state.at.value
        if not (np.isfinite(then) and (then or now)):
            return 0.0, 0.0
        decrement = next((one.decrement for one in reversed(self._history) if one.accepted), 0.0)
        return then - now, identity.PROJECTED * max(abs(then), abs(last.fun)) + LEFT_IN_EPIGRAPH * decrement

    def _is_same_objective(self, saved: dict[str, Any], state: State, shift: float, slack: float) -> bool:
        run, at, n = self._run, state.at, self._translation.set.n
        if not np.isclose(self._own_value(saved["point"]), saved["own"], SAME_VALUE, 0.0, equal_nan=True):
            return False
        value, allowance = at.value, OTHER_MACHINE * state.stall.largest_value + 10 * state.stall.noise
        if abs(shift) > slack:
            value, allowance = value + shift, allowance + slack
        if run.accuracy.kind == "sum":  # its check repeats the last call, which knows nothing of those terms
            is_explained = abs(shift) <= slack + SAME_VALUE * abs(self._nonsmooth(saved["point"]))
            return is_explained and run.oracle.recognises(at.point.z, value, at.value_accuracy, allowance)
        if (moved := np.abs(at.point.z[:n] - saved["point"][:n])).any():
            derivatives = run.differentiate(at.point.z, run.accuracy.first())
            allowance += 0.0 if derivatives is None else 2 * np.abs(derivatives.gradient) @ moved
            allowance += norm(moved) * SAME_VALUE**0.5 * state.stall.largest_value
        return run.oracle.recognises(at.point.z, value, at.value_accuracy, allowance)

    def save(self, state: State) -> None:
        run, z = self._run, state.at.point.z
        self._history = state.history.copy()
        self._saved = {
            "problem": self._problem,
            "method": self._method,
            "layout": self._layout,
            "point": z,
            "own": self._own_value(z),
            "nonsmooth": self._nonsmooth(z),
            "tight": run.feasibility.tight,
            "state": {name: value for name, value in state.save().items() if isinstance(value, PLAIN)},
            "oracle": run.oracle.snapshot(),
        }
        self.update(z[: state.at.point.set.n])

    def update(self, answer: Array) -> None:
        """Keeps the last whole iteration, with the present counts and the x that the model is left at."""
        if self._saved is None or self.is_unchecked:
            return
        starts = [self.start, self._translation.start, answer]
        saved = self._saved | {"starts": starts, "counts": asdict(self._run.oracle.counts)}
        checkpoint_file.write(self._path, b"".join([encode(saved), *self._history_lines()]))

    def _history_lines(self) -> list[bytes]:
        """Each record is encoded once with its points, and once more when it loses them."""
        self._lines += map(encode, self._history[len(self._lines) :])
        recent = POINT_BYTES // (22 * self._translation.set.n)
        while self._bare < len(self._lines) - recent:
            self._lines[self._bare] = encode(replace(self._history[self._bare], x=None, step=None))
            self._bare += 1
        return self._lines

    def _own_value(self, z: Array) -> float:
        """A sum is known by one sample of it, which says nothing of the model's own objective beside it."""
        own = self._translation.own
        return own.value(z) if own is not None and self._run.accuracy.kind == "sum" else 0.0

    def _nonsmooth(self, z: Array) -> float:
        nonsmooth = self._translation.nonsmooth
        return 0.0 if nonsmooth is None else nonsmooth(z[: self._translation.set.n])


def _is_among(start: Array, known: Iterable[Array]) -> bool:
    reach = OTHER_MACHINE * np.abs(np.nan_to_num(start)).max(initial=0.0)
    return any(np.allclose(start, other[: len(start)], 0.0, reach, equal_nan=True) for other in known)
