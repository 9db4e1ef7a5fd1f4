"""What a model is fitted and measured on."""

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Truth
from rollwatch.labels import truth
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.models.windows import with_windows
from rollwatch.settings import Settings


def examples(
    version: str, settings: Settings, with_bot: bool = False
) -> tuple[Dataset, dict[str, Truth]]:
    """A snapshot, topped up with windows where deployments are few, and its truths.

    Only fitting needs the bot's, and the bot has to load every service.
    """
    dataset = open_snapshot(version, settings)
    people_only = settings.changed(labels={"bot": {"enabled": False}})
    truths = truth.assign(dataset, settings if with_bot else people_only)
    return with_windows(dataset, settings), truths
