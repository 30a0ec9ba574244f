"""Fit a freeway to its detectors."""
