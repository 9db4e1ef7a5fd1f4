"""What the functions for notebooks share."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from rollwatch.core.slices import spaced_list
from rollwatch.errors import InputError
from rollwatch.evaluation.scoring import Scored
from rollwatch.settings import Settings, load_settings
from rollwatch.store import answers

Place = str | Path | None


def judging_settings(config: Place, home: Place) -> Settings:
    """With people's answers about metrics, as the commands and the service have them."""
    return answers.applied(load_settings(config, home))


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name}: {value!r} is neither {' nor '.join(map(repr, choices))}")


def times(seconds: Iterable[int | None]) -> pd.Series:
    return pd.to_datetime(pd.Series(list(seconds), dtype=float), unit="s", utc=True)


def verdict_table(scored: Sequence[Scored]) -> pd.DataFrame:
    """The columns of `rollwatch score`."""
    names = ("deployment_id", "score", "verdict")
    return pd.DataFrame({name: [getattr(one, name) for one in scored] for name in names}).assign(
        decided_at=times(one.decided_at for one in scored),
        top_metrics=[spaced_list(one.explanation.top_metrics) for one in scored],
    )
