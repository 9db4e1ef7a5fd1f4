"""Measuring detectors against incidents, and against each other."""
