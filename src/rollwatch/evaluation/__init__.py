"""Replay, comparisons and reports."""
