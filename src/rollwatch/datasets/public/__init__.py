"""Converts public datasets from the layouts in which their authors published them."""
