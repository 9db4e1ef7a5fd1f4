"""Telling people: what is said, to whom, and getting it there."""
