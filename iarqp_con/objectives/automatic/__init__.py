"""Objectives whose derivatives JAX, PyTorch or CasADi works out."""
