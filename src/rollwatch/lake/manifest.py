"""The list of the objects that make up a stored dataset, and of what was taken out of it."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from rollwatch.core.records import Deployment
from rollwatch.core.time import WEEK
from rollwatch.errors import FormatError

FORMAT_VERSION = 3
SINCE_FORMAT_2 = ("finest_step", "forgotten")
SINCE_FORMAT_3 = ("steps", "forgotten_deployments", "forgotten_services")
EVERY_SERVICE = ""
_CANONICAL = json.JSONEncoder(sort_keys=True, separators=(",", ":"))


def checksum_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def checksum_in(name: str) -> str:
    return name.rpartition("/")[2]


def stem_of(key: str) -> str:
    """A key less the number of its addition."""
    return key.partition(".")[0]


def week_in(key: str) -> int:
    return int(key) if key.isdigit() else int(stem_of(key).partition("@")[0])


def canonical(content: Any) -> bytes:
    return _CANONICAL.encode(content).encode()


@dataclass(frozen=True)
class Manifest:
    """Each object keeps the step at which it came, and is laid on `step_seconds` when read."""

    step_seconds: int
    series: dict[str, dict[str, str]] = field(default_factory=dict)
    """By service, then by week counted from 1970.

    `2950.003` is the third addition to a week, and `2950@300` its points at a second step.
    """
    ends: dict[str, int] = field(default_factory=dict)
    """By service, when its last step with a value ends."""
    own: dict[str, str] = field(default_factory=dict)
    """By deployment."""
    tables: dict[str, str] = field(default_factory=dict)
    definitions: dict[str, str] = field(default_factory=dict)
    finest_step: int | None = None
    """Format 2 set it where objects were finer than it said. They are averaged as they are read."""
    steps: dict[str, int] = field(default_factory=dict)
    """By checksum, the step of each object that is not at `step_seconds`."""
    forgotten: dict[str, list[list[int]]] = field(default_factory=dict)
    """By service, the ranges of time that were removed."""
    forgotten_deployments: dict[str, float] = field(default_factory=dict)
    """When each was removed."""
    forgotten_services: dict[str, list[float]] = field(default_factory=dict)
    """When each was removed, and the time up to which it had data."""

    def weeks(self, service: str) -> dict[int, dict[str, str]]:
        """Each week's objects by their keys, all in order."""
        found: dict[int, dict[str, str]] = {}
        for key, name in sorted(self.series.get(service, {}).items()):
            found.setdefault(week_in(key), {})[key] = name
        return dict(sorted(found.items()))

    def step_of(self, name: str) -> int:
        return self.steps.get(checksum_in(name), self.step_seconds)

    def layers(self, objects: Mapping[str, str]) -> dict[int, dict[str, str]]:
        """Objects by their step, the coarsest first."""
        found: dict[int, dict[str, str]] = {}
        for key, name in objects.items():
            found.setdefault(self.step_of(name), {})[key] = name
        return dict(sorted(found.items(), reverse=True))

    def service_step(self, service: str) -> int:
        """The step at which it has most weeks."""
        weeks = Counter(step for one in self.weeks(service).values() for step in self.layers(one))
        return min(weeks, key=lambda step: (-weeks[step], step))

    def deployment_step(self, deployment: Deployment) -> int | None:
        """None if nothing was measured in its week."""
        if name := self.own.get(deployment.id):
            return self.step_of(name)
        week = deployment.start // WEEK
        found = (
            [self.step_of(name) for key, name in objects.items() if week_in(key) == week]
            for service in deployment.services
            if (objects := self.series.get(service))
        )
        return max((min(steps) for steps in found if steps), default=None)

    def on_step(self, step_seconds: int, made: Mapping[str, int] | None = None) -> Self:
        """The same objects, read at a step. `made` has the step of new ones, by name."""
        steps = {
            checksum_in(name): step
            for name in self.measured
            if (step := (made or {}).get(name) or self.step_of(name)) != step_seconds
        }
        return replace(self, step_seconds=step_seconds, steps=steps)

    @property
    def _content(self) -> dict[str, Any]:
        """What an earlier format could hold is written as it was then, and keeps its version."""
        later = SINCE_FORMAT_2 + SINCE_FORMAT_3
        return {key: one for key, one in vars(self).items() if one or key not in later}

    @property
    def measured(self) -> set[str]:
        """The objects that hold series."""
        weeks = (name for by_week in self.series.values() for name in by_week.values())
        return {*weeks, *self.own.values()}

    @property
    def objects(self) -> set[str]:
        return {*self.measured, *self.tables.values()}

    @property
    def checksum(self) -> str:
        return checksum_of(canonical(self._content))

    @property
    def _format(self) -> int:
        keys = "".join(key for by_week in self.series.values() for key in by_week)
        used = self._content.keys()
        if "@" in keys or used & SINCE_FORMAT_3 or EVERY_SERVICE in self.forgotten:
            return 3
        return 2 if "." in keys or used & SINCE_FORMAT_2 else 1

    def to_bytes(self) -> bytes:
        document = {"format": self._format, "sha256": self.checksum, "content": self._content}
        return canonical(document)

    @classmethod
    def from_bytes(cls, content: bytes, address: str) -> Self:
        damaged = FormatError(f"{address}: the manifest is damaged. Restore it from a backup")
        try:
            document = json.loads(content)
            if document["format"] > FORMAT_VERSION:
                raise FormatError(
                    f"{address}: it has format {document['format']}, from a newer rollwatch. This "
                    f"one reads up to format {FORMAT_VERSION}: upgrade it"
                )
            manifest = cls(**document["content"])
            if manifest.checksum != document["sha256"]:
                raise damaged
        except (ValueError, KeyError, TypeError) as error:
            raise damaged from error
        return manifest
