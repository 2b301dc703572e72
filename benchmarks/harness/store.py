"""Results on disk, so that a long run can resume: one JSON file for each solver."""

import argparse
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).resolve().parents[1] / "results"

Record = dict[str, Any]
Runs = dict[str, Record]
"""One solver's records, by problem."""


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def read(self, solver: str) -> Runs:
        path = self.folder / f"{solver}.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def select(self, solvers: Collection[str], problems: Collection[str]) -> dict[str, Runs]:
        """The stored records of these problems, by solver. Solvers that have none are left out."""
        stored = {solver: self.read(solver) for solver in solvers}
        chosen = {
            solver: {name: runs[name] for name in problems if name in runs} for solver, runs in stored.items()
        }
        return {solver: runs for solver, runs in chosen.items() if runs}

    def add(self, solver: str, problem: str, record: Record) -> None:
        self._write(solver, self.read(solver) | {problem: record})

    def forget(self, solvers: Collection[str], problems: Collection[str]) -> None:
        for solver in solvers:
            self._write(
                solver, {name: run for name, run in self.read(solver).items() if name not in problems}
            )

    def _write(self, solver: str, runs: Runs) -> None:
        draft = self.folder / f"{solver}.draft"
        draft.write_text(json.dumps(runs))
        draft.replace(self.folder / f"{solver}.json")


def add_arguments(parser: argparse.ArgumentParser, benchmark: str, solvers: Collection[str]) -> None:
    """The options that every resumable benchmark has."""
    parser.add_argument(
        "--redo",
        nargs="+",
        default=[],
        choices=solvers,
        metavar="SOLVER",
        help="run only these solvers, replacing their stored results and keeping the others'",
    )
    parser.add_argument("--fresh", action="store_true", help="run everything selected again, side by side")
    parser.add_argument("--results", type=Path, default=RESULTS / benchmark, help="the folder for results")


def open_store(
    arguments: argparse.Namespace, solvers: Collection[str], problems: Collection[str]
) -> tuple[Store, list[str]]:
    """The store, less what is to be run again, and the solvers to run."""
    store, running = Store(arguments.results), list(arguments.redo or solvers)
    if arguments.fresh or arguments.redo:
        store.forget(running, problems)
    return store, running
