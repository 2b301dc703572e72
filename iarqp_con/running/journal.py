"""The checkpoint of a search: a line for each value or run that has ended, and a file for each that has not.

A search depends only on its seed and on these outcomes, so a resumed one retraces its way without a call.
"""

import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from glob import escape
from math import inf, isfinite
from pathlib import Path
from typing import Any

import numpy as np

from iarqp_con.convex_set import Multipliers
from iarqp_con.errors import StartError
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.objectives.oracle import SAME_VALUE
from iarqp_con.result import COUNTS, Bracket, Records, Result, Status
from iarqp_con.running import checkpoint_file, identity
from iarqp_con.running.checkpoint_file import decode, encode, from_fields, refusal, require_same
from iarqp_con.running.inverse_hessian import InverseHessian

HEADER = encode({"format": "iarqp_con search", "version": 1})
MODELLED = 0.1  # of a run's decrease: how far its value may be off, where a model of noisy values gave it
SAME_START = 1e-9, 1e-12  # how far a start may be from a saved point: relative to that, and absolutely
KEPT = ("x", "fun", "status", "message", *COUNTS, "history", "certificate", "distance", "jac")


@dataclass(frozen=True)
class Outcome:
    """Of one value or run. Exceptions travel in here, since executors lose or change some kinds."""

    solution: Solution
    error: BaseException | None = None
    trace: str = ""
    reason: int | None = None
    """Why its watch stopped it."""
    is_value: bool = False

    @property
    def halts(self) -> bool:
        """Whether the user has ended the whole search."""
        if self.error is not None:
            return not isinstance(self.error, StartError)
        return self.reason is None and self.solution.result.status is Status.INTERRUPTED

    def row(self, number: int) -> str:
        result = self.solution.result
        status = "failed" if self.error else result.status if self.reason is None else "stopped early"
        return f"start {number:3d}: f = {result.fun:16.9e} after {result.nfev:5d} values, {status}"


class Journal:
    """Without a path it keeps nothing. A file is added to only once it is known to be of this problem."""

    def __init__(self, path: Any, translation: Translation) -> None:
        self.path = None if path is None else Path(path).expanduser().resolve()
        self._entries: dict[str, dict[str, Any]] = {}
        self._size, self._pending, self.start = 0, b"", translation.start
        self.lowest: Solution | None = None
        """Of what an earlier call has saved: the point at which to compare the objective."""
        self.allowance, self.nfev, self.is_checked = 0.0, 0, True
        if self.path is None:
            return
        if self.path.exists():
            self._read(self.path, translation)
        checkpoint_file.require_writable(self.path)
        if not self._size:
            for stale in self.path.parent.glob(f"{escape(self.path.name)}.run-{'[0-9a-f]' * 16}"):
                stale.unlink()
            self._pending = HEADER
            statement = identity.stated(translation, self.start)
            own = {"start": self.start, "number of variables": translation.set.n, "sense": translation.sign}
            own["set"] = identity.fingerprint(statement) if statement else identity.digest(translation.set)
            self._append({"key": "problem", **own})

    def require(self, is_same: bool, name: str) -> None:
        if self.path:
            require_same(self.path, is_same, name)

    def plan(self, key: str, draw: Callable[[], Any]) -> Any:
        """What the first of the calls that share this file drew."""
        if key not in self._entries:
            self._append({"key": key, "plan": draw()})
        return self._entries[key]["plan"]

    def _file(self, key: str) -> Path | None:
        return self.path and self.path.with_name(f"{self.path.name}.run-{key}")

    def reopen(self, key: str, is_value: bool) -> Path | None:
        """A task's own file. Without one it begins anew, and the calls of an earlier try are set aside."""
        file = self._file(key)
        if file and not file.exists() and self.spent_on(key):
            self._append(self._entries[key] | {"key": f"spent {len(self._entries)}"})
            self._append({"key": key, "holds_up_to": 0})
        return None if is_value else file

    def spent_on(self, key: str) -> int:
        return self._entries.get(key, {}).get("result", {}).get("nfev", 0)

    def totals(self) -> dict[str, int]:
        """Of all the calls that have shared this file."""
        results = [entry["result"] for entry in self._entries.values() if "result" in entry]
        return {name: sum(result[name] for result in results) for name in COUNTS}

    def replay(self, key: str, maxfev: int | None) -> Outcome | None:
        """None for a task that is new, or that may now get further."""
        entry = self._entries.get(key)
        return _outcome(entry) if entry and (maxfev or inf) <= entry["holds_up_to"] else None

    def record(self, key: str, maxfev: int | None, outcome: Outcome) -> None:
        """A fit's residuals are in its run's own file, which is therefore kept."""
        if (file := self._file(key := key or f"spent {len(self._entries)}")) is None:
            return
        solution, result, holds = outcome.solution, outcome.solution.result, inf
        if outcome.halts or result.status is Status.TIME_LIMIT or (result.fit and outcome.reason is None):
            holds = 0
        elif result.status is Status.EVALUATION_LIMIT and not outcome.is_value:
            holds = maxfev or 0
        fields = {name: result[name] for name in KEPT}
        fields["hess_inv"] = result.hess_inv if isinstance(result.hess_inv, np.ndarray) else None
        entry = {"key": key, "holds_up_to": holds, "result": fields, "x": solution.x}
        entry |= {"multipliers": solution.multipliers, "reason": outcome.reason, "is_value": outcome.is_value}
        self.nfev += result.nfev - self.spent_on(key)
        self._append(entry | {"failure": outcome.error and str(outcome.error)})
        if holds == inf:
            file.unlink(missing_ok=True)

    def confirm(self) -> None:
        """The objective has been found to be that of the file."""
        self.is_checked = True
        self._write()

    def _append(self, entry: dict[str, Any]) -> None:
        if self.path is not None:
            line = encode(entry)
            entry = decode(line)  # which no later change to a result can reach
            self._pending += b"%08x " % zlib.crc32(line) + line
        self._entries[entry["key"]] = entry
        self._write(is_synced=not entry.get("is_value"))

    def _write(self, is_synced: bool = True) -> None:
        """A last line that a kill has torn is written over."""
        if self.path is None or not self.is_checked:
            return
        with open(self.path, "ab") as file:
            file.truncate(self._size)
            self._size, self._pending = self._size + file.write(self._pending), b""
            if is_synced:
                file.flush()
                os.fsync(file.fileno())

    def _read(self, path: Path, translation: Translation) -> None:
        contents = path.read_bytes() if path.is_file() else b""
        lines = contents[len(HEADER) : contents.rfind(b"\n") + 1].splitlines(keepends=True)
        if not (contents.startswith(HEADER) and lines and all(map(_is_whole, lines))):
            raise refusal(path, "is damaged, or is no checkpoint of a search with starts")
        self._entries = {entry["key"]: entry for entry in (decode(line[9:]) for line in lines)}
        self._size, self.nfev = len(HEADER) + sum(map(len, lines)), self.totals()["nfev"]
        saved, given = self._entries["problem"], self.start
        self.require(saved["number of variables"] == translation.set.n, "number of variables")
        self.require(saved["sense"] == translation.sign, "sense")
        ends = [entry for entry in self._entries.values() if entry.get("x") is not None]
        self.start, starts = saved["start"], [saved["start"], *(entry["x"] for entry in ends)]
        self.require(any(np.allclose(given, x, *SAME_START, equal_nan=True) for x in starts), "start")
        statement = identity.stated(translation, self.start)
        if statement and not isinstance(saved["set"], str):
            self.require(identity.has_fingerprint(statement, saved["set"]), "set")
        else:
            self.require(not statement and saved["set"] == identity.digest(translation.set), "set")
        ends = [entry for entry in ends if isfinite(entry["result"]["fun"])]
        if ends := [entry for entry in ends if entry["is_value"]] or ends:
            values = [translation.sign * entry["result"]["fun"] for entry in ends]
            self.lowest, self.is_checked = _outcome(ends[np.argmin(values)]).solution, False
            self.allowance, result = SAME_VALUE * float(np.median(np.abs(values))), self.lowest.result
            if result.history and not result.success:
                self.allowance += float(np.nan_to_num(MODELLED * abs(result.history[0].fun - result.fun)))


def _is_whole(line: bytes) -> bool:
    return line[:9] == b"%08x " % zlib.crc32(line[9:])


def _outcome(entry: dict[str, Any]) -> Outcome:
    result, multipliers = Result(**entry["result"]), entry["multipliers"]
    result.status, result.history = Status(result.status), Records(result.history)
    result.certificate = Records(from_fields(Bracket, bracket) for bracket in entry["result"]["certificate"])
    result.hess_inv = None if result.hess_inv is None else result.hess_inv.view(InverseHessian)
    solution = Solution(result, entry["x"], multipliers and from_fields(Multipliers, multipliers))
    error = None if entry["failure"] is None else StartError(entry["failure"])
    return Outcome(solution, error, "", entry["reason"], entry["is_value"])
