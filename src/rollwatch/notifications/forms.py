"""Queued messages as each kind of receiver takes them. Users' text stays text in all."""

import html
import json
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any

from rollwatch.core.time import iso

Content = dict[str, Any]
MOST_LINES, LONGEST_GIST = 15, 240
# Slack acts on <...>, which is escaped. Others act on a bare @name, Markdown's links and bare
# addresses, all of which a zero-width space breaks.
ACTIVE = re.compile(r"@|\](?=[(\[:])|:(?=//)|\bwww(?=\.)", re.IGNORECASE)
# No escape for these works in both Slack and Markdown. ~name is also a link to a channel.
LOOKALIKES = str.maketrans("*~", "\N{ASTERISK OPERATOR}\N{TILDE OPERATOR}")


def chat_text(text: str) -> str:
    """One line in which no chat service finds a mention or a link."""
    line = " ".join(text.split()).translate(LOOKALIKES)
    return html.escape(ACTIVE.sub("\\g<0>\u200b", line), quote=False)


def _headline(messages: Sequence[Content]) -> str:
    counts = Counter(one["event"] for one in messages)
    kinds = ", ".join(f"{count} {event}{'s' * (count > 1)}" for event, count in counts.items())
    return f"rollwatch has {len(messages)} notifications: {kinds}"


def _anchor(url: str, text: str) -> str:
    # Mattermost makes a Markdown link of it, which a bracket would end.
    return f"<{url.replace('(', '%28').replace(')', '%29')}|{chat_text(text).replace('|', '¦')}>"


def _linked(message: Content) -> str:
    title = message["title"]
    return _anchor(message["link"], title) if message["link"] else chat_text(title)


def _gist(message: Content) -> str:
    """A text begins with its reason, which is all that a group has room for."""
    first = re.split(r"(?<=\.) (?=[A-Z]|rollwatch )", message["text"], maxsplit=1)[0]
    return chat_text(textwrap.shorten(first, LONGEST_GIST, placeholder="..."))


def slack(messages: Sequence[Content]) -> Content:
    if len(messages) == 1:
        lines = [_linked(messages[0]), chat_text(messages[0]["text"])]
        if others := messages[0].get("links"):
            lines.append(" · ".join(_anchor(one["url"], one["text"]) for one in others))
    else:
        lines = [_headline(messages)]
        lines += [f"• {_linked(one)}. {_gist(one)}" for one in messages[:MOST_LINES]]
        lines += [f"and {len(messages) - MOST_LINES} more"] if messages[MOST_LINES:] else []
    return {"text": "\n".join(lines), "unfurl_links": False}


def webhook(messages: Sequence[Content]) -> Content:
    """Its sentences may be passed on to a chat. Ids and names stay exact, for programs to match."""
    text = _headline(messages) if messages[1:] else messages[0]["title"]
    listed = [
        one
        | {key: chat_text(one[key]) for key in ("title", "text")}
        | {"time": iso(one["time"])}
        | {"links": [link | {"text": chat_text(link["text"])} for link in one.get("links", ())]}
        for one in messages
    ]
    return {"text": chat_text(text), "notifications": listed}


def grafana(messages: Sequence[Content]) -> Content:
    """Grafana shows an annotation's text as HTML."""
    (message,) = messages
    parts = [html.escape(message[key]) for key in ("title", "text")]
    if message["link"]:
        parts.append(f'<a href="{html.escape(message["link"])}">Open in rollwatch</a>')
    parts += [
        f'<a href="{html.escape(one["url"])}">{html.escape(one["text"])}</a>'
        for one in message.get("links", ())
    ]
    tags = ["rollwatch", message["event"], *message["services"]]
    return {"time": round(message["time"] * 1000), "tags": tags, "text": "<br>".join(parts)}


def body_for(kind: str, bodies: Sequence[str]) -> str:
    form = {"slack": slack, "webhook": webhook, "grafana": grafana}[kind]
    return json.dumps(form([json.loads(body) for body in bodies]))
