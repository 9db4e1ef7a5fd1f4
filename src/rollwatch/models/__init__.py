"""Models that score a whole deployment."""
