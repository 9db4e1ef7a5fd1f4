"""Listing and answering guessed meanings, for the command, the API and the console."""

from difflib import get_close_matches
from typing import Any

from rollwatch.core.answers import standing
from rollwatch.core.slices import whole_of
from rollwatch.core.time import iso
from rollwatch.errors import NotFoundError, shown
from rollwatch.lake import revisions
from rollwatch.settings import Settings
from rollwatch.settings.decision import Direction
from rollwatch.store import answers
from rollwatch.store.database import Database
from rollwatch.store.guesses import guesses, newest_checks


def listing(db: Database) -> dict[str, list[dict[str, Any]]]:
    return {
        "guesses": [one._asdict() for one in guesses(db)],
        "answers": [vars(one) | {"at": iso(one.at)} for one in reversed(answers.given(db))],
    }


def _check_known(db: Database, settings: Settings, service: str, metric: str) -> None:
    """An answer under a mistyped name would leave the rollout waiting, and seem to have worked."""
    series = (*newest_checks(db), *standing(answers.given(db)))
    known = {name for owner, name in series if service in ("", owner)}
    known.update(list(map(whole_of, known)))
    if metric not in known and revisions.lake_step(settings):
        lake = revisions.open_lake(settings)
        frames = (lake.frame(owner) for owner in lake.services if service in ("", owner))
        names = [name for frame in frames for name in frame.metrics]
        known.update(names, map(whole_of, names))
    if metric not in known:
        whose = f"the service {shown(service)} has no" if service else "no service has a"
        hints = [f" Did you mean {shown(one)}?" for one in get_close_matches(metric, known, 1)]
        raise NotFoundError(f"{whose} metric {shown(metric)}.{''.join(hints)}")


def answer(
    db: Database,
    settings: Settings,
    service: str,
    metric: str,
    bad: Direction | None,
    by: str,
    reason: str,
) -> None:
    _check_known(db, settings, service, metric)
    answers.give(db, settings.decision, service, metric, bad, by, reason)
