"""Compares detectors."""
