"""Running a fitted detector over held-out time, as `rollwatch detect` would."""

import time
from dataclasses import replace

from rollwatch.core.dataset import Dataset
from rollwatch.core.progress import track
from rollwatch.core.time import minute
from rollwatch.detectors.bundle import DetectorBundle
from rollwatch.detectors.fitting import validated
from rollwatch.detectors.fleet import launches_of
from rollwatch.errors import InputError, TooLittleDataError
from rollwatch.evaluation.classification import classified
from rollwatch.evaluation.detectors.compare import differences
from rollwatch.evaluation.detectors.figures import (
    Judged,
    curves_of,
    joined,
    mean_figures,
    recall_by_type,
    service_figures,
)
from rollwatch.evaluation.detectors.results import DetectorEvaluation
from rollwatch.settings.root import Settings


def _note(incidents: int, start: int) -> str:
    since = minute(start)
    if not incidents:
        return (
            f"There are no incidents to judge by from {since} on, so the detector is judged "
            "only by how often it alarms in that held-out time. That says nothing of what it finds."
        )
    noun = "incident" if incidents == 1 else "incidents"
    return (
        f"Judged by {incidents} {noun} in the held-out time from {since} on, at the threshold "
        "chosen beforehand and with no point adjustment."
    )


def _measure(
    bundle: DetectorBundle, dataset: Dataset, start: int, settings: Settings
) -> tuple[DetectorEvaluation, dict[str, Judged]]:
    how = settings.detector.judging
    judged: dict[str, Judged] = {}
    seconds, steps, end = 0.0, 0, start
    for service in track(dataset.services, "services scored", len(dataset.services)):
        frame = dataset.frame(service)
        began = time.perf_counter()
        found = bundle.detect(frame, start, launches=launches_of(dataset, service))
        seconds += time.perf_counter() - began
        if len(found.scores):
            judged[service] = Judged.of(found, dataset.incidents, how.skip_aftermath)
            steps += int(found.observed.sum())
            end = max(end, found.time_of(len(found.scores)))
    services = {service: service_figures(one, how) for service, one in judged.items()}
    figures = mean_figures(services.values())
    if "alarm_rate" not in figures:
        raise TooLittleDataError(f"the detector could judge no normal step from {minute(start)} on")
    figures |= {"score_seconds": seconds, "points_per_second": steps / seconds}
    together = joined(list(judged.values()))
    incidents, counted = len(together.real), together.observed | together.truth
    steps_of = (one[counted] for one in (together.truth, together.alarms, together.scores))
    evaluation = DetectorEvaluation(
        detector=bundle.name,
        judged_by="incidents" if incidents else "alarm_rate",
        note=_note(incidents, start),
        start=start,
        end=end,
        threshold=bundle.threshold,
        threshold_rule=bundle.threshold_rule,
        false_alarms_allowed=bundle.false_alarms_per_week,
        incidents=incidents,
        figures=figures,
        services=services,
        recall_by_type=recall_by_type(together),
        curves=curves_of(together, how),
        classification=classified(("normal step", "incident step"), *steps_of),
    )
    return evaluation, judged


def evaluate(
    bundle: DetectorBundle, dataset: Dataset, start: int, settings: Settings
) -> DetectorEvaluation:
    """Adapts to each service before `start`, and judges every step from there on."""
    return _measure(bundle, dataset, start, settings)[0]


def evaluate_detector(
    bundle: DetectorBundle,
    dataset: Dataset,
    settings: Settings,
    champion: DetectorBundle | None = None,
) -> DetectorEvaluation:
    """Judges a detector on the time that it has not seen, and the champion on the same steps."""
    evaluation, own = _measure(bundle, dataset, bundle.fitted_until, settings)
    if champion is None:
        return evaluation
    try:
        if reasons := champion.mismatches(dataset.step_seconds, dataset.definitions):
            raise InputError("; ".join(reasons))
        # Fewer false alarms find fewer incidents. That is the person's choice, and no fault.
        asked = bundle.false_alarms_per_week and settings.detector.threshold.false_alarms_per_week
        if asked and asked != champion.false_alarms_per_week:
            champion = replace(champion, fitted_until=bundle.fitted_until)
            champion = validated(champion, dataset, settings)[0]
            note = f"{evaluation.note} The champion was set to the same number of false alarms."
            evaluation = evaluation.model_copy(update={"note": note})
        theirs, other = _measure(champion, dataset, bundle.fitted_until, settings)
    except InputError as error:
        note = f"{evaluation.note} The champion cannot be compared: {error}."
        return evaluation.model_copy(update={"note": note})
    gains = differences((own, other), (evaluation.figures, theirs.figures), settings)
    return evaluation.model_copy(update={"champion": theirs.figures, "differences": gains})
