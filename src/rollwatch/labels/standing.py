"""Whether a past release is taken for a good one, by what people and the bot say of it."""

from collections.abc import Sequence

from rollwatch.core.agreement import agreement
from rollwatch.core.memory import Standing
from rollwatch.core.records import Deployment, is_window
from rollwatch.labels.bot import Bot


def standing(deployment: Deployment, scores: Sequence[int], bot: Bot) -> Standing | None:
    """None if it is not. It reads no metrics."""
    said = agreement(scores)
    if said == "normal":
        return "label"
    if said in ("faulty", "disputed") or is_window(deployment.id) or not bot.passes(deployment):
        return None
    return "unopposed" if deployment.outcome is None else "outcome"
