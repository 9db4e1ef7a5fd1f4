"""A test bed of real releases: small services under load, watched by a real Prometheus."""
