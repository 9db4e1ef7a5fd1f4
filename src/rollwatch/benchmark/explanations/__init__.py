"""Measures explanations against labelled incidents."""
