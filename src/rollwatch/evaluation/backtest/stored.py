"""The latest backtest, kept with the artifacts for the console's overview."""

import json
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from rollwatch.errors import FormatError
from rollwatch.lake.object_store import ObjectStore
from rollwatch.settings import Settings

if TYPE_CHECKING:
    from rollwatch.evaluation.backtest.summary import Backtest

KEY, FORMAT_VERSION = "backtests/latest.json", 2


def keep(
    settings: Settings, result: "Backtest", notes: Sequence[str], is_partial: bool = False
) -> None:
    """One of only some services does not replace that of the fleet."""
    store = ObjectStore.at(settings.artifacts_address, settings)
    if is_partial and store.exists(KEY):
        return
    content = {
        "format_version": FORMAT_VERSION,
        "made_at": int(time.time()),
        "notes": list(notes),
        **asdict(result),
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


def backtest_in(content: Mapping[str, Any]) -> "Backtest | None":
    """None for the first format, which kept the figures and no release by name."""
    from rollwatch.evaluation.backtest.releases import Release
    from rollwatch.evaluation.backtest.summary import Backtest

    if content["format_version"] == 1:
        return None
    releases = [
        Release(**one | {name: tuple(one[name]) for name in ("services", "without_labels")})
        for one in content["releases"]
    ]
    return Backtest(content["judge"], releases, content["services"], content["fleet"])


def forget(settings: Settings, ids: Collection[str], service: str | None) -> None:
    """Drops it if it names one of them."""
    with suppress(FormatError):
        if (content := latest(settings)) and (
            any(row["service"] == service for row in content["services"])
            or (
                (held := backtest_in(content))
                and any(x.deployment_id in ids for x in held.releases)
            )
        ):
            ObjectStore.at(settings.artifacts_address, settings).delete(KEY)
