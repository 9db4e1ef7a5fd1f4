"""A synthetic fleet, with the same bytes on every machine."""
