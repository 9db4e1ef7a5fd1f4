"""The domain-generalised detector: one encoder for any service and any metrics."""
