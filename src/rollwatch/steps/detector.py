"""The work of the detector branch. It needs metrics, and no deployments."""

from rollwatch.data.dataset import Dataset
from rollwatch.detectors.bundle import DetectorBundle
from rollwatch.detectors.fitting import fit_detector, held_out_start
from rollwatch.errors import InputError
from rollwatch.evaluation.detectors.evaluate import evaluate
from rollwatch.evaluation.detectors.results import DetectorEvaluation
from rollwatch.settings.root import Settings


def train_detector(dataset: Dataset, settings: Settings) -> DetectorBundle:
    """Fits the detector and its threshold before the test period. Too little data is an error."""
    return fit_detector(dataset, settings, held_out_start(dataset, settings))


def evaluate_detector(
    bundle: DetectorBundle,
    dataset: Dataset,
    settings: Settings,
    champion: DetectorBundle | None = None,
) -> DetectorEvaluation:
    """Judges a detector on the time that it has not seen, and the champion on the same steps."""
    evaluation = evaluate(bundle, dataset, bundle.fitted_until, settings)
    if champion is None:
        return evaluation
    try:
        if reasons := champion.mismatches(dataset.step_seconds, dataset.definitions):
            raise InputError("; ".join(reasons))
        figures = evaluate(champion, dataset, bundle.fitted_until, settings).figures
    except InputError as error:
        note = f"{evaluation.note} The champion cannot be compared: {error}."
        return evaluation.model_copy(update={"note": note})
    return evaluation.model_copy(update={"champion": figures})
