"""What a model is fitted and measured on."""

from dataclasses import replace

from rollwatch.core.dataset import Dataset
from rollwatch.core.memory import Hindsight
from rollwatch.core.records import Truth
from rollwatch.labels import truth
from rollwatch.labels.current import late_faults_in
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.models.windows import with_windows
from rollwatch.settings import Settings
from rollwatch.store import strikes


def hindsight_in(settings: Settings, until: int | None = None) -> Hindsight:
    """Not the home's traces, so that the same snapshot trains the same model anywhere."""
    return Hindsight(strikes.struck(settings), late_faults_in(settings, until))


def examples(
    version: str, settings: Settings, with_bot: bool = False, hindsight: Hindsight | None = None
) -> tuple[Dataset, dict[str, Truth]]:
    """A snapshot, topped up with windows where deployments are few, and its truths.

    Only fitting needs the bot's, and the bot has to load every service.
    """
    known = hindsight or hindsight_in(settings)
    dataset = replace(open_snapshot(version, settings), **known._asdict())
    people_only = settings.changed(labels={"bot": {"enabled": False}})
    truths = truth.assign(dataset, settings if with_bot else people_only)
    return with_windows(dataset, settings), truths
