"""Judging the past, for the commands and for notebooks: which data, and by whom."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rollwatch.core.bundles import check_fit
from rollwatch.core.calls import listed
from rollwatch.core.dataset import Dataset
from rollwatch.core.dates import parse_time
from rollwatch.core.progress import log
from rollwatch.core.records import Deployment
from rollwatch.core.spelling import unknown_service
from rollwatch.core.time import DAY, WEEK, iso, minute
from rollwatch.decision.judge import Judge
from rollwatch.errors import InputError, TooLittleDataError, shown
from rollwatch.evaluation.backtest.summary import Backtest, backtest
from rollwatch.evaluation.scoring import Scored, score_deployments
from rollwatch.lake import revisions
from rollwatch.models.bundle import Bundle
from rollwatch.registry.learned import Learned
from rollwatch.registry.records import Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.sources import readings
from rollwatch.sources.backfill import Backfill, Cost
from rollwatch.sources.catalog import open_source
from rollwatch.sources.files.reader import read_dataset
from rollwatch.steps.inputs import as_said_now
from rollwatch.steps.remembering import remember, remember_lake, with_memory
from rollwatch.store.memory import Origin

BUILT_IN = "built-in"
USUAL_SPAN = 30 * DAY
LAKE = "the lake"


class Contestant(NamedTuple):
    """A judge as the user named it. `model` is an alias, a version, or None for the champion."""

    settings: Settings
    model: str | None = BUILT_IN
    config: str = ""

    def load(self) -> tuple[Version | None, Bundle | None]:
        if self.model == BUILT_IN:
            return None, None
        with Registry(self.settings) as registry:
            version = registry.champion() if self.model is None else registry.find(self.model)
            return version, registry.model(version) if version else None


def in_split(dataset: Dataset, split: str | None, place: str) -> list[Deployment]:
    """The others stay in the dataset, for the memory and as neighbours."""
    if not (chosen := [one for one in dataset.deployments if split in (None, one.split)]):
        where = f" in the {split} split" if split else ""
        raise InputError(f"{place} has no deployments{where} to score")
    return chosen


def to_score(
    data: Path, split: str | None, bundle: Bundle | None, settings: Settings
) -> tuple[Dataset, list[Deployment]]:
    step = bundle.step_seconds if bundle else None
    dataset = read_dataset(data, settings, true_splits=bool(split), step_seconds=step)
    return dataset, in_split(dataset, split, str(data))


def score(
    data: Path, split: str | None, who: Contestant
) -> tuple[list[Scored], Version | None, float]:
    """The verdicts on a folder's deployments, the version that gave them, and its threshold."""
    (version, bundle), settings = who.load(), who.settings
    dataset, chosen = to_score(data, split, bundle, settings)
    if bundle and (met := sum(map(Learned(bundle, settings).__contains__, chosen))):
        log.warning("The model has learned from %d of these deployments, so they flatter it", met)
    scored = score_deployments(bundle, with_memory(dataset, settings), chosen, settings)
    return scored, version, Judge(bundle, settings.decision).threshold


class Past(NamedTuple):
    """A folder, else the lake, else the metrics source. Times are as the user wrote them."""

    data: Path | None = None
    from_source: bool = False
    start: str | None = None
    end: str | None = None
    services: tuple[str, ...] = ()
    """Only the rollouts of these. The others are still their neighbours."""
    afresh: bool = False

    def _times(self, settings: Settings, now: int) -> tuple[int | None, int | None]:
        zone, texts = settings.data.timezone, (self.start, self.end)
        start, end = (parse_time(text, zone, now=now) if text else None for text in texts)
        return start, end

    def _is_of_the_source(self, settings: Settings) -> bool:
        if self.data and self.from_source:
            raise InputError("name a folder or the metrics source, and not both")
        return self.from_source or not (self.data or revisions.lake_step(settings))

    @contextmanager
    def _backfill(self, settings: Settings) -> Iterator[tuple[Backfill, range]]:
        start, end = self._times(settings, now := int(time.time()))
        if not settings.source_name:
            raise InputError("there is no past to replay: pass --data DIR, or configure Prometheus")
        span = range(start or (end or now) - USUAL_SPAN, end or now)
        with open_source(settings) as source:
            kept, calls = readings.sweep(settings, now), listed(settings.dependencies)
            # The first rollout needs its history too.
            times = span.start - WEEK, span.stop, now
            yield Backfill(source, *times, self.services, kept, self.afresh, calls), span

    def cost(self, settings: Settings) -> Cost:
        if not self._is_of_the_source(settings):
            raise InputError("--estimate: this would not read the metrics source. Add --source")
        with self._backfill(settings) as (found, _):
            return found.cost

    @contextmanager
    def opened(self, settings: Settings, step: int | None) -> Iterator[tuple[Dataset, str, range]]:
        start, end = self._times(settings, int(time.time()))
        span = range(start or 0, end or 2**62)
        if self._is_of_the_source(settings):
            with self._backfill(settings) as (found, span):
                if any(one.start in span and self.covers(one) for one in found.dataset.deployments):
                    found.read()
                yield found.dataset, str(settings.source_name).title(), span
                if sent := found.cost.sent:
                    log.info("Sent %s queries.", f"{sent:,}")
        elif self.data:
            yield read_dataset(self.data, settings, step_seconds=step), str(self.data), span
        else:
            yield revisions.open_lake(settings, step_seconds=step), LAKE, span

    def covers(self, deployment: Deployment) -> bool:
        return not (self.services and set(self.services).isdisjoint(deployment.services))

    def began(self, dataset: Dataset, place: str, span: range) -> list[Deployment]:
        """The rollouts to judge. A service that was asked for, and has none, is a mistake."""
        found = [one for one in dataset.deployments if one.start in span and self.covers(one)]
        known = {*dataset.services, *(name for one in dataset.deployments for name in one.services)}
        for name in self.services:
            if name not in known:
                raise InputError(unknown_service(name, known))
            if not any(name in one.services for one in found):
                raise TooLittleDataError(f"{place} has no rollout of {shown(name)} in that time")
        return found


def _after_training(
    chosen: list[Deployment], bundles: Sequence[Bundle], settings: Settings
) -> list[Deployment]:
    """A model knows what it was trained on, so it may only judge what came after all of that."""
    known_until = max((Learned(bundle, settings).until for bundle in bundles), default=0)
    if not (later := [one for one in chosen if one.start >= known_until]):
        raise TooLittleDataError(
            f"the model has learned from the time up to {iso(known_until)}, and no rollout began "
            "after that. Train one with `rollwatch run --until TIME`, or use the built-in judge"
        )
    return later


def backtests(past: Past, contestants: Sequence[Contestant]) -> tuple[list[Backtest], list[str]]:
    """One for each contestant, on the same rollouts. Notes say which, then what is left out."""
    loaded, settings = [one.load() for one in contestants], contestants[0].settings
    bundles = [bundle for _, bundle in loaded if bundle]
    with past.opened(settings, bundles[0].step_seconds if bundles else None) as (
        dataset,
        place,
        span,
    ):
        began = past.began(dataset, place, span)
        coarse = {one.id for one in began if bundles and dataset.is_coarser(one)}
        chosen = [one for one in began if one.id not in coarse and one.start < one.end]
        if not chosen:
            raise TooLittleDataError(f"{place} has no rollout that began in that time")
        for each in bundles:
            check_fit("model", each, dataset)
        later = sorted(
            _after_training(chosen, bundles, settings), key=lambda one: (one.start, one.id)
        )
        notes = [
            f"Rollouts in {place}, from {minute(later[0].start)} to {minute(later[-1].start)}."
        ]
        if skipped := len(chosen) - len(later):
            notes.append(
                f"{skipped:,} earlier ones are left out: the model has learned from that time."
            )
        if coarse:
            notes.append(f"{len(coarse):,} are left out: their step is longer than the model's.")
        if empty := len(began) - len(coarse) - len(chosen):
            notes.append(f"{empty:,} are left out: they end when they begin.")
        until_then = tuple(one for one in dataset.deployments if one.start < span.stop)
        if place == LAKE:
            remember_lake(replace(dataset, deployments=until_then), settings)
            dataset = as_said_now(dataset, settings)
        else:
            origin: Origin = "folder" if past.data else "source"
            asked = tuple(filter(past.covers, until_then))
            remember(replace(dataset, deployments=asked), settings, origin, whole=dataset)
        dataset, results = with_memory(dataset, settings), []
        for who, (version, bundle) in zip(contestants, loaded, strict=True):
            name = f"{version or 'the built-in judge'}{who.config and f' with {who.config}'}"
            judge = Judge(bundle, who.settings.decision)
            results.append(backtest(judge, name, dataset, later, settings, past.services))
    return results, notes
