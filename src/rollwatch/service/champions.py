"""The versions that this replica serves. A version is loaded and tried before it is swapped in."""

import logging
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from rollwatch.decision.judge import Judge
from rollwatch.errors import FormatError, RollwatchError, UnavailableError
from rollwatch.explain.rollout import explain
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.records import Trial, Version
from rollwatch.registry.registry import Registry
from rollwatch.registry.rehearsal import HEALTHY_STEPS, rehearsed_session
from rollwatch.registry.trial import takes
from rollwatch.settings.decision import DecisionSettings
from rollwatch.store.deployments import Record
from rollwatch.store.overrides import revision_of

if TYPE_CHECKING:
    from rollwatch.detectors.bundle import DetectorBundle

log = logging.getLogger(__name__)
RETRY_SECONDS = 10
LOADED_VERSIONS = 8


@dataclass(frozen=True)
class Assignment:
    """Who judges a deployment, and on which step. No version means the built-in judge."""

    version: str | None
    judge: Judge
    step_seconds: int
    notice: str | None = None


class Champions:
    """Whatever goes wrong with a new champion, the one before it goes on serving."""

    def __init__(self, registry: Registry, decision: DecisionSettings) -> None:
        self._registry = registry
        self.use(decision)
        self._checked = lru_cache(LOADED_VERSIONS)(self._load_and_try)
        self._serving: dict[Kind, tuple[str, Any]] = {}
        self._failures: dict[tuple[Kind, str], tuple[float, RollwatchError]] = {}
        self._problems: dict[Kind, str] = {}
        self._reverted: set[str] = set()
        self._trial: tuple[str, Trial] | None = None
        self._warmed: set[str | None] = set()
        self._refreshing = threading.Lock()

    def use(self, decision: DecisionSettings) -> None:
        self._rule = Judge(None, decision)

    @property
    def _decision(self) -> DecisionSettings:
        return self._rule.decision

    def is_outdated(self, assignment: Assignment) -> bool:
        """Whether the settings have changed since it was made."""
        return assignment.judge.decision is not self._decision

    def _load_and_try(self, kind: Kind, version: str) -> Any:
        bundle = self._registry.load(self._registry.find(version, kind))
        if not np.isfinite(KINDS[kind].rehearsal(bundle, self._decision)).all():
            raise FormatError("its scores are not numbers")
        return bundle

    def _bundle(self, kind: Kind, version: str) -> Any:
        """Raises `UnavailableError` if a store is down, and `FormatError` for all else."""
        serving, bundle = self._serving.get(kind, (None, None))
        if serving == version:
            return bundle
        retry_at, failure = self._failures.get((kind, version), (0.0, None))
        if failure is not None and time.monotonic() < retry_at:
            raise failure.with_traceback(None)
        try:
            return self._checked(kind, version)
        except Exception as error:
            # The check after a promotion reads "for now" as no reason to revert.
            passing = isinstance(error, UnavailableError)
            fault, when = (UnavailableError, " for now") if passing else (FormatError, "")
            failure = fault(f"{kind} version {version} cannot be used{when}: {error}")
            self._failures[kind, version] = time.monotonic() + RETRY_SECONDS, failure
            raise failure from error

    def start(self) -> None:
        """The first refresh. Where the champion is unusable, the one before it serves."""
        self.refresh()
        for kind in list(self._problems):
            for earlier in self._registry.predecessors(kind):
                if kind not in self._serving:
                    self._swap_in(kind, earlier)
        if "model" not in self._serving:
            rehearsed_session(None, self._decision)

    def warm_up(self) -> None:
        """Loads what explaining needs, which is too slow for the start or the first rollback."""
        version, bundle = self._serving.get("model", (None, None))
        if version not in self._warmed:
            self._warmed.add(version)
            # Where a rule calls harm, it explains the step, and the model is never asked.
            rehearsal = rehearsed_session(bundle, DecisionSettings())
            rehearsal.shares(HEALTHY_STEPS - 1)
            explain(rehearsal)

    def _swap_in(self, kind: Kind, version: Version) -> RollwatchError | None:
        number = str(version.number)
        if self.version(kind) != number:
            try:
                self._serving[kind] = number, self._bundle(kind, number)
            except RollwatchError as error:
                return error
            log.info("Serving %s", version, extra={"kind": kind, "version": number})
        return None

    def refresh(self) -> None:
        """Follows the registry."""
        with self._refreshing:
            for kind in KINDS:
                champion = self._registry.champion(kind)
                problem = self._swap_in(kind, champion) if champion else None
                # What was reverted stops even if its successor cannot be loaded here.
                if champion is None or (problem and self.version(kind) in self._withdrawn(kind)):
                    self._serving.pop(kind, None)
                if problem is None:
                    self._problems.pop(kind, None)
                elif self._problems.get(kind) != str(problem):
                    self._problems[kind] = str(problem)
                    log.error("%s", problem)
            self._reverted = self._withdrawn("model")
            self._trial = self._usable_trial()

    def _withdrawn(self, kind: Kind) -> set[str]:
        return {str(number) for number in self._registry.withdrawn(kind)}

    def _usable_trial(self) -> tuple[str, Trial] | None:
        challenger = self._registry.challenger()
        if challenger is None or challenger.trial is None or not challenger.on_trial:
            return None
        try:
            self._bundle("model", str(challenger.number))
        except RollwatchError as error:
            self._problems.setdefault("model", f"{error}, so the champion judges in its trial")
            return None
        return str(challenger.number), challenger.trial

    def version(self, kind: Kind) -> str | None:
        return self._serving.get(kind, (None, None))[0]

    @property
    def problems(self) -> list[str]:
        """Why a champion is not the version that is served."""
        return list(self._problems.values())

    def detector(self) -> tuple[str, "DetectorBundle"] | None:
        return self._serving.get("detector")

    def assign(
        self, step_seconds: int, definitions: Mapping[str, str], version: str | None = None
    ) -> Assignment:
        """A version, else the serving one. Input that it did not learn from goes to the rule."""
        version = version or self.version("model")
        if version is None:
            problem = self._problems.get("model")
            return Assignment(None, self._rule, step_seconds, problem and f"The {problem}")
        bundle = self._bundle("model", version)
        if mismatches := bundle.mismatches(step_seconds, definitions):
            notice = f"Model version {version} does not apply: {'; '.join(mismatches)}"
            return Assignment(None, self._rule, step_seconds, notice)
        return Assignment(version, Judge(bundle, self._decision), bundle.step_seconds)

    def assign_new(self, record: Record) -> Assignment:
        """The challenger, if its trial takes this rollout and it applies. Else the champion."""
        if (trying := self._trial) and takes(trying[1], revision_of(record), record.services):
            assignment = self.assign(record.step_seconds, record.definitions, trying[0])
            if assignment.version is not None:
                return assignment
        return self.assign(record.step_seconds, record.definitions)

    def was_reverted(self, record: Record) -> bool:
        """Whether an undecided deployment should move from its version to the restored one."""
        return (
            record.model_version in self._reverted
            and record.model_version != self.version("model")
            and record.state == "open"
            and record.verdict != "rollback"
        )

    def assigned(self, record: Record) -> Assignment:
        """The version that a deployment began with, unless that was reverted or is lost."""
        if record.model_version is None:
            return Assignment(None, self._rule, record.step_seconds, record.notice)
        if not self.was_reverted(record):
            try:
                return self.assign(record.step_seconds, record.definitions, record.model_version)
            except FormatError as error:
                log.warning("%s", error, extra={"deployment_id": record.id})
        return self.assign(record.step_seconds, record.definitions)
