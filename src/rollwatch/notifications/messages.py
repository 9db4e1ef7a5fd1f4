"""A piece of news, and who gets it."""

import json
import time
from dataclasses import dataclass, field

import sqlalchemy as sa

from rollwatch.core import links
from rollwatch.settings import Settings
from rollwatch.settings.notifications import Event
from rollwatch.store import outbox
from rollwatch.store.database import Database

LONGEST_TEXT = 1500


@dataclass(frozen=True)
class Message:
    """No receiver gets one `key` twice. `page` is its address within the console."""

    event: Event
    key: str
    title: str
    text: str
    page: str
    services: tuple[str, ...] = ()
    at: float = field(default_factory=time.time)
    elsewhere: tuple[dict[str, str], ...] = ()
    """Links to other sites, each with a `kind`, a `text` and a `url`."""
    is_update: bool = False
    """Whether it only corrects an earlier message of this `event`, whose receivers get it."""

    def body(self, settings: Settings) -> str:
        text = self.text if len(self.text) <= LONGEST_TEXT else f"{self.text[:LONGEST_TEXT]}..."
        content = {
            "id": f"{self.event}/{self.key}",
            "event": "update" if self.is_update else self.event,
            "title": self.title,
            "text": text,
            "link": links.public(settings.service.public_url, self.page),
            "links": self.elsewhere,
            "services": self.services,
            "time": round(self.at, 3),
        }
        return json.dumps(content)

    def receivers(self, settings: Settings) -> list[str]:
        known = settings.notifications.receivers
        return [name for name, one in known.items() if one.wants(self.event, self.services)]


def queue(db: Database, connection: sa.Connection, message: Message, settings: Settings) -> None:
    for name in message.receivers(settings):
        key = f"{message.event}/{message.key}"
        outbox.queue(db, connection, name, key, message.body(settings), time.time())
