"""The series of a service and of its versions, read from CloudWatch."""

import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from string import Template
from typing import NamedTuple

import numpy as np

from rollwatch.core.definitions import WITH_UNANSWERED
from rollwatch.core.records import Floats
from rollwatch.core.slices import REST, sliced
from rollwatch.errors import InputError
from rollwatch.settings.cloudwatch import (
    LONGEST_INVOCATION_SECONDS,
    CloudWatchMetric,
    CloudWatchSettings,
)
from rollwatch.sources.base import PING_SECONDS, Ask, KindOf, Proposal, Query
from rollwatch.sources.checking import recent_values
from rollwatch.sources.cloudwatch.api import Api, Dimensions, Statistic
from rollwatch.sources.cloudwatch.pages import graph
from rollwatch.sources.cloudwatch.presets import BY_ZONE, PRESETS, Formula, Functions, Unanswered
from rollwatch.sources.cloudwatch.slices import Slicer
from rollwatch.sources.hosted import HostedSource, dimension_among, share, slice_labels
from rollwatch.sources.presets import OF_A_PRESET, in_force
from rollwatch.sources.slices import pooled

EXTREMES = {"Maximum": np.fmax, "Minimum": np.fmin}


class _Plan(NamedTuple):
    """What one metric is made of: a statistic of each part, and the total that weighs it."""

    values: list[Statistic]
    totals: list[Statistic]
    unanswered: list[Unanswered]
    less: "_Plan | None" = None
    """Sums to take away, which other plans read."""

    @property
    def statistics(self) -> list[Statistic]:
        more = (one for part in self.unanswered for one in part.statistics)
        return [*self.values, *self.totals, *more]


def _plan(namespace: str, one: Formula, total: str | None, parts: Sequence[Dimensions]) -> _Plan:
    return _Plan(
        [Statistic(namespace, one.name, one.stat, part) for part in parts],
        [Statistic(namespace, total, "Sum", part) for part in parts] if total else [],
        [Unanswered.of(part) for part in parts] if one.with_unanswered else [],
    )


def _combined(
    formula: Formula, plan: _Plan, found: Mapping[Statistic, Floats], steps: int
) -> Floats:
    def stacked(statistics: Sequence[Statistic]) -> Floats:
        return np.array([found[one] for one in statistics]).reshape(-1, steps)

    values, totals = stacked(plan.values), stacked(plan.totals)
    if plan.less:
        values = (values - np.nansum(stacked(plan.less.values), axis=0)).clip(0)
        totals = (totals - np.nansum(stacked(plan.less.totals), axis=0)).clip(0)
    if formula.per:
        unanswered = np.sum([one.per_step(found) for one in plan.unanswered], axis=0)
        return np.asarray(
            share(pooled(values), pooled(totals)) + unanswered / pooled(totals).clip(1)
        )
    if formula.stat in ("Sum", "SampleCount") or len(values) < 2:
        return pooled(values)
    if extreme := EXTREMES.get(formula.stat):
        return np.asarray(extreme.reduce(values, axis=0))
    # Exact for means with their totals. Quantiles cannot be merged, and this comes near.
    weights = totals if len(totals) else np.ones_like(values)
    return share(pooled(values * weights), pooled(np.where(np.isnan(values), np.nan, weights)))


def _definition(own: CloudWatchMetric) -> str:
    """Slices that leave nothing out do not change what the whole is."""
    takes_all = set((own.by or {}).values()) <= {"*"}
    return own.model_dump_json(exclude_none=True, exclude={"by"} if takes_all else None)


class CloudWatchSource(HostedSource[CloudWatchSettings]):
    settings_class = CloudWatchSettings

    def __init__(self, settings: CloudWatchSettings) -> None:
        super().__init__(settings)
        preset = settings.preset or (None if settings.metrics else "alb")
        ready = PRESETS[preset].formulas if preset else {}
        own = {name: Formula(one.name, one.stat, one.per) for name, one in settings.metrics.items()}
        self._formulas = in_force("cloudwatch", ready, settings.without, own)
        self._api = Api(settings)
        self._slicer = Slicer(self._api)
        self._preset = PRESETS[preset](self._api, settings) if preset else None
        namespaces = {one.namespace for one in settings.metrics.values()}
        self._reads_lambda = preset == "lambda" or Functions.namespace in namespaces

    def close(self) -> None:
        self._api.close()

    @property
    def definitions(self) -> dict[str, str]:
        own = self.settings.metrics
        return {
            name: _definition(own[name])
            if name in own
            else f"{OF_A_PRESET}{one.stat} of {one.name}{f' / {one.per}' if one.per else ''}"
            + WITH_UNANSWERED * one.with_unanswered
            for name, one in self._formulas.items()
        }

    @property
    def steps_per_request(self) -> int:
        """It bills by the series asked for, however long the range."""
        return 30 * super().steps_per_request

    def settled_slot(self, now: float, step_seconds: int) -> int:
        """Lambda reports an invocation when it has ended, in the step in which it began.

        Until then a step holds only the quick ones: no timeouts, or nothing but early failures.
        """
        running = self.settings.lambda_timeout_seconds * self._reads_lambda
        return super().settled_slot(now - running, step_seconds)

    def provisional_seconds(self, step_seconds: int) -> float:
        # A release may raise a function's timeout past the one in the settings.
        longer = LONGEST_INVOCATION_SECONDS - self.settings.lambda_timeout_seconds
        return super().provisional_seconds(step_seconds) + longer * self._reads_lambda

    def _tells_apart(self, metric: str) -> bool:
        own = self.settings.metrics.get(metric)
        return own is None or own.revision_dimension is not None or own.has_revision_pattern

    def _adds_up(self, metric: str) -> bool:
        return self._formulas[metric].stat == "Sum" and not self._formulas[metric].per

    def _plans_of(
        self, metric: str, name: str, revision: str | None, seconds: range, pods: bool
    ) -> dict[str, _Plan]:
        """Of the whole and of each slice, by their names."""
        formula, preset = self._formulas[metric], self._preset
        if preset and metric not in self.settings.metrics:
            groups = preset.parts(name, revision, seconds.start)
            zones = preset.zones(groups) if metric in BY_ZONE else {}
            # What a zone left unanswered would take another eight metrics.
            answered = formula._replace(with_unanswered=False)
            return {metric: _plan(preset.namespace, formula, preset.requests, groups)} | {
                sliced(metric, {"zone": zone}): _plan(
                    preset.namespace, answered, preset.requests, its
                )
                for zone, its in zones.items()
            }
        own = self.settings.metrics[metric]
        fixed = {
            key: Template(text).substitute(service=name) for key, text in own.dimensions.items()
        }
        if own.revision_dimension and revision:
            fixed[own.revision_dimension] = revision
        names = {"service": name, "revision": revision}
        parts = self._slicer.parts(own, (*fixed.items(),), names, seconds, pods)
        plan_for, by = partial(_plan, own.namespace, formula, own.per), own.by or {}
        plans = {metric: plan_for(parts.whole)}
        for part in parts.slices:
            labels = slice_labels({key: dict(part)[key] for key in by})
            plans[sliced(metric, labels)] = plan_for([part])
        if parts.has_rest and own.stat == "Sum":
            rest = plans[metric]._replace(less=plan_for(parts.slices))
            plans[sliced(metric, {dimension_among(by): REST})] = rest
        return plans

    def _rows(
        self, name: str, revision: str | None, slots: range, step_seconds: int, pods: bool
    ) -> dict[str, Floats]:
        seconds = range(slots.start * step_seconds, slots.stop * step_seconds)
        plans = [
            (metric, series, plan)
            for metric in self._formulas
            for series, plan in self._plans_of(metric, name, revision, seconds, pods).items()
        ]
        shown = {series: [*plan.values, *plan.totals] for _, series, plan in plans}
        if pods:
            self._asked.put(repr((name, revision)), shown, len(shown))
        asked = [one for _, _, plan in plans for one in plan.statistics]
        found, rows = self._api.series(asked, slots, step_seconds), {}
        for metric, series, plan in plans:
            formula = self._formulas[metric]
            a_rate = metric == "request_rate" and metric not in self.settings.metrics
            scale = 1 / step_seconds if a_rate else formula.scale
            rows[series] = scale * _combined(formula, plan, found, len(slots))
        return rows

    def query_of(self, ask: Ask, metric: str) -> Query | None:
        asked = self._asked.get(repr((self._name_of(ask.service), self._revision_in(ask.scope))))
        statistics = (asked or {}).get(metric)
        return graph(str(self.settings.region), statistics, ask) if statistics else None

    def find_services(self, start: int, end: int) -> tuple[str, ...]:
        if self._preset is None:
            raise InputError("set services under [cloudwatch]")
        return tuple(sorted(self._preset.services()))

    def revisions(self, service: str, first: int, end: int, step_seconds: int) -> dict[str, Floats]:
        if (preset := self._preset) is None or not self.settings.by_revision:
            return {}
        counts = {
            version: [Statistic(preset.namespace, preset.requests, "Sum", one) for one in parts]
            for version, parts in preset.versions(self._name_of(service)).items()
        }
        asked = [one for parts in counts.values() for one in parts]
        found = self._api.series(asked, range(first, end), step_seconds)
        return {
            version: pooled(np.array([found[one] for one in parts]))
            for version, parts in counts.items()
        }

    def proposals(self, start: int, end: int, kind_of: KindOf) -> list[Proposal]:
        fitting = [
            name for name, one in PRESETS.items() if one(self._api, self.settings).services()
        ]
        if not fitting:
            raise InputError(
                f"{self._api.name} has no metrics of target groups or Lambda functions. Name "
                "your own under [cloudwatch.metrics]"
            )
        found = [Proposal(f"The presets that fit: {', '.join(fitting)}.", "preset", fitting[0])]
        if fitting[0] == "lambda":
            why = "Verdicts wait for this long. Lower it to your functions' longest timeout."
            found.append(Proposal(why, "lambda_timeout_seconds", LONGEST_INVOCATION_SECONDS))
        return found

    def ping(self) -> None:
        impatient = {"retries": 0, "timeout_seconds": PING_SECONDS}
        now, anything = int(time.time()) // 60, Statistic("AWS/Lambda", "Invocations", "Sum", ())
        with closing(Api(self.settings.model_copy(update=impatient))) as api:
            api.series([anything], range(now - 1, now), 60)

    def check(self) -> str:
        return recent_values(self, self._api.name)
