"""Kernels, counters, quantiles, forests, and measures of detection quality."""
