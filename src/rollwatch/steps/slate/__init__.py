"""Training several methods side by side, and choosing one on validation."""
