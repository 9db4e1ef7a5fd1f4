"""Argo Rollouts and Flagger, each answered in its own terms."""
