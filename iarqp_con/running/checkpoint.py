"""Saving a run after every iteration, and taking it up again."""

from dataclasses import asdict, replace
from hashlib import sha256
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.state import State
from iarqp_con.arrays import Array
from iarqp_con.convex_set import Quadratics
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.oracle import SAME_VALUE
from iarqp_con.result import Iteration
from iarqp_con.running import checkpoint_file
from iarqp_con.running.checkpoint_file import PLAIN, encode, refusal

POINT_BYTES = 2**22
"""The points and steps of the latest iterations are saved up to this size, so that a save stays cheap."""
ROUNDED = 1e-13  # what another machine's rounding may change, relative to the largest value or entry


class Checkpoint:
    """The file of one run. It is written only once it has been found to belong to this problem."""

    def __init__(self, path: Any, translation: Translation, run: Run) -> None:
        self._path, self._translation, self._run = Path(path).expanduser().resolve(), translation, run
        self._problem = _describe(translation, run)
        constants = run.constants
        self._method = {"p": constants.p, "adaptive": constants.is_adaptive, "supplied": run.oracle.order}
        self.start = translation.start
        """Where the first of the runs that share this file began."""
        self._saved: dict[str, Any] | None = None
        self._history: list[Iteration] = []
        if self._path.exists():
            self._saved, *self._history = checkpoint_file.read(self._path)
            self._require_same_problem(self._saved)
            self.start = self._saved["starts"][0]
        checkpoint_file.require_writable(self._path)
        self.is_unchecked = self._saved is not None
        """Whether a saved run has yet to be compared with the objective."""
        self._lines: list[bytes] = []
        self._bare = 0
        """How many of the history's lines have been stripped of their points."""

    def load(self) -> State | None:
        """The saved state, if there is one. Nothing is evaluated."""
        saved, run = self._saved, self._run
        if saved is None:
            return None
        vars(run.oracle.counts).update(saved["counts"])
        run.oracle.restore(saved["oracle"])
        run.feasibility.tight = saved["tight"]
        state = State(run, run.feasibility.point(saved["point"]))
        state.history = self._history
        state.restore(saved["state"])
        return state

    def resume(self, state: State) -> bool:
        """Checks the objective at the loaded state. False if Step 0 has still to be taken from there."""
        saved, oracle = self._saved, self._run.oracle
        if saved is None:
            return False
        deadline, oracle.counts.deadline = oracle.counts.deadline, inf
        allowance = ROUNDED * state.stall.largest_value + 10 * state.stall.noise
        own = self._own_value(state.at.point.z)
        if not (
            np.isclose(own, saved["own"], SAME_VALUE, 0.0, equal_nan=True)
            and oracle.recognises(state.at.point.z, state.at.value, state.at.value_accuracy, allowance)
        ):
            raise refusal(self._path, "is from another problem: the objective differs at the saved point")
        self.is_unchecked, oracle.counts.deadline = False, deadline
        if saved["method"] != self._method:
            at = replace(state.at, duals=None)
            vars(state).update(vars(State(self._run, at.point)), at=at, history=state.history)
            return False
        if not oracle.is_random:
            found = oracle.recall(state.at.point.z, self._run.constants.p)
            if found is not None and state.scale is not None:
                found = oracle.use_lengths(state.scale, found)
            state.at.derivatives = self._run.prepared(found)
        return True

    def save(self, state: State) -> None:
        run = self._run
        self._history = state.history.copy()
        self._saved = {
            "problem": self._problem,
            "method": self._method,
            "point": state.at.point.z,
            "own": self._own_value(state.at.point.z),
            "tight": run.feasibility.tight,
            "state": {name: value for name, value in state.save().items() if isinstance(value, PLAIN)},
            "oracle": run.oracle.snapshot(),
        }
        self.update(state.at.point.z[: state.at.point.set.n])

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

    def _require_same_problem(self, saved: dict[str, Any]) -> None:
        for name, mine in self._problem.items():
            if saved["problem"][name] != mine:
                raise refusal(self._path, f"is from another problem: the {name} differs")
        start = self._translation.start
        reach = ROUNDED * np.abs(np.nan_to_num(start)).max(initial=0.0)
        known = (*saved["starts"], saved["point"][: len(start)])
        if not any(np.allclose(start, other, 0.0, reach, equal_nan=True) for other in known):
            raise refusal(self._path, "is from another problem: the start differs")


def _describe(translation: Translation, run: Run) -> dict[str, Any]:
    return {
        "number of variables": translation.set.n,
        "set": _digest(translation),
        "sense": "minimise" if translation.sign > 0 else "maximise",
        "kind of objective": run.accuracy.kind,
    }


def _digest(translation: Translation) -> str:
    """Of the set's numbers, however they are stored."""
    convex_set, digest = translation.set, sha256()
    parts: list[Any] = [convex_set.lower, convex_set.upper, convex_set.rows]
    parts += [convex_set.row_lower, convex_set.row_upper, convex_set.cost]
    for block in convex_set.curved:
        if isinstance(block, Quadratics):
            parts += [block.factor, block.offset, block.group, block.linear, block.bound]
        else:
            irregular = np.arange(1, convex_set.size + 1) * 0.6180339887498949 % 1
            probe = np.clip(irregular, convex_set.lower, convex_set.upper)
            parts.append(np.nan_to_num(block.values(probe).astype(np.float32)))
    for cone in convex_set.cones:
        digest.update(f"{cone.kind.value} {cone.size}".encode())
        parts += [cone.matrix, cone.offset, cone.exponents]
    for part in parts:
        if part is not None:
            matrix = sp.csr_array(part if np.ndim(part) == 2 else part[None, :], dtype=float, copy=True)
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
            for numbers in (matrix.shape, matrix.indptr, matrix.indices, matrix.data):
                digest.update(np.asarray(numbers, "<f8").tobytes())
    return digest.hexdigest()
