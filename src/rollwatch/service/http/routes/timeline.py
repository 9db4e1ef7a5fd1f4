"""What happened to a deployment, and what to do about it."""

from fastapi import APIRouter

from rollwatch.service.deployments.account import Timeline, timeline_of
from rollwatch.service.http.auth import Known
from rollwatch.service.http.dependencies import EngineDep, PathName
from rollwatch.service.http.errors import REFUSALS

router = APIRouter(prefix="/v1/timeline", tags=["deployments"], responses=REFUSALS)


@router.get("/{id:path}")
def timeline(id: PathName, caller: Known, engine: EngineDep) -> Timeline:
    """A deployment's situation in the words of its page, and all that has happened to it."""
    caller.check_reads(record := engine.find(id))
    return timeline_of(engine.story(record))
