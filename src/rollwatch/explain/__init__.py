"""Which series drove a verdict or an alarm."""
