"""The tolerances that more than one folder uses. One that a single file needs is named in that file."""

from iarqp_con.arrays import EPS

TINY = 1e-300  # absolute: the floor of a divisor that may be zero
TINY_ROOT = 1e-150  # absolute: the same, for a divisor that is squared afterwards
ROUNDING = 64 * EPS  # what a short computation may have lost, relative to the terms that it summed
