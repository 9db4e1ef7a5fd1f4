"""The bot, which labels a deployment by its outcome and by what followed it."""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import replace

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.incidents import Incidents
from rollwatch.core.memory import Span
from rollwatch.core.outcomes import failure_in
from rollwatch.core.records import Deployment, Truth, is_window
from rollwatch.features.conditioning import measure
from rollwatch.lake.memo import Memo
from rollwatch.meaning.roles import Roles
from rollwatch.settings.root import Settings

# Calling these normal would teach the model its own mistakes, or teach it from nothing.
NO_EVIDENCE = ("rolled_back_by_rollwatch", "unknown")


class Bot:
    """Its labels are weak: they train, and are never the yardstick of a model's accuracy."""

    def __init__(self, dataset: Dataset, settings: Settings, memo: Memo | None = None) -> None:
        self._memo = memo
        self._dataset, self._rules, self._decision = dataset, settings.labels.bot, settings.decision
        self._incidents = Incidents(dataset)
        self._good = {outcome.lower() for outcome in self._rules.good_outcomes} - set(NO_EVIDENCE)
        self._bad = {outcome.lower() for outcome in self._rules.bad_outcomes}
        self._weights, self._starts = settings.labels.weights, defaultdict(list)
        for one in sorted(dataset.deployments, key=lambda one: one.start):
            for service in () if is_window(one.id) else one.services:
                self._starts[service].append(one.start)
        self._late_faults = defaultdict(list)
        for span in dataset.late_faults:
            self._late_faults[span.service].append(span)

    def failed_late(self, deployment: Deployment) -> bool:
        """Whether the watch after it found harm."""
        return not is_window(deployment.id) and any(
            span.is_same(Span(service, deployment.start, deployment.end))
            for service in deployment.services
            for span in self._late_faults.get(service, ())
        )

    def _incident_followed(self, deployment: Deployment) -> bool:
        """Once the next deployment of a service has begun, an incident is put down to that."""
        for service in deployment.services:
            starts, end = (
                self._starts[service],
                deployment.end + self._rules.incident_follows_seconds,
            )
            later = starts[bisect_left(starts, deployment.end) :][:1]
            if self._incidents.beginning(service, deployment.start, min([end, *later])):
                return True
        return False

    def suspicion(self, deployment: Deployment) -> Truth | None:
        """The label of a deployment that was likely harmful. It reads no metrics."""
        outcome = (deployment.outcome or "").lower()
        if not self._rules.enabled or outcome in NO_EVIDENCE or is_window(deployment.id):
            return None
        if outcome not in self._good and self._bad & {outcome, failure_in(outcome)}:
            return Truth(True, "bot", "outcome", self._weights.outcome)
        if self._rules.avoid_incidents and self._incident_followed(deployment):
            return Truth(True, "bot", "incident", self._weights.incident)
        if self.failed_late(deployment):
            return Truth(True, "bot", "late_fault", self._weights.incident)
        return None

    def _meets_incident(self, deployment: Deployment) -> bool:
        start = deployment.start - self._rules.incident_margin_seconds
        return bool(self._incidents.during(replace(deployment, start=start)))

    def _reported(self, deployment: Deployment, dataset: Dataset) -> bool:
        return all(
            flags.any() and flags.mean() >= self._rules.min_reported_share
            for flags in dataset.reported(deployment).values()
        )

    def _breaks_limit(self, deployment: Deployment, dataset: Dataset) -> bool:
        policies = map(self._decision.policy_for, deployment.services)
        rules = [rule for policy in policies for rule in policy.metrics.values()]
        if all(rule.min is None and rule.max is None for rule in rules):
            return False
        rollout = dataset.rollout(deployment)
        roles = Roles.of(rollout.series, rollout.history, self._decision, rollout.definitions)
        values = measure(rollout.live, roles)
        warmup = roles.per_service("warmup_steps", np.int64)[roles.service]
        judged = np.arange(values.shape[1]) >= warmup[:, None]
        outside = (values < roles.lowest[:, None]) | (values > roles.highest[:, None])
        return bool((outside & judged).any())

    def _looks_sound(self, deployment: Deployment) -> bool:
        def look(dataset: Dataset) -> bool:
            limits = self._rules.respect_limits
            reported = self._reported(deployment, dataset)
            return reported and not (limits and self._breaks_limit(deployment, dataset))

        memo, dataset = self._memo, self._dataset
        return memo.of_deployment(dataset, deployment, look) if memo else look(dataset)

    def met_trouble(self, deployment: Deployment) -> bool:
        """Whether an incident or a late fault speaks against it."""
        if self._late_faults and self.failed_late(deployment):
            return True
        if not (self._rules.avoid_incidents and self._dataset.incidents):
            return False
        return self._meets_incident(deployment) or self._incident_followed(deployment)

    def passes(self, deployment: Deployment) -> bool:
        """Whether neither its outcome nor any trouble speaks against it."""
        if deployment.outcome is not None and deployment.outcome.lower() not in self._good:
            return False
        return not self.met_trouble(deployment)

    def calls_normal(self, deployment: Deployment) -> bool:
        rules = self._rules
        if is_window(deployment.id):
            passes = not (rules.avoid_incidents and self._meets_incident(deployment))
        else:
            passes = self.passes(deployment)
        return rules.enabled and passes and self._looks_sound(deployment)

    def label(self, deployment: Deployment) -> Truth | None:
        if not self.calls_normal(deployment):
            return self.suspicion(deployment)
        if deployment.outcome is None:
            return Truth(False, "bot", None, self._weights.rules)
        return Truth(False, "bot", "outcome", self._weights.outcome)
