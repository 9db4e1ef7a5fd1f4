"""What the memory and each half of SemiAD add to the built-in judge, on a dataset's later releases.

Each variant is one job, whose counts are kept under `--out`, so the benchmark resumes. Models are
fitted as the pipeline fits them, and judged whether or not the gates would let them serve.
"""

import argparse
import json
import random
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.contests import without_memory
from benchmarks.releases import joined
from rollwatch.core.agreement import with_agreement
from rollwatch.core.dataset import Dataset
from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import FAULTY, Deployment
from rollwatch.evaluation import origins
from rollwatch.evaluation.scoring import score_deployments
from rollwatch.labels.truth import assign
from rollwatch.models import training
from rollwatch.models.bundle import Bundle
from rollwatch.models.methods.semiad.sets import Networks
from rollwatch.models.windows import with_windows
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.training import batch, parallel
from rollwatch.training.stacking import train_model

TEST_BED, FOLDS, SHARES, WRONG = "test-bed", 4, (0, 0.1, 0.25, 0.5), 0.1
Counts = dict[str, Counter]


class Job(NamedTuple):
    data: str
    split: str
    variant: str
    amount: float = 0
    """The fold that is left out, or the share of labels that is kept."""

    def path(self, out: Path) -> Path:
        return out / f"{Path(self.data).name}-{self.split}-{self.variant}-{self.amount}.json"


def _read(job: Job) -> tuple[Dataset, dict[str, bool]]:
    """With the judged split as the test split, and whether each of its releases was harmful."""
    if job.data == TEST_BED:
        dataset, harmful = joined.joined(), joined.truth()
    else:
        dataset = read_dataset(job.data, Settings())
        harmful = dict.fromkeys(with_agreement(dataset.labels, "normal"), False)
        harmful |= dict.fromkeys(with_agreement(dataset.labels, "faulty"), True)
    kept = [one for one in dataset.deployments if job.split == "test" or one.split != "test"]
    judged = {
        one.id: harmful[one.id] for one in kept if one.split == job.split and one.id in harmful
    }
    dataset = origins.before(replace(dataset, deployments=tuple(kept)), job.split)
    # Nothing that people said of the judged releases reaches the memory of the later ones.
    earlier = {one.id for one in dataset.deployments if one.split == "train"}
    cut = min(one.start for one in dataset.deployments if one.id in judged)
    return replace(
        dataset,
        labels=tuple(one for one in dataset.labels if one.deployment_id in earlier),
        incidents=tuple(one for one in dataset.incidents if one.start < cut),
    ), judged


def _some(dataset: Dataset, share: float) -> set[str]:
    """The same first ones at every share."""
    names = sorted({label.deployment_id for label in dataset.labels})
    random.Random(0).shuffle(names)
    return set(names[: round(share * len(names))])


def _with_fewer_labels(dataset: Dataset, share: float) -> Dataset:
    """Incidents go too, since they would label the rest. Outcomes stay."""
    kept = _some(dataset, share)
    labels = tuple(one for one in dataset.labels if one.deployment_id in kept)
    return replace(dataset, labels=labels, incidents=())


def _with_wrong_labels(dataset: Dataset) -> Dataset:
    wrong = _some(dataset, WRONG)
    labels = (
        replace(one, score=FAULTY - one.score) if one.deployment_id in wrong else one
        for one in dataset.labels
    )
    return replace(dataset, labels=tuple(labels))


def _fit(dataset: Dataset, settings: Settings, left_out: frozenset[str] = frozenset()) -> Bundle:
    def placed(one: Deployment) -> Deployment:
        return one if left_out.isdisjoint(one.services) else replace(one, split="test")

    truths, whole = assign(dataset, settings), with_windows(dataset, settings)
    whole = replace(whole, deployments=tuple(map(placed, whole.deployments)))
    features = batch.featurize(whole, training.plan(whole, truths, settings), settings)
    return train_model(whole, truths, features, settings)


def _counts(bundle: Bundle | None, dataset: Dataset, harmful: dict[str, bool]) -> Counter:
    chosen = [one for one in dataset.deployments if one.id in harmful]
    found: Counter = Counter()
    for one in score_deployments(bundle, dataset, chosen, Settings(), for_lists=True):
        kind = "harmful" if harmful[one.deployment_id] else "harmless"
        found.update([kind, f"{kind} {one.verdict}", *[f"{kind} guarded"] * (one.score == 1)])
    return found


def _halves(
    dataset: Dataset, harmful: dict[str, bool], settings: Settings, left_out: frozenset[str]
) -> Counts:
    found, suffix = {}, ", unseen" * bool(left_out)
    for name in ("LightGBM", "SemiDOC too"):
        with ExitStack() as stack:
            if name == "LightGBM":
                silent = lambda _, sets: np.zeros((len(sets), 1))  # noqa: E731
                stack.enter_context(patch.object(Networks, "log_distances", silent))
            found[name + suffix] = _counts(_fit(dataset, settings, left_out), dataset, harmful)
    return found


def measure(job: Job, out: Path, device: str) -> Counts:
    dataset, harmful = _read(job)
    settings = Settings(home=out / "homes" / Path(job.data).name).changed(model={"device": device})
    if job.variant == "untrained":
        alone = _counts(None, without_memory(dataset), harmful)
        return {"prior": alone, "memory": _counts(None, dataset, harmful)}
    if job.variant == "known":
        return _halves(dataset, harmful, settings, frozenset())
    if job.variant == "unseen":
        left_out = frozenset(sorted(dataset.services)[int(job.amount) :: FOLDS])
        own = {one.id for one in dataset.deployments if min(one.services) in left_out}
        judged = {name: harmful[name] for name in harmful.keys() & own}
        return _halves(dataset, judged, settings, left_out) if judged else {}
    if job.variant == "wrong":
        dataset = _with_wrong_labels(dataset)
        judges = {"memory, wrong labels": None, "wrong labels": _fit(dataset, settings)}
        return {name: _counts(one, dataset, harmful) for name, one in judges.items()}
    dataset = _with_fewer_labels(dataset, job.amount)
    return {f"{job.amount:.0%} of labels": _counts(_fit(dataset, settings), dataset, harmful)}


def _run(job: Job, out: Path, device: str) -> Counts:
    if not job.path(out).exists():
        # Each job has one core.
        with patch.object(parallel, "cores", lambda: 1):
            write_json(job.path(out), measure(job, out, device))
    return {name: Counter(counts) for name, counts in read_json(job.path(out)).items()}


def in_words(counts: Counter) -> str:
    caught, stopped = counts["harmful rollback"], counts["harmless rollback"]
    return (
        f"caught {caught} of {counts['harmful']}, stopped {stopped} of {counts['harmless']}, "
        f"{counts['harmless waiting']} waiting, "
        f"F1 {2 * caught / max(caught + stopped + counts['harmful'], 1):.3f}, "
        f"{counts['harmful guarded'] + counts['harmless guarded']} by guards"
    )


if __name__ == "__main__":
    variants = {"untrained": [0], "known": [0], "unseen": range(FOLDS), "wrong": [0]}
    variants["curve"] = SHARES
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help=f"dataset folders, or {TEST_BED}")
    parser.add_argument("--split", choices=("validation", "test"), default="test")
    parser.add_argument("--only", nargs="+", choices=list(variants), default=list(variants))
    parser.add_argument("--device", default="auto")
    parser.add_argument("--workers", type=int, default=parallel.cores())
    parser.add_argument("--out", type=Path, default=Path("build/learning"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    jobs = [
        Job(one, args.split, how, x)
        for one in args.data
        for how in args.only
        for x in variants[how]
    ]
    totals: dict[str, Counts] = {Path(one).name: {} for one in args.data}
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        futures = [pool.submit(_run, job, args.out.absolute(), args.device) for job in jobs]
        for job, future in zip(jobs, futures, strict=True):
            for row, counts in future.result().items():
                totals[Path(job.data).name].setdefault(row, Counter()).update(counts)
    words = {name: {row: in_words(x) for row, x in rows.items()} for name, rows in totals.items()}
    print(json.dumps(words, indent=2))
