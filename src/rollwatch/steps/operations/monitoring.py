"""The daily checks on the champion model. With too little to go on, a check says so."""

from collections.abc import Callable
from functools import partial

import sqlalchemy as sa

from rollwatch.core import links
from rollwatch.core.agreement import agreement, scores_by_deployment
from rollwatch.core.time import DAY, HOUR, WEEK
from rollwatch.lake import snapshots
from rollwatch.notifications.messages import Message
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.learned import Learned
from rollwatch.registry.records import Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps import news
from rollwatch.steps.operations.tasks import NothingToDo
from rollwatch.store import deployments, feedback, readings, tables
from rollwatch.store.database import open_database
from rollwatch.store.readings import Reading


def _champion(settings: Settings) -> Version:
    with Registry(settings) as registry:
        if champion := registry.champion():
            return champion
    raise NothingToDo("there is no champion to watch")


def _since(settings: Settings, until: int) -> int:
    return until - settings.orchestration.watch.days * DAY


def _require(count: int, needed: int, what: str) -> None:
    if count < needed:
        raise NothingToDo(f"not measured: it takes {needed} {what}, and there are {count}")


def drift(settings: Settings, until: int) -> Reading:
    """The features of recent deployments in the latest snapshot, against the champion's own."""
    from rollwatch.steps.operations.drift import drifts, features_of

    limits, champion = settings.orchestration.watch, _champion(settings)
    if not (latest := snapshots.latest(settings)):
        raise NothingToDo("not measured: there is no snapshot")
    with Registry(settings) as registry:
        bundle = registry.model(champion)
    dataset = snapshots.open_snapshot(latest, settings)
    if mismatches := bundle.mismatches(dataset.step_seconds, dataset.definitions):
        return Reading(1.0, limits.max_drift, True, "; ".join(mismatches))
    seen = Learned(bundle, settings)
    recent = [
        one
        for one in dataset.deployments
        if _since(settings, until) < one.end <= until and one not in seen
    ]
    # Some features follow the daily cycle, so like is compared with like.
    hours = {one.start % DAY // HOUR for one in recent}
    learned = (one for one in dataset.deployments if one in seen)
    known = [one for one in learned if one.start % DAY // HOUR in hours]
    _require(len(recent), limits.min_deployments, "recent deployments")
    _require(len(known), limits.min_deployments, f"comparable deployments that {champion} saw")
    found = drifts(*(features_of(dataset, part, bundle.spec, settings) for part in (known, recent)))
    value = found[0].distance if found else 0.0
    worst = ", ".join(f"{one.feature} by {one.distance:.2f}" for one in found[:3])
    told = f"these features have drifted most: {worst}" if found else "no feature has drifted"
    sentence = f"Over {len(recent)} deployments, {told} (limit {limits.max_drift:g})"
    return Reading(value, limits.max_drift, value > limits.max_drift, sentence)


def rollback_rate(settings: Settings, until: int) -> Reading:
    """Of the recent deployments that the champion judged, the share that it would roll back."""
    limits, champion = settings.orchestration.watch, _champion(settings)
    with open_database(settings) as database:
        opened = deployments.listing(
            database, since=_since(settings, until), until=until, limit=None
        )
    verdicts = [
        one.verdict
        for one in opened
        if one.model_version == str(champion.number) and one.verdict != "waiting"
    ]
    _require(len(verdicts), limits.min_deployments, f"recent verdicts of {champion}")
    rollbacks, limit = verdicts.count("rollback"), limits.max_rollback_rate
    value = rollbacks / len(verdicts)
    sentence = (
        f"{champion} said rollback to {rollbacks} of {len(verdicts)} deployments "
        f"({value:.0%}, limit {limit:.0%})"
    )
    return Reading(value, limit, value > limit, sentence)


def precision(settings: Settings, until: int) -> Reading:
    """Of the champion's rollbacks that people have lately labelled, the share they call faulty."""
    limits, champion = settings.orchestration.watch, _champion(settings)
    label, deployment = tables.labels.c, tables.deployments.c
    fresh = sa.select(label.deployment_id).where(
        label.at >= _since(settings, until), label.at < until
    )
    query = deployments.RECORDS.where(
        deployment.id.in_(fresh),
        deployment.verdict == "rollback",
        deployment.model_version == str(champion.number),
    )
    with open_database(settings) as database:
        rollbacks = deployments.records(database, query)
        scores = scores_by_deployment(feedback.labels(database))
    # A rollback that people are unsure of, or disagree about, counts neither way.
    said = [agreement(scores.get(one.id, ())) for one in rollbacks]
    faulty, labelled = said.count("faulty"), said.count("faulty") + said.count("normal")
    _require(labelled, limits.min_labelled_rollbacks, f"freshly labelled rollbacks of {champion}")
    value, limit = faulty / labelled, limits.min_precision
    sentence = (
        f"People called {faulty} of {labelled} rollbacks of {champion} faulty "
        f"({value:.0%}, limit {limit:.0%})"
    )
    return Reading(value, limit, value < limit, sentence)


def champion_age(settings: Settings, until: int) -> Reading:
    """The days since the older of the champions was trained."""
    with Registry(settings) as registry:
        serving = [champion for kind in KINDS if (champion := registry.champion(kind))]
    if not serving:
        raise NothingToDo("there is no champion to watch")
    oldest = min(serving, key=lambda version: version.created_at)
    days = max(until - oldest.created_at, 0) / DAY
    limit = settings.orchestration.watch.max_champion_days
    sentence = f"The champion, {oldest}, was trained {days:.0f} days ago (limit {limit})"
    return Reading(days, limit, days > limit, sentence)


TITLES: dict[Callable[[Settings, int], Reading], str] = {
    drift: "Recent deployments have drifted from those that the champion learned on",
    rollback_rate: "The champion rolls back too many deployments",
    precision: "Too many of the champion's rollbacks were wrong",
    champion_age: "A champion has grown old",
}


def _recorded(check: Callable[[Settings, int], Reading], settings: Settings, until: int) -> Reading:
    reading = check(settings, until)
    with open_database(settings) as database:
        readings.put(database, check.__name__, until, reading)
    # A figure stays past its limit for days, and is told of once a week.
    key, text = f"{check.__name__}/{until // WEEK}", f"{reading.sentence}."
    page = links.path("models" if check is champion_age else "overview")
    message = Message("drift", key, TITLES[check], text, page)
    news.standing(settings, check.__name__, [message] * reading.past_limit)
    return reading


CHECKS = {check.__name__: partial(_recorded, check) for check in TITLES}
