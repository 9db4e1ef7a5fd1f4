"""Runs the benchmarks, each in a process of its own, and sets the results against their targets.

Use a quiet machine. Results are kept in --out, and a benchmark that has one is not run again.
"""
