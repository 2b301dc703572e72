"""Steps 0 to 5, and the stopping test."""
