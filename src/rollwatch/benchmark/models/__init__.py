"""Compares deployment models on one dataset."""
