"""Measures of detection quality, and ways to choose a threshold."""
