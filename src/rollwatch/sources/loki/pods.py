"""Tells a rollout's new pods from the others, by a version label or by their names."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from rollwatch.settings.loki import LokiSettings
from rollwatch.settings.promql import literal_pattern
from rollwatch.sources.base import Scope
from rollwatch.sources.loki.api import quoted
from rollwatch.sources.prometheus import pods


class Split(NamedTuple):
    """A label, and patterns of its values."""

    label: str
    is_version: bool
    new: str
    stable: str | None

    def only(self, streams: str, pattern: str) -> str:
        return f"{streams.removesuffix('}')}, {self.label}=~{quoted(pattern)}}}"

    def without(self, streams: str, *patterns: str) -> str:
        more = "".join(f", {self.label}!~{quoted(one)}" for one in patterns)
        return f"{streams.removesuffix('}')}{more}}}"

    def is_stable(self, labels: Mapping[str, str]) -> bool:
        return bool(self.stable and re.fullmatch(self.stable, labels.get(self.label, "")))

    def revision_of(self, labels: Mapping[str, str]) -> str | None:
        """The pattern of all pods of the same revision as a line's."""
        value = labels.get(self.label, "")
        if self.is_version:
            return literal_pattern(value) or None
        prefix = value.rpartition("-")[0]
        return f"{literal_pattern(prefix)}-{pods.SUFFIX}" if prefix else None


def splits(settings: LokiSettings, workload: str, scope: Scope) -> list[Split]:
    """The ways to try, in their order."""
    new, stable, found = scope.get("revision"), scope.get("stable_revision"), []
    if new and new == stable:
        return []
    if new and settings.version_label:
        patterns = literal_pattern(new), literal_pattern(stable) if stable else None
        found.append(Split(settings.version_label, True, *patterns))
    new, stable = pods.new_pods(workload, scope), pods.stable_pods(workload, scope)
    if new != pods.all_pods(workload) and not pods.look_alike(workload, scope):
        found.append(Split(settings.pod_label, False, new, stable))
    return found
