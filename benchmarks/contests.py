"""Recordings on which rollwatch and its rivals are compared, and each one's verdicts there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from benchmarks.releases import joined
from benchmarks.releases.report import RECORDINGS, Call, cases, flagger, kayenta
from rollwatch.core.dataset import Dataset
from rollwatch.core.files import read_json, write_json
from rollwatch.core.memory import Span
from rollwatch.core.records import Rollout
from rollwatch.evaluation.scoring import score_deployments
from rollwatch.models.bundle import Bundle
from rollwatch.settings import Settings, load_settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset
from rollwatch.steps.past import Contestant
from rollwatch.steps.runner import run_pipeline

Calls = Sequence[tuple[bool, str]]
"""For each release, whether it was harmful, and its verdict."""


def without_memory(dataset: Dataset) -> Dataset:
    return replace(dataset, struck=tuple(Span(one, 0, 2**62) for one in dataset.services))


@dataclass(frozen=True)
class Contest:
    """`harmful` has the releases of `dataset` that are judged."""

    dataset: Dataset
    harmful: dict[str, bool]
    training: Dataset
    settings: Settings = field(default_factory=Settings)

    def judged(self, bundle: Bundle | None = None, memory: bool = True) -> Calls:
        dataset = self.dataset if memory else without_memory(self.dataset)
        chosen = [one for one in dataset.deployments if one.id in self.harmful]
        scored = score_deployments(bundle, dataset, chosen, self.settings, for_lists=True)
        return [(self.harmful[one.deployment_id], one.verdict) for one in scored]

    def by_rival(self, rival: Callable[[Rollout], Call]) -> Calls:
        return [
            (self.harmful[one.id], rival(self.dataset.rollout(one)).verdict)
            for one in self.dataset.deployments
            if one.id in self.harmful
        ]

    def champion(self, home: Path) -> Bundle | None:
        """What serves after `rollwatch run`. A home that has been trained is kept."""
        settings = Settings(home=home).changed(detector={"enabled": False})
        if not (home / "gate.json").exists():
            if not (home / "data").exists():
                write_dataset(self.training, home / "data", metrics_format="parquet")
            run = run_pipeline(settings, home / "data")
            write_json(home / "gate.json", run.results["gate"].summary)
        print(read_json(home / "gate.json"))
        return Contestant(settings, model=None).load()[1]

    def untrained(self) -> dict[str, Calls]:
        return {
            "rollwatch on day one": self.judged(memory=False),
            "With its memory": self.judged(),
            "Flagger's usual checks": self.by_rival(flagger),
            "Kayenta's test": self.by_rival(kayenta),
        }


def by_labels(dataset: Dataset) -> dict[str, bool]:
    faulty = {label.deployment_id for label in dataset.labels if label.score > 1}
    return {one.id: one.id in faulty for one in dataset.deployments}


def mesh() -> Contest:
    design, held_out = (read_dataset(RECORDINGS / x, Settings()) for x in ("design", "held-out"))
    return Contest(held_out, by_labels(held_out), design)


def habits() -> Contest:
    both = joined.joined()
    truth = joined.truth()
    harmful = {one.id: truth[one.id] for one in both.deployments if one.split == "test"}
    labels = tuple(one for one in both.labels if one.deployment_id not in harmful)
    return Contest(replace(both, labels=labels), harmful, read_dataset(joined.DESIGN, Settings()))


def plain(home: Path) -> Contest:
    held_out = RECORDINGS / "plain-held-out"
    settings = load_settings(held_out / "rollwatch.toml", home)
    harmful = {case["deployment_id"]: case["harmful"] == "1" for case in cases(held_out)}
    training = read_dataset(RECORDINGS / "plain-training", settings)
    return Contest(read_dataset(held_out, settings), harmful, training, settings)


def boutique(folder: Path) -> tuple[Contest, Contest]:
    """Its first two days, and its third."""
    whole = read_dataset(folder, Settings())
    truth = by_labels(whole)
    late = {id: bad for id, bad in truth.items() if id.startswith("2023-09-24")}
    early = {id: bad for id, bad in truth.items() if id not in late}
    by_time = tuple(replace(one, fixed_split=False) for one in whole.deployments if one.id in early)
    labels = tuple(one for one in whole.labels if one.deployment_id in early)
    training = replace(whole, deployments=by_time, labels=labels)
    return Contest(whole, early, training), Contest(whole, late, training)
