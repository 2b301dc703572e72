"""Readers that find shapes in a set's rows, bounds and cones."""
