"""From scores and safety rules to a verdict."""
