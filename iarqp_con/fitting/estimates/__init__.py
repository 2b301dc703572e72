"""``fit`` and its ``Estimate``: named parameters, with intervals, bands and resampling by further solves."""
