"""Dataset folders, as people and tools save them."""
