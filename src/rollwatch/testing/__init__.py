"""Contract checks for your own detector, model or source. Each raises `AssertionError`."""
