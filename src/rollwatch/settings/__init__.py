"""Settings: frozen, checked, and read from one file and the environment."""

from rollwatch.settings.loading import load_settings
from rollwatch.settings.root import Settings

__all__ = ["Settings", "load_settings"]
