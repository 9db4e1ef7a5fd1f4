"""Backups, and checks of an installation."""
