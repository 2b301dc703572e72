"""Sending an objective to an executor's workers."""
