"""Ymir: a bank of detectors, joined by a weighted mean or by a classifier (Zhao)."""
