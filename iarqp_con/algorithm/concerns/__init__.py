"""What outlasts an iteration. Each concern is told of a trial, and saves and restores itself."""
