"""The step that fills the feature cache. It imports little, since it often has little to do."""

from rollwatch.core.records import is_window
from rollwatch.decision.examples import featurize_one
from rollwatch.evaluation.examples import examples
from rollwatch.features import batch
from rollwatch.models import training
from rollwatch.steps.context import Context, Outcome
from rollwatch.steps.ingestion import resolved


def featurize(context: Context) -> Outcome:
    settings = context.settings
    version = context.given.get("data_version") or resolved(context.options.data_version, settings)
    dataset, truths = examples(version, settings)
    plan = training.plan(dataset, truths, settings)
    computed, total = (
        batch.fill_cache(dataset, plan, settings, featurize_one),
        len(plan.deployments),
    )
    windows = sum(is_window(one.id) for one in plan.deployments)
    cut = f" and {windows:,} windows cut from the metrics" if windows else ""
    return Outcome(
        f"{total - windows:,} deployments{cut}, {total - computed:,} of them from the cache.",
        {"data_version": version},
        {"computed": computed, "cached": total - computed},
    )
