"""Counts how often the 95% intervals of curve_fit hold the truth, over a simplex."""

import argparse

from harness.mixtures import coverage
from harness.tables import table

MIXTURES = {
    "Inside": [0.4, 0.3, 0.2, 0.1],
    "One fraction is zero": [0.5, 0.3, 0.2, 0.0],
    "One is about a standard error from zero": [0.5, 0.3, 0.195, 0.005],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    trials = parser.parse_args().trials
    rows = [[name, *coverage(fractions, trials)] for name, fractions in MIXTURES.items()]
    print(table(["Truth", "Shift", *(f"Fraction {number}" for number in range(1, 5))], rows))


if __name__ == "__main__":
    main()
