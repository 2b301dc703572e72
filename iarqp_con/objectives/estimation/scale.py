"""The natural sizes of a problem, as the loop hands them to an oracle."""

from dataclasses import dataclass

import numpy as np

from iarqp_con.arrays import EPS, Array

ROUGH = 30.0  # long sums may err by this many roundings


@dataclass(frozen=True)
class Scale:
    units: Array
    """Powers of two, in which steps are measured. They change rarely."""
    lengths: Array
    """For each variable, a move that changes f by about ``size``."""
    size: float
    terms: float
    """How large the terms of f may be, even where they cancel."""
    spans: Array
    """The moves that change those terms by their size. They are no shorter than the lengths."""
    reach: float
    """How long a first step may be, in the units."""
    sizes: Array
    """The largest that each variable has been, off its bounds. Zero if that is not known."""
    swing: float
    """How much f changes over a typical variable's size."""
    iteration: int
    next_due: int
    """When all this was measured, and when it is to be again."""

    @property
    def twist(self) -> float:
        """The third derivative over the lengths, given that curvature changes over the spans."""
        return self.size * (self.size / self.terms) ** 0.5

    def level(self, value: float) -> float:
        """What a decrease from this value is relative to. An offset of f does not count."""
        return min(abs(value), self.swing or np.inf)

    def rounding(self, x: Array, value: float) -> float:
        """The error to expect in a smooth function's value, such as a sum of squares of rounded terms."""
        digits = float(np.abs(x / self.lengths).max(initial=0.0)) * EPS
        return EPS * abs(value) + digits * (abs(value) * self.size) ** 0.5 + digits * digits * self.size

    def roughest(self, x: Array, value: float) -> float:
        """The most error that can pass for rounding, through long sums and cancellation."""
        return ROUGH * (self.rounding(x, value) + EPS * self.terms)
