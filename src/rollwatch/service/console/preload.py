"""Loads what the first pages need while the service is already answering."""

import logging
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from rollwatch.errors import RollwatchError
from rollwatch.service.console.catalog import Lake
from rollwatch.service.console.context import Stores
from rollwatch.service.console.rendering import templates

log = logging.getLogger(__name__)


def _load_judge(stores: Stores, lake: Lake) -> None:
    """Replays the newest deployment, which is also the likeliest to be opened."""
    newest = max(lake.deployments.values(), key=lambda one: one.start)
    stores.replays.of(newest.id, None, lake, None)


def warm_up(stores: Stores) -> None:
    """In the order in which a visitor needs it: the list, then a deployment."""
    lake = stores.catalog.lake()
    if not lake.deployments:
        return
    try:
        stores.catalog.entries(lake)
        for name in templates().list_templates():
            templates().get_template(name)
        _load_judge(stores, lake)
    except (RollwatchError, OSError) as error:
        log.warning("The console could not be prepared: %s", error)


@asynccontextmanager
async def warming(stores: Stores) -> AsyncIterator[None]:
    thread = threading.Thread(target=warm_up, args=(stores,), name="console")
    thread.start()
    try:
        yield
    finally:
        stores.backtests.close()
        stores.reviews.close()
        thread.join()
