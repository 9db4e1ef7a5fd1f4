"""The stored data: its revisions, validation, splits and snapshots."""
