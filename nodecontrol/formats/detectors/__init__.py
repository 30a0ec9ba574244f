"""Detector files as agencies export them."""
