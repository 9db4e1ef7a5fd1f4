"""SemiAD: SemiDOC and LightGBM as a hybrid, for any metrics."""
