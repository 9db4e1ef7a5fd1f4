"""A deployment's state, and its transitions."""
