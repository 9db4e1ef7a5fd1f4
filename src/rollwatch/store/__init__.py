"""The database: live deployments, labels, reviews and their migrations."""
