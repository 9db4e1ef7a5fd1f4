"""What a judge would have said of past rollouts, and whether to trust it."""
