"""Services that the detector follows between deployments."""
