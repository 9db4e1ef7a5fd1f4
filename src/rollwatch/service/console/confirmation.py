"""The page that says what a big action will do, and takes a reason, before it is done.

A route takes an `Answer`, describes the action as a `Plan`, and acts only once that is confirmed:

    if page := ask_first(visit, plan, answer):
        return page
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Form, Request, Response

from rollwatch.service.console import access
from rollwatch.service.console.context import Comment, Visit

OWN_FIELDS = ("proof", "reason", "name", "confirmed")


@dataclass(frozen=True)
class Plan:
    question: str
    effects: Sequence[str]
    button: str
    back: str
    """Where Cancel leads."""
    recommended: bool = True
    """If not, Cancel is the filled button."""

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr((self.question, *self.effects)).encode()).hexdigest()


@dataclass(frozen=True)
class _Answer:
    reason: str
    name: str
    confirmed: str
    """The digest of the plan that the person saw, if any."""
    fields: Sequence[tuple[str, str]]
    """The rest of the form, which the page sends again."""


async def _answer(
    request: Request, reason: Comment = "", confirmed: Annotated[str, Form()] = ""
) -> _Answer:
    form = await request.form()
    sent, typed = form.multi_items(), str(form.get("name", "")).strip()
    fields = [(name, str(value)) for name, value in sent if name not in OWN_FIELDS]
    return _Answer(reason.strip(), typed, confirmed, fields)


Answer = Annotated[_Answer, Depends(_answer)]


def ask_first(visit: Visit, plan: Plan, answer: Answer) -> Response | None:
    """The page to show, or None once this very plan has been confirmed with a reason."""
    if answer.confirmed == plan.digest and answer.reason:
        return None
    stale = answer.confirmed not in ("", plan.digest)
    back = access.own_page(plan.back)
    return visit.page("confirm.html", plan=plan, answer=answer, stale=stale, back=back)
