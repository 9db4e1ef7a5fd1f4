"""The rules by which a change is harm: one class, and one kernel, for each."""
