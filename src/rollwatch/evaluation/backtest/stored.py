"""The latest backtest, kept with the artifacts for the console's overview."""

import json
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rollwatch.errors import FormatError
from rollwatch.lake.object_store import ObjectStore
from rollwatch.settings import Settings

if TYPE_CHECKING:
    from rollwatch.evaluation.backtest.summary import Backtest

KEY, FORMAT_VERSION = "backtests/latest.json", 1


def keep(
    settings: Settings, result: "Backtest", notes: Sequence[str], is_partial: bool = False
) -> None:
    """One of only some services does not replace that of the fleet."""
    from rollwatch.evaluation.backtest.report import headline

    store = ObjectStore.at(settings.artifacts_address, settings)
    if is_partial and store.exists(KEY):
        return
    content = {
        "format_version": FORMAT_VERSION,
        "made_at": int(time.time()),
        "headline": headline(result),
        "notes": list(notes),
        "services": result.services,
        "releases": [(one.start, one.stopped, one.known) for one in result.releases],
    }
    store.write(KEY, json.dumps(content).encode())


def latest(settings: Settings) -> dict[str, Any] | None:
    store = ObjectStore.at(settings.artifacts_address, settings)
    try:
        content = json.loads(store.read(KEY))
        if content["format_version"] <= FORMAT_VERSION:
            return dict(content)
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        pass
    raise FormatError(f"{store.address_of(KEY)} cannot be read. Run the backtest again")
