"""The step that fills the feature cache. It imports little, since it often has little to do."""

from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Truth
from rollwatch.features import batch
from rollwatch.labels import truth
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.models import training
from rollwatch.models.windows import is_window, with_windows
from rollwatch.settings import Settings
from rollwatch.steps.context import Context, Outcome
from rollwatch.steps.ingestion import resolved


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


def featurize(context: Context) -> Outcome:
    settings = context.settings
    version = context.given.get("data_version") or resolved(context.options.data_version, settings)
    dataset, truths = examples(version, settings)
    plan = training.plan(dataset, truths, settings)
    computed, total = batch.fill_cache(dataset, plan, settings), len(plan.deployments)
    windows = sum(is_window(one.id) for one in plan.deployments)
    cut = f" and {windows:,} windows cut from the metrics" if windows else ""
    return Outcome(
        f"{total - windows:,} deployments{cut}, {total - computed:,} of them from the cache.",
        {"data_version": version},
        {"computed": computed, "cached": total - computed},
    )
