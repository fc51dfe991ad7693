"""Advancing a state in time."""
