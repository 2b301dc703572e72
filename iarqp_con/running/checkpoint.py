"""Saving a run after every iteration, and taking it up again."""

from dataclasses import asdict, replace
from hashlib import sha256
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.algorithm.iterate import with_dense_hessian
from iarqp_con.algorithm.state import Run, State
from iarqp_con.arrays import Array
from iarqp_con.convex_set import Quadratics
from iarqp_con.modeling.translation import Translation
from iarqp_con.result import Iteration
from iarqp_con.running import checkpoint_file
from iarqp_con.running.checkpoint_file import encode, from_fields, plain_fields, refusal

POINT_BYTES = 2**22
"""The points and steps of the latest iterations are saved up to this size, so that a save stays cheap."""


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
        point = run.feasibility.point(saved["point"])
        return from_fields(State, saved["state"] | {"point": point, "history": self._history})

    def resume(self, state: State) -> bool:
        """Checks the objective at the loaded state. False if Step 0 has still to be taken from there."""
        saved, oracle = self._saved, self._run.oracle
        if saved is None:
            return False
        deadline, oracle.counts.deadline = oracle.counts.deadline, inf
        allowance = 1e-13 * state.largest_value + 10 * state.noise
        own = self._own_value(state.point.z)
        if not (
            np.isclose(own, saved["own"], 1e-9, 0.0, equal_nan=True)
            and oracle.recognises(state.point.z, state.value, state.value_accuracy, allowance)
        ):
            raise refusal(self._path, "is from another problem: the objective differs at the saved point")
        self.is_unchecked, oracle.counts.deadline = False, deadline
        if saved["method"] != self._method:
            kept = ("iteration", "history", "value", "value_accuracy", "best_z", "best_value")
            vars(state).update(vars(State(state.point, **{name: getattr(state, name) for name in kept})))
            return False
        if not oracle.is_random:
            found = oracle.recall(state.point.z, self._run.constants.p)
            state.derivatives = with_dense_hessian(found) if self._run.feasibility.is_small else found
        return True

    def save(self, state: State) -> None:
        run = self._run
        self._history = state.history.copy()
        self._saved = {
            "problem": self._problem,
            "method": self._method,
            "point": state.point.z,
            "own": self._own_value(state.point.z),
            "tight": run.feasibility.tight,
            "state": {name: value for name, value in plain_fields(state).items() if name != "history"},
            "oracle": run.oracle.snapshot(),
        }
        self.update(state.point.z[: state.point.set.n])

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
        return own.value(z) if own is not None and self._run.oracle.is_sampled else 0.0

    def _require_same_problem(self, saved: dict[str, Any]) -> None:
        for name, mine in self._problem.items():
            if saved["problem"][name] != mine:
                raise refusal(self._path, f"is from another problem: the {name} differs")
        start = self._translation.start
        reach = 1e-13 * np.abs(np.nan_to_num(start)).max(initial=0.0)
        known = (*saved["starts"], saved["point"][: len(start)])
        if not any(np.allclose(start, other, 0.0, reach, equal_nan=True) for other in known):
            raise refusal(self._path, "is from another problem: the start differs")


def _describe(translation: Translation, run: Run) -> dict[str, Any]:
    oracle = run.oracle
    return {
        "number of variables": translation.set.n,
        "set": _digest(translation),
        "sense": "minimise" if translation.sign > 0 else "maximise",
        "kind of objective": "sum" if oracle.is_sampled else "inexact" if oracle.is_random else "exact",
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
