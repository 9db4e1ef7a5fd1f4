"""From a rollout's values to a verdict: meaning, yardstick, comparison, rules, model."""
