"""The one way from a rollout's values to a verdict, for evaluation, replay and the service."""

from rollwatch.core.records import Rollout
from rollwatch.decision.assessment import Assessment
from rollwatch.decision.session import Session
from rollwatch.errors import InputError
from rollwatch.features.extractor import Extractor
from rollwatch.features.spec import FeatureSpec
from rollwatch.models.bundle import Bundle
from rollwatch.models.methods import rule
from rollwatch.settings.decision import DecisionSettings


class Judge:
    """A model and a team's rules. Without a bundle, the label-free rule judges, at any step.

    Threads may share a judge, but not a session.
    """

    def __init__(self, bundle: Bundle | None, decision: DecisionSettings) -> None:
        self.bundle, self.decision = bundle, decision
        self.threshold = decision.threshold or (bundle.threshold if bundle else rule.THRESHOLD)

    def open(self, rollout: Rollout) -> Session:
        """Learns the rollout's history, and judges the live values that it already has."""
        bundle = self.bundle
        if bundle is None:
            spec = FeatureSpec(step_seconds=rollout.step_seconds, families=("relative",))
            return self.resume(Extractor(spec, rollout, self.decision))
        if rollout.step_seconds != bundle.step_seconds:
            raise InputError(
                f"the data has a step of {rollout.step_seconds} s, but the model was trained on "
                f"steps of {bundle.step_seconds} s"
            )
        return self.resume(Extractor(bundle.spec, rollout, self.decision, bundle.detector))

    def resume(self, extractor: Extractor) -> Session:
        """Judges what was extracted already, so that many models can share one extraction."""
        model = self.bundle.model if self.bundle else rule.RelativeRule()
        return Session(extractor, model, self.threshold, by_rule=self.bundle is None)

    def replay(self, rollout: Rollout) -> Assessment:
        """What the service would have said, had it been sent this rollout step by step."""
        return self.open(rollout).assessment
