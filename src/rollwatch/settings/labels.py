"""How people's scores and the bot's rules become one truth per deployment."""

from typing import Literal

from rollwatch.settings.base import Section


class LabelSettings(Section):
    """How people's scores and the bot's rules become one truth per deployment."""

    set: Literal["hard", "soft", "naive"] = "soft"
    """Faulty means that every labeler gave 3 (`hard`), or 2 or 3 (`soft`, `naive`)."""
