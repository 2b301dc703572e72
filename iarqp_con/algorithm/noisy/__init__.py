"""Descent on values that are too noisy for differences."""
