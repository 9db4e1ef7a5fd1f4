"""The two models of releases 0.1.0 and 0.2.0. Their bundles serve, and no new one is trained."""
