"""History, live points and past rollouts from Prometheus."""
