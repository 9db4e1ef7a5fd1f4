"""CloudWatch as a metrics source."""
