"""Model versions, their gates, and promotion."""
