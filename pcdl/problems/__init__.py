"""Steady and transient systems of equations."""
