"""What the pipeline tells people."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rollwatch.core import links
from rollwatch.core.time import minute
from rollwatch.notifications.delivery import tell
from rollwatch.notifications.messages import Message
from rollwatch.registry.brief import brief, champion_warning, open_question, refusal
from rollwatch.registry.records import Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.steps import journal
from rollwatch.store import questions, standing_faults
from rollwatch.store.database import open_database


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()[:16]


def _in_airflow(text: str, url: str | None) -> tuple[dict[str, str], ...]:
    return ({"kind": "airflow", "text": text, "url": url},) if url else ()


def _of_review(registry: Registry, version: Version, key: str, title: str, text: str) -> None:
    page = links.review_path(version.kind, version.number)
    seen = registry.view(version.number, version.kind)[1]
    key, asked = f"{version.kind}/{version.number}/{seen}/{key}", open_question(registry, version)
    answer = questions.link(registry.database, asked) if asked else None
    more = _in_airflow("Answer in Airflow", answer)
    tell(registry.settings, Message("review", key, title, text, page, elsewhere=more))


def waiting(registry: Registry, version: Version, deadline: float | None = None) -> None:
    until = f" until {minute(deadline)}" if deadline else ""
    title = f"{str(version).capitalize()} waits for review{until}"
    _of_review(registry, version, "waiting", title, brief(registry, version).text)


def expiring(registry: Registry, version: Version, deadline: float) -> None:
    title = (
        f"{str(version).capitalize()} will be rejected at {minute(deadline)} unless it is reviewed"
    )
    _of_review(registry, version, f"expiring/{deadline:.0f}", title, brief(registry, version).text)


def refused(registry: Registry, version: Version) -> None:
    title = f"The gates refused {version}"
    _of_review(registry, version, "refused", title, refusal(registry, version))


def reviewed(registry: Registry, version: Version) -> None:
    """Of a review that a person asked for."""
    if version.status == "refused":
        refused(registry, version)
    elif version.status == "waiting":
        waiting(registry, version)


def champion_fails(registry: Registry, version: Version) -> None:
    """Once for each data version, however often its challenger is reviewed."""
    if (text := champion_warning(registry, version)) and (
        champion := registry.champion(version.kind)
    ):
        key = f"{champion.kind}/{champion.number}/fails/{version.data_version}"
        title, page = (
            f"The champion, {champion}, fails a gate",
            links.review_path(champion.kind, champion.number),
        )
        tell(registry.settings, Message("review", key, title, text, page))


def failed(settings: Settings, run_id: str, step: str, cause: str, attempt: int = 0) -> None:
    """Once for each `attempt`, so that a task which is cleared and fails again is told of."""
    title, key = f"{step} failed in the run {run_id}", _digest(run_id, step, cause, attempt)
    record = journal.last_record(settings, run_id, step)
    log = _in_airflow("Its log in Airflow", record.link if record else None)
    tell(settings, Message("failure", key, title, cause, links.run_path(run_id), elsewhere=log))


def standing(settings: Settings, check: str, faults: Sequence[Message]) -> None:
    """Tells of all that a repeated check finds: once while it lasts, and again if it returns."""
    if not settings.notifications.receivers:
        return
    keyed = {_digest(one.key): one for one in faults}
    with open_database(settings) as database:
        spells = standing_faults.found(database, _digest(check), keyed)
    for key, since in spells.items():
        tell(settings, replace(keyed[key], key=f"{key}/{since:.6f}"))


def set_aside(run_id: str, file: str, cause: str) -> Message:
    text = f"{cause}. Every ingest leaves it out until it is put right."
    title = f"{file} cannot be read, and was set aside"
    return Message("failure", f"{file} {cause}", title, text, links.run_path(run_id))


def withdrawal(run_id: str, table: str, cause: str) -> Message:
    title = f"{table} has lost many of its rows, and was set aside"
    return Message("failure", f"{table} {cause}", title, cause, links.run_path(run_id))


def ignored(run_id: str, place: str, advice: Mapping[str, str]) -> list[Message]:
    """Names that differ only in their digits are one fault, as from a misdirected hourly export."""
    alike = defaultdict(list)
    for name in advice:
        alike[re.sub(r"\d+", "0", name)].append(name)
    return [
        Message(
            "failure",
            f"{place}/{pattern} is ignored",
            f"{place}/{first}{f' and {len(more):,} like it are' if more else ' is'} not ingested",
            f"No ingest reads {'them' if more else 'it'}: {advice[first]}.",
            links.run_path(run_id),
        )
        for pattern, (first, *more) in alike.items()
    ]
