"""The steps that fit and measure the deployment model."""

import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from rollwatch.core.dataset import Dataset
from rollwatch.core.files import write_json
from rollwatch.core.records import Truth, is_window
from rollwatch.evaluation.compare import built_in_figures
from rollwatch.evaluation.evaluate import evaluate_version
from rollwatch.evaluation.examples import examples, hindsight_in
from rollwatch.evaluation.figures import tally
from rollwatch.evaluation.origins import load_fits
from rollwatch.evaluation.report import write_report
from rollwatch.evaluation.results import Evaluation
from rollwatch.evaluation.scoring import score_deployments
from rollwatch.evaluation.threshold import with_threshold
from rollwatch.models.bundle import Bundle, save_bundle
from rollwatch.registry.records import BUNDLE, EVALUATION, ORIGINS, REPORT, VERDICTS
from rollwatch.settings import Settings
from rollwatch.steps.context import Context, Outcome
from rollwatch.steps.slate.training import hand_on_record, slate_in, train_slate
from rollwatch.training.stacking import load_bundle

# Each costs a replay, which is as dear as featurizing it.
MOST_UNLABELLED_VERDICTS = 2_000
STOPPED = {
    "recall": "rollouts labelled faulty",
    "false_rollback_rate": "labelled healthy",
    "suspect_recall": "likely harmful ones",
    "alarm_rate": "real rollouts not known to be harmful",
    "window_alarm_rate": "quiet windows",
    "injected_recall": "injected faults",
    "launch_alarm_rate": "injected harmless launches",
}
VERDICT_COLUMNS = pa.schema(
    {
        "deployment_id": pa.string(),
        "score": pa.float64(),
        "verdict": pa.string(),
        "decided_at": pa.int64(),
        "top_metrics": pa.list_(pa.string()),
        "embedding": pa.list_(pa.float32()),
    }
)


def train(context: Context) -> Outcome:
    return train_slate("model", context.given["data_version"], context)


def _write_verdicts(
    path: Path, bundle: Bundle, dataset: Dataset, truths: Mapping[str, Truth], settings: Settings
) -> None:
    """For the console's lists: all that people labelled, and the newest of the rest."""
    labelled = {name for name, known in truths.items() if known.by == "people"}
    real = [one for one in dataset.deployments if not is_window(one.id)]
    others = sorted((one for one in real if one.id not in labelled), key=lambda one: one.start)
    chosen = [one for one in real if one.id in labelled] + others[-MOST_UNLABELLED_VERDICTS:]
    rows = [
        {**vars(one), "top_metrics": one.explanation.top_metrics}
        for one in score_deployments(bundle, dataset, chosen, settings, for_lists=True)
    ]
    pq.write_table(pa.Table.from_pylist(rows, VERDICT_COLUMNS), path)


def _summary(evaluation: Evaluation) -> str:
    stopped = [
        "{:,} of {:,} {}".format(*tally(evaluation.cases, name), words)
        for name, words in STOPPED.items()
        if name in evaluation.figures and (name != "alarm_rate" or evaluation.unlabelled)
    ]
    if not stopped:
        return "There is too little held-out data to measure the model."
    provisional = "Provisional. " * evaluation.provisional
    return f"{provisional}On the test split, it stops {'; '.join(stopped)}."


def evaluate(context: Context) -> Outcome:
    settings, version = context.settings, context.given["data_version"]
    earlier = context.repeats and (context.repeats.evaluation or context.repeats.training)
    hindsight = earlier.hindsight if earlier else hindsight_in(settings, context.options.until)
    dataset, truths = examples(version, settings, hindsight=hindsight)
    bundle = with_threshold(load_bundle(context.input / BUNDLE), dataset, truths, settings)
    if fits := load_fits(context.input / ORIGINS):
        shutil.copytree(context.input / ORIGINS, context.output / ORIGINS)
    evaluation = evaluate_version(bundle, fits, dataset, truths, settings)
    evaluation = evaluation.model_copy(update={"slate": slate_in(context.input)})
    bundle = replace(bundle, provisional=bundle.provisional or evaluation.provisional)
    save_bundle(bundle, context.output / BUNDLE)
    hand_on_record(context, hindsight)
    write_json(context.output / EVALUATION, evaluation.model_dump(mode="json"))
    write_report(context.output / REPORT, evaluation, settings)
    _write_verdicts(context.output / VERDICTS, bundle, dataset, truths, settings)
    details = {
        "data_version": version,
        "name": bundle.name,
        "provisional": bundle.provisional,
        "refitted": evaluation.refitted,
        "threshold": bundle.threshold,
        "figures": evaluation.values(),
        "built_in": built_in_figures(evaluation.cases),
    }
    return Outcome(_summary(evaluation), details, evaluation.values())
