"""The work that a replica does in the background."""
