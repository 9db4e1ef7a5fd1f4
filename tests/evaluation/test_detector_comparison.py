import numpy as np

from rollwatch.evaluation.detectors.compare import differences
from rollwatch.evaluation.detectors.figures import Judged, service_figures
from rollwatch.numerics.ranges import flags_of
from rollwatch.settings import Settings

SETTINGS = Settings().changed(evaluation={"bootstrap_rounds": 200})


def detector(incidents, missed):
    real = np.array([(200 * place + 90, 200 * place + 110) for place in range(incidents)])
    scores = np.random.default_rng(0).random(200 * incidents) + flags_of(
        real[missed:], 200 * incidents
    )
    judged = Judged(scores, scores > 1, np.ones(len(scores), bool), real, ["x"] * incidents, 60)
    return {"cart": judged}, service_figures(judged, SETTINGS.detector.judging)


def gains(own, other):
    return differences(*zip(own, other, strict=True), SETTINGS)


def test_the_same_loss_is_doubtful_on_few_incidents_and_clear_on_many():
    few, many = (gains(detector(count, count // 4), detector(count, 0)) for count in (4, 60))
    for name in ("range_f1", "auprc"):
        assert few[name].low < many[name].low < many[name].value < many[name].high < 0
        assert few[name].high > -0.02


def test_a_detector_does_not_differ_from_itself():
    found = gains(detector(8, 3), detector(8, 3))
    assert {(one.low, one.value, one.high) for one in found.values()} == {(0, 0, 0)}
    assert set(found) == {"alarm_rate", "range_f1", "auprc"}
