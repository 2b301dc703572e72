"""A whole run: limits, checkpoints and several starts."""
