"""Files as people and tools save them, turned into tables of typed cells."""
