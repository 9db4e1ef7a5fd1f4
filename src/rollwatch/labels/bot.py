"""The bot that calls a deployment normal when nothing speaks against it."""

from dataclasses import replace

import numpy as np

from rollwatch.core.dataset import Dataset
from rollwatch.core.incidents import Incidents
from rollwatch.core.records import Deployment
from rollwatch.features.conditioning import measure
from rollwatch.features.roles import Roles
from rollwatch.settings.root import Settings

# Calling these normal would teach the model its own mistakes, or teach it from nothing.
NO_EVIDENCE = ("rolled_back_by_rollwatch", "unknown")


class Bot:
    """It only ever says "normal": a deployment that fails a rule stays unlabelled."""

    def __init__(self, dataset: Dataset, settings: Settings) -> None:
        self._dataset, self._rules, self._decision = dataset, settings.labels.bot, settings.decision
        self._incidents = Incidents(dataset)
        self._good = {outcome.lower() for outcome in self._rules.good_outcomes} - set(NO_EVIDENCE)

    def _meets_incident(self, deployment: Deployment) -> bool:
        start = deployment.start - self._rules.incident_margin_seconds
        return bool(self._incidents.during(replace(deployment, start=start)))

    def _reported(self, deployment: Deployment) -> bool:
        return all(
            flags.any() and flags.mean() >= self._rules.min_reported_share
            for flags in self._dataset.reported(deployment).values()
        )

    def _breaks_limit(self, deployment: Deployment) -> bool:
        policies = map(self._decision.policy_for, deployment.services)
        rules = [rule for policy in policies for rule in policy.metrics.values()]
        if all(rule.min is None and rule.max is None for rule in rules):
            return False
        rollout = self._dataset.rollout(deployment)
        roles = Roles.of(rollout.series, rollout.history, self._decision, rollout.definitions)
        values = measure(rollout.live, roles)
        warmup = roles.per_service("warmup_steps", np.int64)[roles.service]
        judged = np.arange(values.shape[1]) >= warmup[:, None]
        outside = (values < roles.lowest[:, None]) | (values > roles.highest[:, None])
        return bool((outside & judged).any())

    def calls_normal(self, deployment: Deployment) -> bool:
        return (
            self._rules.enabled
            and (deployment.outcome is None or deployment.outcome.lower() in self._good)
            and not (self._rules.avoid_incidents and self._meets_incident(deployment))
            and self._reported(deployment)
            and not (self._rules.respect_limits and self._breaks_limit(deployment))
        )
