"""The meanings that nobody has stated, as the newest rollout of each service was judged."""

from collections import defaultdict
from typing import NamedTuple

import sqlalchemy as sa

from rollwatch.core.answers import standing
from rollwatch.core.slices import whole_of
from rollwatch.store import answers, tables
from rollwatch.store.database import Database
from rollwatch.store.deployments import SAMPLE

NEWEST_DEPLOYMENTS = 500
_column = tables.deployments.c
_NEWEST = (
    sa.select(_column.explanation)
    .where(_column.origin != SAMPLE)
    .order_by(_column.opened_at.desc())
)


class Guess(NamedTuple):
    metric: str
    kind: str
    bad: str
    """`both` where nothing tells."""
    holds: bool
    """Whether a rollout was held for the answer."""
    services: list[str]


def newest_checks(db: Database) -> dict[tuple[str, str], dict[str, str]]:
    """By service and metric."""
    checks = dict[tuple[str, str], dict[str, str]]()
    with db.read() as connection:
        for explanation in connection.scalars(_NEWEST.limit(NEWEST_DEPLOYMENTS)):
            for one in explanation.get("checks", ()):
                checks.setdefault((one["service"], one["metric"]), one)
    return checks


def guesses(db: Database) -> list[Guess]:
    """The least sure first. Slices take their meaning from their whole, and go by its name."""
    answered, checks = standing(answers.given(db)), newest_checks(db)
    found, wholes = defaultdict(list), defaultdict(list)
    for (service, metric), one in sorted(checks.items()):
        whole = whole_of(metric)
        is_answered = any(
            (owner, name) in answered for owner in (service, "") for name in (metric, whole)
        )
        if not is_answered and (metric == whole or (service, whole) not in checks):
            wholes[service, whole].append(one)
    for (service, metric), own in wholes.items():
        one = max(own, key=lambda check: bool(check.get("asks")))
        if "bad" in one and one["origin"] == "guess":
            found[metric, one["kind"], one["bad"], bool(one.get("asks"))].append(service)
    listed = [Guess(*key, services) for key, services in found.items()]
    return sorted(listed, key=lambda one: (not one.holds, one.bad != "both", one.metric))
