"""The commands `backtest`, `score` and `run`."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from rollwatch.api.frames import Place, check_choice, judging_settings, verdict_table
from rollwatch.core.dates import parse_time
from rollwatch.evaluation.backtest.report import release_rows
from rollwatch.settings import load_settings
from rollwatch.steps import past
from rollwatch.steps.runner import run_pipeline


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
    """What would have been said of past rollouts: a row for each service, or for each release.

    It warns of those that it leaves out. `attrs["notes"]` has all that the command would note.
    """
    check_choice("by", by, ("service", "release"))
    names = (services,) if isinstance(services, str) else tuple(services)
    where = past.Past(Path(data) if data else None, from_source, start, end, names)
    who = past.Contestant(judging_settings(config, home), str(model))
    [result], (covered, *left_out) = past.backtests(where, [who])
    for note in left_out:
        warnings.warn(note, stacklevel=2)
    table = pd.DataFrame(result.services if by == "service" else release_rows(result))
    if by == "release":
        table["start"] = pd.to_datetime(table["start"])
    table.attrs["notes"] = [covered, *left_out]
    return table


def score(
    data: str | Path,
    *,
    split: Literal["train", "validation", "test"] | None = None,
    model: str | int | None = None,
    config: Place = None,
    home: Place = None,
) -> pd.DataFrame:
    """A row for each deployment, with the columns of `rollwatch score`."""
    who = past.Contestant(judging_settings(config, home), None if model is None else str(model))
    return verdict_table(past.score(Path(data), split, who)[0])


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
