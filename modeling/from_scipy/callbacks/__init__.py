"""Constraints that are given as functions: how each is read, and what is checked."""
