"""The detector's branch. Data that is too thin for it skips the branch, and says why."""

from rollwatch.core.files import write_json
from rollwatch.detectors.bundle import load_detector, save_detector
from rollwatch.errors import TooLittleDataError
from rollwatch.evaluation.detectors import evaluate
from rollwatch.evaluation.detectors.report import write_report
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry.records import BUNDLE, EVALUATION, REPORT
from rollwatch.steps.context import Context, Outcome
from rollwatch.steps.ingestion import resolved
from rollwatch.steps.slate.training import hand_on_record, slate_in, train_slate


def train_detector(context: Context) -> Outcome:
    settings = context.settings
    if not settings.detector.enabled:
        return Outcome("No detector: detector.enabled is false.", skipped=True)
    version = context.given.get("data_version") or resolved(context.options.data_version, settings)
    try:
        return train_slate("detector", version, context)
    except TooLittleDataError as error:
        return Outcome(f"No detector could be trained: {error}.", skipped=True)


def evaluate_detector(context: Context) -> Outcome:
    settings, version = context.settings, context.given["data_version"]
    bundle = load_detector(context.input / BUNDLE)
    try:
        evaluation = evaluate.evaluate_detector(bundle, open_snapshot(version, settings), settings)
    except TooLittleDataError as error:
        return Outcome(f"The detector could not be evaluated: {error}.", skipped=True)
    evaluation = evaluation.model_copy(update={"slate": slate_in(context.input)})
    save_detector(bundle, context.output / BUNDLE)
    hand_on_record(context)
    write_json(context.output / EVALUATION, evaluation.model_dump(mode="json"))
    write_report(evaluation, context.output / REPORT)
    figures, provisional = evaluation.figures, evaluation.judged_by != "incidents"
    summary = (
        "No incidents to judge by; alarms on {alarm_rate:.1%} of held-out steps."
        if provisional
        else "Range F1 {range_f1:.3f} and AUPRC {auprc:.3f} in held-out time."
    )
    details = {
        "data_version": version,
        "name": bundle.name,
        "provisional": provisional,
        "threshold": bundle.threshold,
        "figures": figures,
    }
    return Outcome(summary.format(**figures), details, figures)
