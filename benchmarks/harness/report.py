"""The tables of the CUTEst comparison."""

from collections.abc import Callable
from statistics import median

from harness.store import Record, Runs
from harness.tables import ratio, table

FAULTS: dict[str, Callable[[Record], bool]] = {
    "unsolved": lambda run: not run["solved"],
    "false success": lambda run: run["success"] and not run["solved"],
    "saddle": lambda run: run["saddle"],
    "left the set": lambda run: run["outside"] > 0,
    "solved but not claimed": lambda run: run["solved"] and not run["success"],
    "order 2 not proved": lambda run: run["solved"] and run["certified_order"] in (0, 1),
}


def having(fault: str, runs: Runs) -> list[str]:
    return [name for name, run in runs.items() if FAULTS[fault](run)]


def solved(runs: Runs) -> int:
    return sum(run["solved"] for run in runs.values())


def proved(runs: Runs) -> int:
    return sum(run["solved"] and (run["certified_order"] or 0) >= 2 for run in runs.values())


def summary(results: dict[str, Runs]) -> str:
    """One row for each solver. Calls and times are ratios to Ipopt's."""
    header = ["Solver", "Solved", "False success", "Saddles", "Left the set", "Order 2 proved"]
    header += ["Function calls", "Gradients", "Own time", "Own CPU time", "Median own ms"]
    rows = [
        [
            solver,
            f"{solved(runs)} of {len(runs)}",
            *(len(having(fault, runs)) for fault in ("false success", "saddle", "left the set")),
            proved(runs) or None,
            *(
                ratio(runs, results.get("ipopt", {}), name)
                for name in ("nfev", "njev", "own_time", "own_cpu")
            ),
            1e3 * median(run["own_time"] for run in runs.values()),
        ]
        for solver, runs in results.items()
    ]
    return table(header, rows)


def targets(results: dict[str, Runs]) -> str:
    """Each target that the stored results can measure, and whether it is met."""
    rows = []

    def at_most(measure: str, value: float | None, limit: float) -> None:
        if value is not None:
            rows.append([measure, value, f"≤ {limit:g}", value <= limit])

    def at_least(measure: str, value: float, limit: float) -> None:
        rows.append([measure, value, f"≥ {limit:g}", value >= limit])

    ours, gradient, ipopt, trb, slsqp = (
        results.get(name, {}) for name in ("ours", "ours-gradient", "ipopt", "trb", "slsqp")
    )
    if ours:
        at_least("Solved, %", 100 * solved(ours) / len(ours), 99)
        for fault in ("false success", "saddle", "left the set"):
            at_most(fault.capitalize(), len(having(fault, ours)), 0)
        at_least("Order 2 proved, % of solved", 100 * proved(ours) / max(1, solved(ours)), 97)
        at_most("Function calls / Ipopt's", ratio(ours, ipopt, "nfev"), 0.30)
        at_most("Function calls on boxes / TRB's", ratio(ours, trb, "nfev"), 0.7)
        at_most("Own time / Ipopt's", ratio(ours, ipopt, "own_time"), 0.35)
        at_most("Own CPU time / Ipopt's, for a busy machine", ratio(ours, ipopt, "own_cpu"), 0.35)
    at_most("Gradient only: own CPU time / Ipopt's", ratio(gradient, ipopt, "own_cpu"), 0.7)
    if common := gradient.keys() & slsqp.keys():
        at_most("Gradient only: function calls / SLSQP's", ratio(gradient, slsqp, "nfev"), 1)
        counts = [sum(runs[name]["solved"] for name in common) for runs in (gradient, slsqp)]
        at_least("Gradient only: solved, against SLSQP", *counts)
    return table(["Measure", "Measured", "Target", "Met"], rows) if rows else ""


def faults(solver: str, runs: Runs) -> str:
    """The problems behind the counts, by name."""
    named = {fault: having(fault, runs) for fault in FAULTS}
    if not proved(runs):
        del named["order 2 not proved"]
    return "".join(f"{solver}, {fault}: {' '.join(names)}\n" for fault, names in named.items() if names)


def by_problem(solver: str, results: dict[str, Runs]) -> str:
    """One solver's runs, beside the calls and the own time of Ipopt, Uno, TRB and SLSQP."""
    peers = [peer for peer in ("ipopt", "uno", "trb", "slsqp") if peer in results and peer != solver]
    header = [solver, "n", "Rows", "Value", "φ₁", "Steps", "Calls", "Own ms", "Wall s"]
    header += [*(f"{peer} calls, ms" for peer in peers), "Status", "Faults"]
    rows = [
        [
            name,
            run["size"],
            run["rows"],
            f"{run['value']:.7g}",
            f"{run['phi']:.0e}",
            run["iterations"],
            run["nfev"],
            1e3 * run["own_time"],
            f"{run['wall_time']:.2f}",
            *(_brief(results[peer].get(name)) for peer in peers),
            run["status"][:60],
            ", ".join(fault for fault, applies in FAULTS.items() if applies(run)),
        ]
        for name, run in results[solver].items()
    ]
    return table(header, rows)


def slowest(solver: str, runs: Runs) -> str:
    """The problems that take most of the wall time, evaluations included."""
    times = {name: run["wall_time"] for name, run in runs.items()}
    worst = sorted(times, key=times.__getitem__, reverse=True)[:6]
    listed = ", ".join(f"{name} {times[name]:.1f}" for name in worst)
    return f"{solver}, wall time {sum(times.values()):.0f} s: {listed}"


def _brief(run: Record | None) -> str:
    if run is None:
        return ""
    return f"{run['nfev']}, {1e3 * run['own_time']:.1f}" + ("" if run["solved"] else " unsolved")
