"""Gives oversized problems too little time and memory, and reports how each run ends, and how late.

Each runs in its own process under a cap on its address space, so that an abort is seen. The solver is made to
read the CPU clock, so that the figures do not depend on the machine's load.
"""

import argparse
import multiprocessing
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from threadpoolctl import threadpool_limits

import iarqp_con as iq
from harness.oversized import PROBLEMS
from harness.tables import table


def run(name: str, seconds: float, gigabytes: float) -> list[str]:
    for title, module in list(sys.modules.items()):
        if title.startswith("iarqp_con") and hasattr(module, "monotonic"):
            module.monotonic = time.process_time
    resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 2**30),) * 2)
    solve = PROBLEMS[name]()
    began = time.process_time()
    try:
        ending = str(solve(max_time=seconds, verbose=False).status)
    except iq.ModelError:
        ending = "refused"
    except MemoryError:
        ending = "failed"
    late, peak = time.process_time() - began - seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [ending, f"{max(late, 0.0):.2f} s", f"{peak / 2**20:.2f} GB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-time", type=float, default=0.5)
    parser.add_argument("--gigabytes", type=float, default=4.0)
    parser.add_argument("--only", default="", help="a regular expression for the problems' names")
    arguments, rows = parser.parse_args(), []
    for name in filter(re.compile(arguments.only).search, PROBLEMS):
        with threadpool_limits(1), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            try:
                rows.append([name, *pool.submit(run, name, arguments.max_time, arguments.gigabytes).result()])
            except BrokenProcessPool:
                rows.append([name, "failed", "", ""])
    print(table(["Problem", "Ending", "Past max_time", "Peak memory"], rows))
    sys.exit(any(row[1] == "failed" for row in rows))


if __name__ == "__main__":
    main()
