"""Detectors that score each time step of any service."""
