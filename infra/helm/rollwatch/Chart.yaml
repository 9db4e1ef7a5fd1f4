apiVersion: v2
name: rollwatch
description: Watches each rollout's metrics, and says when to roll back and why.
version: 0.3.0
kubeVersion: ">=1.27.0-0"
