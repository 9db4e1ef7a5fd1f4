"""How input files are read and validated."""

from rollwatch.settings.base import Section


class DataSettings(Section):
    """How input files are read and validated."""
