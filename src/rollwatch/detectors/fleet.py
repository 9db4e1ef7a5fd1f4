"""From a dataset to the scaled, labelled traces that a detector is fitted on."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rollwatch.core.agreement import with_agreement
from rollwatch.core.dataset import Dataset
from rollwatch.core.grid import clipped, trimmed, without_slices
from rollwatch.core.records import Incident, ServiceFrame, is_window
from rollwatch.core.time import DAY, first_slot
from rollwatch.detectors.base import NORMAL, Array, Detector, Fleet, Steps, Trace
from rollwatch.detectors.inputs import Recipe, Scaler, as_rates, raw_steps
from rollwatch.detectors.stream import FEWEST_STEPS
from rollwatch.errors import TooLittleDataError
from rollwatch.numerics.quantiles import mean
from rollwatch.settings.root import Settings

UNTYPED = "untyped"
LEAST_PAST = 0.25
"""The share of a trace that stands for its past, if the fleet's first incident comes sooner."""


def incident_types(incidents: Sequence[Incident]) -> list[str]:
    return sorted({incident.type or UNTYPED for incident in incidents})


def incident_kinds(
    incidents: Sequence[Incident], service: str, first: int, count: int, step_seconds: int
) -> Array:
    """For `count` steps from slot `first`: the place in `incident_types`, or NORMAL."""
    types = incident_types(incidents)
    kinds = np.full(count, NORMAL, np.int32)
    for incident in incidents:
        if incident.service == service:
            start, end = (first_slot(time, step_seconds) for time in (incident.start, incident.end))
            # One that lies between two points belongs to the step in which it happened.
            start = min(start, end - 1)
            kinds[max(start - first, 0) : max(end - first, 0)] = types.index(
                incident.type or UNTYPED
            )
    return kinds


def launches_of(dataset: Dataset, service: str) -> list[int]:
    """When each of its releases began."""
    own = (one for one in dataset.deployments if service in one.services)
    return [one.start for one in own if not is_window(one.id)]


def restricted(dataset: Dataset, services: Sequence[str]) -> Dataset:
    """Only these services' metrics, incidents and deployments."""
    incidents = tuple(one for one in dataset.incidents if one.service in services)
    own = tuple(one for one in dataset.deployments if set(one.services) & set(services))
    return replace(
        dataset, services=tuple(services), incidents=incidents, deployments=own, labels=()
    )


def training_services(dataset: Dataset, settings: Settings) -> list[str]:
    """At most `max_services`: those with the most incidents, then others by lot."""
    incidents = Counter(incident.service for incident in dataset.incidents)
    order = np.random.default_rng(settings.seed).permutation(len(dataset.services))
    shuffled = [sorted(dataset.services)[index] for index in order]
    shuffled.sort(key=lambda service: -incidents[service])
    return sorted(shuffled[: settings.detector.max_services])


def _training_frames(dataset: Dataset, until: int, settings: Settings) -> Iterator[ServiceFrame]:
    end = first_slot(until, dataset.step_seconds)
    longest = max(int(settings.detector.max_days * DAY / dataset.step_seconds), FEWEST_STEPS)
    for service in training_services(dataset, settings):
        whole = without_slices(dataset.frame(service))
        if frame := trimmed(clipped(whole, whole.first_slot, end)):
            yield clipped(frame, frame.end_slot - longest, frame.end_slot)


def _raw(frame: ServiceFrame, incidents: Sequence[Incident]) -> tuple[Steps, Steps, Array]:
    """A frame's steps, the same with its incidents as gaps, and each step's kind."""
    steps = raw_steps(frame.values, frame.first_slot, frame.step_seconds)
    kinds = incident_kinds(
        incidents, frame.service, frame.first_slot, len(steps), steps.step_seconds
    )
    normal = np.where((kinds == NORMAL)[:, None], steps.values, np.nan)
    return steps, Steps(normal, steps.first_slot, steps.step_seconds), kinds


def _fleet_scales(
    frames: Iterator[ServiceFrame], incidents: Sequence[Incident], recipe: Recipe
) -> dict[str, tuple[float, float]]:
    """The mean and standard deviation of each metric that varies. Services weigh the same."""
    moments: dict[str, list[tuple[float, float]]] = {}
    for frame in frames:
        _, normal, _ = _raw(frame, incidents)
        scaler = Scaler.of(recipe, frame.service, frame.metrics, normal)
        rates = as_rates(normal.values.take(scaler.sources, axis=1), scaler.counters)
        lowest, highest = np.fmin.reduce(rates), np.fmax.reduce(rates)
        centres = np.where(lowest == highest, lowest, scaler.centre)
        variances = mean(np.square(rates - centres))
        for source, centre, variance in zip(scaler.sources, centres, variances, strict=True):
            if not np.isnan(centre):
                moments.setdefault(frame.metrics[source], []).append((centre, variance))
    scales = {}
    for metric, pairs in sorted(moments.items()):
        centres, variances = np.array(pairs).T
        if variances.any() or np.ptp(centres):
            scales[metric] = (centres.mean(), np.sqrt(variances.mean() + centres.var()))
    return scales


def recipe_for(kind: type[Detector], dataset: Dataset, until: int, settings: Settings) -> Recipe:
    chosen = settings.detector
    recipe = Recipe(
        scaling="service",
        smoothing=chosen.smoothing,
        history_steps=max(int(chosen.history_days * DAY / dataset.step_seconds), FEWEST_STEPS),
        masked=chosen.masked,
        join_steps=chosen.join_steps,
        adapts_daily=True,
        decision=settings.decision,
        definitions=dict(dataset.definitions),
    )
    scaling = chosen.scaling or kind.scaling
    scales = {}
    if kind.binds_metrics or scaling == "global":
        frames = _training_frames(dataset, until, settings)
        scales = _fleet_scales(frames, dataset.incidents, recipe)
    return recipe.model_copy(
        update={
            "scaling": scaling,
            "columns": tuple(scales) if kind.binds_metrics else None,
            "fleet_scales": scales if scaling == "global" else {},
        }
    )


def _called_normal(dataset: Dataset) -> list[Incident]:
    """The ranges that people marked as false alarms, or labelled as healthy deployments."""
    healthy = with_agreement(dataset.labels, "normal")
    return [Incident(one.service, one.start, one.end) for one in dataset.false_alarms] + [
        Incident(service, one.start, one.end)
        for one in dataset.deployments
        if one.id in healthy
        for service in one.services
    ]


def fleet_of(dataset: Dataset, until: int, recipe: Recipe, settings: Settings) -> Fleet:
    """The time before `until`. Each service is scaled by its steps outside incidents."""
    onset = min((incident.start for incident in dataset.incidents), default=0)
    domains: dict[str, int] = {}
    called_normal = _called_normal(dataset)
    traces = []
    for frame in _training_frames(dataset, until, settings):
        raw, normal, kinds = _raw(frame, dataset.incidents)
        scaler = Scaler.of(recipe, frame.service, frame.metrics, normal)
        if not len(scaler.sources):
            continue
        steps = scaler.scaled(raw, len(raw), launches_of(dataset, frame.service))
        if np.count_nonzero(steps.observed & (kinds == NORMAL)) >= FEWEST_STEPS:
            name = settings.detector.domains.get(frame.service, frame.service)
            # Time before the first incident may simply be unlabelled, so it makes the best past.
            past = max(onset // frame.step_seconds - frame.first_slot, int(LEAST_PAST * len(raw)))
            domain = domains.setdefault(name, len(domains))
            place = frame.service, frame.first_slot, len(raw), frame.step_seconds
            cleared = incident_kinds(called_normal, *place) != NORMAL
            traces.append(Trace(frame.service, domain, steps, kinds, min(past, len(raw)), cleared))
    if not traces:
        raise TooLittleDataError(
            f"there is too little data to train a detector: no service has {FEWEST_STEPS} normal "
            "steps of an unmasked, varying metric before the held-out time"
        )
    return Fleet(tuple(traces))
