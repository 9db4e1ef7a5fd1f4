"""For notebooks: `rollwatch.backtest`, `rollwatch.score` and `rollwatch.run`, as DataFrames.

Each reads the same settings as the commands. `config` and `home` are their `--config` and `--home`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from rollwatch.core.dates import parse_time
from rollwatch.core.slices import spaced_list
from rollwatch.errors import InputError
from rollwatch.evaluation.backtest.report import release_rows
from rollwatch.settings import load_settings
from rollwatch.steps import past
from rollwatch.steps.runner import run_pipeline

Place = str | Path | None


def backtest(
    data: Place = None,
    *,
    by: Literal["service", "release"] = "service",
    start: str | None = None,
    end: str | None = None,
    model: str | int = past.BUILT_IN,
    from_source: bool = False,
    services: Sequence[str] = (),
    config: Place = None,
    home: Place = None,
) -> pd.DataFrame:
    """What would have been said of past rollouts: a row for each service, or for each release."""
    if by not in ("service", "release"):
        raise InputError(f"by: {by!r} is neither 'service' nor 'release'")
    names = (services,) if isinstance(services, str) else tuple(services)
    where = past.Past(Path(data) if data else None, from_source, start, end, names)
    [result], _ = past.backtests(where, [past.Contestant(load_settings(config, home), str(model))])
    if by == "service":
        return pd.DataFrame(result.services)
    releases = pd.DataFrame(release_rows(result))
    return releases.assign(start=pd.to_datetime(releases["start"]))


def score(
    data: str | Path,
    *,
    split: Literal["train", "validation", "test"] | None = None,
    model: str | int | None = None,
    config: Place = None,
    home: Place = None,
) -> pd.DataFrame:
    """A row for each deployment, with the columns of `rollwatch score`."""
    who = past.Contestant(load_settings(config, home), None if model is None else str(model))
    scored, _, _ = past.score(Path(data), split, who)
    names = ("deployment_id", "score", "verdict", "decided_at")
    table = pd.DataFrame({name: [getattr(one, name) for one in scored] for name in names})
    return table.assign(
        decided_at=pd.to_datetime(table["decided_at"].astype(float), unit="s", utc=True),
        top_metrics=[spaced_list(one.explanation.top_metrics) for one in scored],
    )


def run(
    data: Place = None,
    *,
    until: str | None = None,
    auto_promote: bool = False,
    config: Place = None,
    home: Place = None,
) -> pd.DataFrame:
    """Runs the pipeline. Returns a row for each gate, with its version and what became of that."""
    settings = load_settings(config, home)
    before = None if until is None else parse_time(until, settings.data.timezone)
    results = run_pipeline(settings, data, before, auto_promote=auto_promote).results
    decided = (results[step].details for step in ("gate", "gate_detector"))
    return pd.DataFrame(
        {**{key: one[key] for key in ("kind", "version", "status")}, **gate}
        for one in decided
        for gate in one.get("gates", ())
    ).rename(columns={"name": "gate"})
