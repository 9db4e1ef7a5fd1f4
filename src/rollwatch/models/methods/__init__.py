"""The deployment models, and the rivals that learn nothing."""
