"""The bot that calls a deployment normal when nothing speaks against it."""

from collections import defaultdict

from rollwatch.data.dataset import Dataset
from rollwatch.data.records import Deployment, Incident
from rollwatch.features.roles import role_of
from rollwatch.settings.root import Settings

# Calling these normal would teach the model its own mistakes, or teach it from nothing.
NO_EVIDENCE = ("rolled_back_by_rollwatch", "unknown")


class Bot:
    """It only ever says "normal": a deployment that fails a rule stays unlabelled."""

    def __init__(self, dataset: Dataset, settings: Settings) -> None:
        self._dataset, self._rules, self._decision = dataset, settings.labels.bot, settings.decision
        self._incidents: dict[str, list[Incident]] = defaultdict(list)
        for incident in dataset.incidents if self._rules.avoid_incidents else ():
            self._incidents[incident.service].append(incident)
        self._good = {outcome.lower() for outcome in self._rules.good_outcomes} - set(NO_EVIDENCE)

    def _meets_incident(self, deployment: Deployment) -> bool:
        start = deployment.start - self._rules.incident_margin_seconds
        return any(
            incident.start < deployment.end and start < incident.end
            for service in deployment.services
            for incident in self._incidents[service]
        )

    def _reported(self, deployment: Deployment) -> bool:
        return all(
            flags.any() and flags.mean() >= self._rules.min_reported_share
            for flags in self._dataset.reported(deployment).values()
        )

    def _breaks_limit(self, deployment: Deployment) -> bool:
        policies = {name: self._decision.policy_for(name) for name in deployment.services}
        rules = [rule for policy in policies.values() for rule in policy.metrics.values()]
        if all(rule.min is None and rule.max is None for rule in rules):
            return False
        rollout = self._dataset.rollout(deployment)
        for (service, metric), values in zip(rollout.series, rollout.live, strict=True):
            role = role_of(metric, policies[service])
            judged = values[policies[service].warmup_steps :]
            if ((judged < role.lowest) | (judged > role.highest)).any():
                return True
        return False

    def calls_normal(self, deployment: Deployment) -> bool:
        return (
            self._rules.enabled
            and (deployment.outcome is None or deployment.outcome.lower() in self._good)
            and not self._meets_incident(deployment)
            and self._reported(deployment)
            and not (self._rules.respect_limits and self._breaks_limit(deployment))
        )
