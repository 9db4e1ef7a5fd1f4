"""Kubeflow components: one for each step of the graph."""
