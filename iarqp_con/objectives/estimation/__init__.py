"""Derivatives that the user did not supply: differences, noise and quasi-Newton matrices."""
