"""Calibration, the bundle, and prediction."""
