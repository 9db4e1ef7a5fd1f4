"""The form that strikes a release out of the memory, or restores it."""

from typing import Annotated

from fastapi import APIRouter, Form, Response

from rollwatch.admin import memory
from rollwatch.core import links
from rollwatch.service.console.context import Comment, Labeler, Signature, Subject

router = APIRouter()


@router.post("/strike")
def strike(
    visit: Labeler,
    id: Subject,
    service: Subject,
    restore: Annotated[bool, Form()] = False,
    reason: Comment = "",
    name: Signature = "",
) -> Response:
    act, by = memory.restore if restore else memory.strike, visit.author(name or visit.name)
    act(visit.engine.database, visit.engine.settings, id, service, by, reason)
    note = f"Took back the strike on {id}." if restore else f"Struck {id} out of the memory."
    return visit.done(
        links.service_path(service), f"{note} That holds from the next rollout.", name
    )
