"""Objectives whose derivatives JAX or CasADi works out."""
