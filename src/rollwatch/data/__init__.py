"""Reading, storing, validating and versioning metrics and deployments."""
