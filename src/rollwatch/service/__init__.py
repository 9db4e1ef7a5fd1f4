"""The scoring service, its rollout adapters and the web console."""
