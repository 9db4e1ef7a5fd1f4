"""What the pipeline tells people."""

import hashlib

from rollwatch.core import links
from rollwatch.notifications.delivery import tell
from rollwatch.notifications.messages import Message
from rollwatch.registry.brief import brief, champion_warning, when
from rollwatch.registry.records import Version
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()[:16]


def _of_review(registry: Registry, version: Version, key: str, title: str) -> None:
    page, text = links.review_path(version.kind, version.number), brief(registry, version).text
    seen = registry.view(version.number, version.kind)[1]
    key = f"{version.kind}/{version.number}/{seen}/{key}"
    tell(registry.settings, Message("review", key, title, text, page))


def waiting(registry: Registry, version: Version, deadline: float | None = None) -> None:
    until = f" until {when(deadline)}" if deadline else ""
    _of_review(registry, version, "waiting", f"{str(version).capitalize()} waits for review{until}")


def expiring(registry: Registry, version: Version, deadline: float) -> None:
    title = (
        f"{str(version).capitalize()} will be rejected at {when(deadline)} unless it is reviewed"
    )
    _of_review(registry, version, f"expiring/{deadline:.0f}", title)


def refused(registry: Registry, version: Version) -> None:
    _of_review(registry, version, "refused", f"The gates refused {version}")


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


def failed(settings: Settings, run_id: str, step: str, cause: str) -> None:
    title, key = f"{step} failed in the run {run_id}", _digest(run_id, step, cause)
    tell(settings, Message("failure", key, title, cause, links.run_path(run_id)))


def set_aside(settings: Settings, run_id: str, file: str, cause: str) -> None:
    """Once for each fault, however many ingests meet it."""
    text = f"{cause}. Every ingest leaves it out until it is put right."
    title = f"{file} cannot be read, and was set aside"
    tell(settings, Message("failure", _digest(file, cause), title, text, links.run_path(run_id)))


def withdrawal(settings: Settings, run_id: str, table: str, cause: str) -> None:
    title = f"{table} has lost many of its rows, and was set aside"
    tell(settings, Message("failure", _digest(table, cause), title, cause, links.run_path(run_id)))
