"""Counts the successes at strict saddles, over seeded trials on every kind of set. The target is none.

python benchmarks/saddles.py            # seeds 0 to 1999
python benchmarks/saddles.py 500 1000   # a slice
"""

import sys
import time
from collections import Counter, defaultdict

from threadpoolctl import threadpool_limits

from harness.saddle_problems import Trial
from harness.tables import table

COLUMNS = ("trials", "successes", "order 2 proved", "at a strict saddle", "seconds")


def main() -> int:
    first, last = map(int, sys.argv[1:] or (0, 2000))
    counts: dict[str, Counter] = defaultdict(Counter)
    with threadpool_limits(1):
        for seed in range(first, last):
            trial, began = Trial(seed), time.process_time()
            result = trial.solve()
            seconds, name = time.process_time() - began, trial.kind.__name__.replace("_", " ")
            is_false = result.success and trial.is_strict_saddle(result.x)
            if is_false or not result.success:
                verdict = "a strict saddle" if is_false else result.status
                print(f"seed {seed}, {name} of {len(result.x)} variables: {verdict}", flush=True)
            figures = 1, result.success, result.certified_order == 2, is_false, seconds
            for row in (name, "total"):
                counts[row].update({column: 0 + x for column, x in zip(COLUMNS, figures, strict=True)})
    rows = sorted(counts, key=lambda name: name == "total")
    print(table(("set", *COLUMNS), ([name, *(counts[name][column] for column in COLUMNS)] for name in rows)))
    return int(counts["total"]["at a strict saddle"] > 0)


if __name__ == "__main__":
    sys.exit(main())
