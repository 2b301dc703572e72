"""Phase I, with each constraint in its own scale: a point of the set, or a proof that there is none."""
