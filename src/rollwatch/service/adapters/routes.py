"""The routes of all rollout controllers."""

from fastapi import APIRouter

from rollwatch.service.adapters import argo, flagger, kayenta
from rollwatch.service.http.errors import REFUSALS

router = APIRouter(prefix="/v1", responses=REFUSALS)
router.include_router(argo.router)
router.include_router(flagger.router)
router.include_router(kayenta.router)
