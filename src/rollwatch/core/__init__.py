"""Records, time, files and the small helpers that every layer uses."""
