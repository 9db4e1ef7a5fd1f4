"""Comparisons of methods on one dataset."""
