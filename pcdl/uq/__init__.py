"""Metrics, calibration, error bounds, propagation and inversion."""
