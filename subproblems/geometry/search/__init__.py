"""Searches that judge each constraint in its own scale: for a point of the set, or for a proof of none."""
