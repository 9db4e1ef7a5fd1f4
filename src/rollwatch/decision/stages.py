"""What is worked out for a rollout before any model is asked, in training as in the service."""

from rollwatch.core.records import Flags, Floats, Rollout
from rollwatch.decision.channels import EvidenceChannels, PriorChannels, Screen
from rollwatch.decision.grading import Grading
from rollwatch.features.extractor import Extractor, ExtraFeaturizer, roles_of
from rollwatch.features.signals import Featurizer
from rollwatch.features.spec import FeatureSpec
from rollwatch.meaning.roles import Roles
from rollwatch.settings.decision import DecisionSettings


def learned_series(spec: FeatureSpec, roles: Roles) -> Flags:
    """Those of unknown kind that a model knows better than the built-in scorer does."""
    unknown = roles.of_kind("unknown") & ~roles.slicing.covered
    return unknown & bool(spec.families) & (spec.knows_unknown | roles.declared)


class Stages:
    """They start with the live values that the rollout already has."""

    def __init__(
        self,
        spec: FeatureSpec,
        rollout: Rollout,
        decision: DecisionSettings,
        extra: ExtraFeaturizer | None = None,
    ) -> None:
        roles = roles_of(rollout, decision)
        self.learned = learned_series(spec, roles)
        self.grading = Grading(rollout, roles, self.learned)
        self.screen = screen = (
            Screen(self.grading, "prior" in spec.families) if spec.families else None
        )
        channels: list[Featurizer] = []
        if screen and "evidence" in spec.families:
            channels.append(EvidenceChannels(self.grading, screen, self.learned))
        if screen and "prior" in spec.families:
            channels.append(PriorChannels(self.grading, screen, self.learned))
        aside = screen.unseen.hidden.T if screen else None
        self.extractor = Extractor(spec, rollout, decision, extra, roles, channels, aside)

    def update(
        self, live: Floats, control: Floats | None, excused: Flags | None = None, unchanged: int = 0
    ) -> tuple[int, int]:
        """Takes all values so far. Returns the first step, and row of features, that is new."""
        step = self.grading.update(live, control, excused, unchanged)
        if self.screen is None:
            return step, 0
        self.screen.update(step)
        return step, self.extractor.update(live, control, step, self.screen.unseen.hidden.T)
