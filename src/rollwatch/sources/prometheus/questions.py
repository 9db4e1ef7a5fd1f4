"""What is asked for one metric, and how the answers become its values."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Flags, Floats
from rollwatch.errors import QueryError, RollwatchError
from rollwatch.settings.promql import placeholders, render
from rollwatch.sources.base import Ask
from rollwatch.sources.prometheus.ages import AgeProbe, probe_for
from rollwatch.sources.prometheus.api import Found, Labels
from rollwatch.sources.prometheus.groupings import grouping_of
from rollwatch.sources.prometheus.unions import Member

# A scrape may come a little late, and some exporters stamp a sample before it is scraped.
SCRAPES_OF_SLACK = 1.5

Answers = Mapping[Member, Found | RollwatchError]


class Question(NamedTuple):
    member: Member
    window: int
    labels: Labels = ()
    """Of the one series that is meant, if the query is for many rollouts."""
    ages: Member | None = None
    """Asks when the samples behind the values were taken."""
    split: Member | None = None
    """A query that gives slices, as the user wrote it. `member` is then for their whole."""


def _released_at(ask: Ask) -> float:
    return float(ask.scope["start"]) if ask.part == "live" and "start" in ask.scope else -np.inf


def _picks_new_pods(ask: Ask, template: str) -> bool:
    told = bool(ask.scope.get("revision")) or ask.scope.get("controller") == "flagger"
    return told and "pods" in placeholders(template)


def own_question(ask: Ask, template: str, values: Mapping[str, str], window: int) -> Question:
    """Ages cost a second query, so they are only asked for where a value may rest on old samples.

    A query that keeps to `$window` can reach the old version in the first steps, and no further.
    """
    values, ages = {**values, "window": f"{window}s"}, None
    is_early = (ask.first + 1) * ask.step_seconds - window < _released_at(ask)
    probe = probe_for(template)
    if probe and (probe.reaches_far or (is_early and not _picks_new_pods(ask, template))):
        ages = Member(probe.template, render(probe.template, values))
    written = Member(template, render(template, values))
    if grouping := grouping_of(template):
        whole = Member(grouping.whole, render(grouping.whole, values))
        return Question(whole, window, ages=ages, split=written)
    return Question(written, window, ages=ages)


def members(questions: Mapping[str, Question]) -> list[Member]:
    """Ages come first: should the server catch up in between, no old value passes for new."""
    return [member for one in questions.values() for member in (one.ages, one.member) if member]


def shown(labels: Labels) -> str:
    return "{" + ", ".join(f"{name}={value!r}" for name, value in labels) + "}"


def _merged(found: Found, steps: int) -> Floats:
    """Series that follow one another, as when a pod is replaced, count as one."""
    merged = np.full(steps, np.nan)
    for labels, values in found.items():
        present = ~np.isnan(values)
        if not np.isnan(merged[present]).all():
            raise QueryError(
                f"the query gives {len(found)} series, such as {shown(labels)}, where one is "
                "needed: wrap it in sum or avg, or in sum by (label) for slices"
            )
        merged[present] = values[present]
    return merged


def _values(question: Question, answers: Answers, steps: int) -> Floats:
    found = answers[question.member]
    slices = question.split and answers.get(question.split)
    # A query that joins on its label has no whole of its own, but a lone slice is one.
    if slices and isinstance(slices, dict) and (not found or isinstance(found, QueryError)):
        with suppress(QueryError):
            return _merged(slices, steps)
        return np.full(steps, np.nan)
    if isinstance(found, RollwatchError):
        raise found
    if own := question.labels:
        found = {own: found[own]} if own in found else {}
    return _merged(found, steps)


def _sample_times(probe: AgeProbe, ages: Member, answers: Answers, steps: int) -> Floats:
    if isinstance(found := answers[ages], QueryError):
        series = ", ".join(one.text for one in probe.selectors)
        raise QueryError(f"the times of the samples of {series} cannot be read: {found}")
    if isinstance(found, RollwatchError):
        raise found
    return probe.times(found, steps)


def _stale(
    ask: Ask, probe: AgeProbe, times: Floats, window: int, scrape_seconds: Callable[[], int]
) -> Flags:
    """The steps whose value rests on a sample from before the release, or on an overdue one."""
    ends, released = np.arange(ask.first + 1, ask.end + 1) * ask.step_seconds, _released_at(ask)
    if not probe.reaches_far:
        return probe.stale(times, np.where(ends - window < released, released, -np.inf))
    stale = probe.stale(times, np.fmax(ends - ask.step_seconds, released))
    # Measuring the scrapes costs a query, and only a sample from before its step calls for it.
    if stale.any():
        age = max(ask.step_seconds, SCRAPES_OF_SLACK * scrape_seconds())
        return probe.stale(times, np.fmax(ends - age, released))
    return stale


def wholes_of(
    ask: Ask,
    questions: Mapping[str, Question],
    answers: Answers,
    scrape_seconds: Callable[[Ask, str], int],
    sampled: Flags,
) -> tuple[dict[str, Floats], dict[str, Flags]]:
    """Each metric's values, and the steps in which neither they nor its slices count.

    `scrape_seconds` says how seldom the series behind a metric are scraped, and `sampled` in
    which steps the service is already known to report.
    """
    steps, rows, stale, filled_in = len(sampled), {}, {}, []
    for metric, question in questions.items():
        probe = probe_for(question.member.template)
        try:
            row = rows[metric] = _values(question, answers, steps)
            if probe and question.ages:
                times = _sample_times(probe, question.ages, answers, steps)
                scrapes = partial(scrape_seconds, ask, metric)
                stale[metric] = _stale(ask, probe, times, question.window, scrapes)
                row[stale[metric]] = np.nan
                sampled = sampled | (np.isfinite(row) & np.isfinite(times).any(axis=0))
                filled_in += [row] * probe.fills_in
            elif probe:
                sampled = sampled | np.isfinite(row)
        except QueryError as error:
            raise QueryError(f"prometheus.metrics.{metric}: {error}") from error
    # No series of errors means no errors only while the service reports anything at all.
    for row in filled_in:
        row[~sampled] = np.nan
    return rows, stale
