"""The demo fleet, and importers of public data."""
