"""What a judge sees in rollouts, and what its scores rest on. Both replay the rollouts."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from rollwatch.api.frames import Place, check_choice, judging_settings, times
from rollwatch.core.bundles import check_fit
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Deployment, Split
from rollwatch.decision.blame.past import JointReplay
from rollwatch.decision.judge import Judge
from rollwatch.errors import InputError, NotFoundError, shown
from rollwatch.evaluation import insight
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.steps import past
from rollwatch.steps.remembering import with_memory
from rollwatch.training.batch import map_deployments


class _Replay:
    def __init__(
        self, data: Place, split: Split | None, model: str | int | None, settings: Settings
    ) -> None:
        version, bundle = past.Contestant(settings, None if model is None else str(model)).load()
        if data is not None:
            dataset, chosen = past.to_score(Path(data), split, bundle, settings)
        elif version is None:
            raise InputError("the built-in judge has no data of its own. Name a dataset")
        else:
            dataset = open_snapshot(str(version.data_version), settings)
            chosen = past.in_split(dataset, split, f"the data of {version}")
        if bundle:
            check_fit("model", bundle, dataset)
        self.dataset: Dataset = with_memory(dataset, settings)
        self.chosen: list[Deployment] = [
            one for one in chosen if not (bundle and dataset.is_coarser(one))
        ]
        self.bundle, self._settings = bundle, settings

    def each(self, work: Any) -> list[Any]:
        settings = self._settings
        fleet = JointReplay(Judge(self.bundle, settings.decision), self.dataset, settings)
        return map_deployments(
            partial(work, fleet), self.dataset, self.chosen, settings, "replaying"
        )


def evidence(
    data: Place = None,
    *,
    deployments: str | Sequence[str] | None = None,
    split: Split | None = None,
    model: str | int | None = None,
    config: Place = None,
    home: Place = None,
) -> pd.DataFrame:
    """A row for each series at each step of each rollout. With no `data`, the model's own."""
    replay = _Replay(data, split, model, judging_settings(config, home))
    if deployments is not None:
        if not (wanted := {deployments} if isinstance(deployments, str) else set(deployments)):
            raise InputError("deployments: the list is empty. Leave it out to replay them all")
        replay.chosen = [one for one in replay.chosen if one.id in wanted]
        if unknown := wanted - {one.id for one in replay.chosen}:
            raise NotFoundError(f"deployments: there is no {shown(min(unknown))} to replay")
    table = pd.concat(map(pd.DataFrame, replay.each(insight.evidence_of)), ignore_index=True)
    return table.assign(timestamp=times(table["timestamp"]))


def _alarm_shares(
    data: Place, model: str | int | None, settings: Settings
) -> list[dict[str, float]]:
    with Registry(settings) as registry:
        version = registry.find("champion" if model is None else model, "detector")
        bundle = registry.detector(version)
    if data is None:
        dataset = open_snapshot(str(version.data_version), settings)
    else:
        dataset = read_dataset(data, settings, labels=False, step_seconds=bundle.step_seconds)
    check_fit("detector", bundle, dataset)
    return list(insight.alarm_shares(bundle, dataset))


def _by_feature(replay: _Replay, seed: int) -> pd.DataFrame:
    if replay.bundle is None:
        raise InputError("by: the built-in judge has no features. Name a model, or ask by 'metric'")
    peaks = [*filter(None, replay.each(insight.peak_of))]
    found = insight.feature_importances(replay.bundle.model, peaks, seed)
    return pd.DataFrame(list(found.items()), columns=["feature", "importance"])


def importances(
    data: Place = None,
    *,
    by: Literal["metric", "feature"] = "metric",
    split: Split | None = None,
    model: str | int | None = None,
    kind: Kind = "model",
    config: Place = None,
    home: Place = None,
) -> pd.DataFrame:
    """What rollbacks or alarms rest on by metric, or a model's scores by feature, most first."""
    check_choice("by", by, ("metric", "feature"))
    check_choice("kind", kind, tuple(KINDS))
    if kind == "detector" and (split or by == "feature"):
        raise InputError("a detector's importances are by metric, and of no split")
    settings = judging_settings(config, home)
    if by == "feature":
        table = _by_feature(_Replay(data, split, model, settings), settings.seed)
    else:
        if kind == "detector":
            shares, led = _alarm_shares(data, model, settings), "alarms_led"
        else:
            replay = _Replay(data, split, model, settings)
            shares, led = replay.each(insight.shares_of), "rollbacks_led"
        table = pd.DataFrame(insight.metric_importances(shares), columns=[by, "importance", led])
    return table.sort_values(["importance", by], ascending=[False, True], ignore_index=True)
