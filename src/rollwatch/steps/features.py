"""The step that fills the feature cache. It imports little, since it often has little to do."""

from rollwatch.core.records import is_window
from rollwatch.evaluation import origins
from rollwatch.evaluation.examples import examples
from rollwatch.models import training
from rollwatch.models.catalog import MODELS
from rollwatch.steps.context import Context, Outcome
from rollwatch.steps.ingestion import resolved
from rollwatch.training import batch


def featurize(context: Context) -> Outcome:
    settings = context.settings
    version = context.given.get("data_version") or resolved(context.options.data_version, settings)
    dataset, truths = examples(version, settings)
    plans = {}
    for name in settings.model.candidates:
        learned = origins.for_serving(dataset) if MODELS.load(name).corrects_prior else dataset
        plan = training.plan(learned, truths, settings.changed(model={"name": name}))
        plans[plan.spec.families, plan.inject] = plan
    counts = [batch.fill_cache(dataset, one, settings) for one in plans.values()]
    plan, computed = next(iter(plans.values())), counts[0]
    total = len(plan.deployments)
    windows = sum(is_window(one.id) for one in plan.deployments)
    cut = f" and {windows:,} windows cut from the metrics" if windows else ""
    return Outcome(
        f"{total - windows:,} deployments{cut}, {total - computed:,} of them from the cache.",
        {"data_version": version},
        {"computed": computed, "cached": total - computed},
    )
