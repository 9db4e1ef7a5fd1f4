"""A form that could not be acted on. What was typed goes back to the person, to send again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self
from urllib.parse import parse_qsl, urlencode, urlsplit

from fastapi import Request, Response

from rollwatch.core import links
from rollwatch.service.console import access
from rollwatch.service.console.context import Visit, render

TYPED = ("reason", "comment")
# They say what state a page was in, or where to go next, and would mean nothing to a reader.
NOT_SHOWN = ("next", "seen", "confirmed")


@dataclass(frozen=True)
class Unsent:
    action: str
    title: str
    back: str
    """The page that held the form."""
    fields: Sequence[tuple[str, str]]

    @classmethod
    def _of(
        cls, request: Request, action: str, back: str, fields: Sequence[tuple[str, str]]
    ) -> Self | None:
        """None unless the action is that of one of the console's forms."""
        title = request.app.state.forms.get(action.removeprefix(links.ROOT))
        return cls(access.own_page(action), title, access.own_page(back), fields) if title else None

    @classmethod
    async def sent_to(cls, action: str, request: Request) -> Self | None:
        if (
            request.method != "POST"
            or action.removeprefix(links.ROOT) not in request.app.state.forms
        ):
            return None
        sent, page = await request.form(), urlsplit(request.headers.get("referer", ""))
        fields = [(name, str(value)) for name, value in sent.multi_items() if name != "proof"]
        return cls._of(request, action, f"{page.path}?{page.query}".rstrip("?"), fields)

    @classmethod
    def unpacked(cls, text: str, request: Request) -> Self | None:
        match parse_qsl(text, keep_blank_values=True):
            case [("action", action), ("back", back), *fields]:
                return cls._of(request, action, back, fields)
        return None

    @property
    def packed(self) -> str:
        """For a hidden field of the login's form. No address, cookie or server holds it."""
        return urlencode([("action", self.action), ("back", self.back), *self.fields])

    @property
    def typed(self) -> list[tuple[str, str]]:
        return [(name, value) for name, value in self.fields if name in TYPED]

    @property
    def shown(self) -> list[tuple[str, str]]:
        return [
            (name, value)
            for name, value in self.fields
            if value and name not in (*TYPED, *NOT_SHOWN)
        ]

    def page(self, visit: Visit, status: int = 200) -> Response:
        return render(
            visit.request, "unsent.html", status, visit=visit, form=self, stale=status != 200
        )
