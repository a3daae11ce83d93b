"""Saving a solve, and resuming it."""
