"""Measures the verdicts on real releases, and writes those tables into docs/methods.md.

`--boutique DIR` and `--nezha DIR` name what `rollwatch import` wrote. Without one, its table stays.
"""

import argparse
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from scipy.stats import binomtest

from benchmarks.releases import blame
from benchmarks.releases.changes import CHANGES
from benchmarks.releases.report import RECORDINGS, replayed
from rollwatch.core.dataset import Dataset
from rollwatch.core.files import read_json, write_json
from rollwatch.core.records import Deployment
from rollwatch.evaluation.scoring import score_deployments
from rollwatch.models.bundle import Bundle
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset
from rollwatch.sources.files.writer import write_dataset
from rollwatch.steps.past import Contestant
from rollwatch.steps.runner import run_pipeline

PAGE = Path(__file__).parents[1] / "docs" / "methods.md"
COLUMNS = ("Harmful releases stopped", "Harmless ones stopped", "Harmless ones left waiting")
Calls = Sequence[tuple[bool, str]]
"""For each release, whether it was harmful, and its verdict."""


def share(count: int, total: int) -> str:
    low, high = binomtest(count, total).proportion_ci()
    return f"{count} of {total} ({low * 100:.0f} to {high * 100:.0f} %)"


def row(name: str, calls: Calls) -> list[str]:
    harmful, harmless = ([said for bad, said in calls if bad == kind] for kind in (True, False))
    counted = (harmful, "rollback"), (harmless, "rollback"), (harmless, "waiting")
    return [name, *(share(said.count(verdict), len(said)) for said, verdict in counted)]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(one)} |\n" for one in (header, ["---"] * len(header), *rows))


def judged(bundle: Bundle | None, dataset: Dataset, chosen: Sequence[Deployment]) -> Calls:
    harmful = {label.deployment_id for label in dataset.labels if label.score > 1}
    scored = score_deployments(bundle, dataset, chosen, Settings())
    return [(one.deployment_id in harmful, one.verdict) for one in scored]


def trained(dataset: Dataset, home: Path) -> tuple[str, Bundle | None]:
    """What serves after `rollwatch run`. A home that has been trained is kept."""
    settings = Settings(home=home).changed(detector={"enabled": False})
    if not (home / "gate.json").exists():
        if not (home / "data").exists():
            write_dataset(dataset, home / "data", metrics_format="parquet")
        write_json(
            home / "gate.json", run_pipeline(settings, home / "data").results["gate"].summary
        )
    print(read_json(home / "gate.json"))
    bundle = Contestant(settings, model=None).load()[1]
    return "rollwatch, after training" + ("" if bundle else ", whose model does not serve"), bundle


def untrained_rows() -> list[list[str]]:
    names = {"built-in": "rollwatch, on day one", "flagger": "Flagger's usual checks"}
    return [
        row(name, [(CHANGES[case["change"]].harmful, call.verdict) for case, call in calls])
        for judge, name in (names | {"kayenta": "Kayenta's test"}).items()
        if (calls := replayed(RECORDINGS / "held-out", judge))
    ]


def test_bed(out: Path) -> str:
    design, held_out = (
        read_dataset(RECORDINGS / one, Settings()) for one in ("design", "held-out")
    )
    (first, *rivals), (name, bundle) = untrained_rows(), trained(design, out / "test-bed")
    after = row(name, judged(bundle, held_out, held_out.deployments))
    return table(("Judge", *COLUMNS), [first, after, *rivals])


def together() -> str:
    found = blame.verdicts(RECORDINGS / "together-held-out")
    parts = {"bystander": "Harmless callers", "culprit": "Harmful callees"}
    rows = (
        [name, *(share(one[part]["rollback"], one[part].total()) for one in found.values())]
        for part, name in (parts | {"faulty as well": "Harmful callers"}).items()
    )
    return table(("Releases", "Stopped, each judged alone", "Stopped, with the call graph"), rows)


def boutique(folder: Path, out: Path) -> str:
    whole = read_dataset(folder, Settings())
    early, late = (
        [one for one in whole.deployments if one.id.startswith("2023-09-24") == is_late]
        for is_late in (False, True)
    )
    ids = {one.id for one in early}
    labels = tuple(one for one in whole.labels if one.deployment_id in ids)
    by_time = tuple(replace(one, fixed_split=False) for one in early)
    name, bundle = trained(replace(whole, deployments=by_time, labels=labels), out / "boutique")
    rows = [
        row("First two days: rollwatch, untrained", judged(None, whole, early)),
        row("Third day: rollwatch, untrained", judged(None, whole, late)),
        row(f"Third day: {name}", judged(bundle, whole, late)),
    ]
    return table(("Judge", *COLUMNS), rows)


def nezha(folder: Path) -> str:
    whole = read_dataset(folder, Settings())
    calls = judged(None, whole, whole.deployments)
    return table(("Judge", *COLUMNS), [row("rollwatch, untrained", calls)])


def between_marks(name: str) -> re.Pattern[str]:
    return re.compile(rf"(?<=<!-- {name} -->\n\n).*?(?=\n<!-- end -->)", re.DOTALL)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boutique", type=Path, metavar="DIR")
    parser.add_argument("--nezha", type=Path, metavar="DIR")
    parser.add_argument("--out", type=Path, default=Path("build/figures"))
    args = parser.parse_args()
    tables = {"test-bed": test_bed(args.out.absolute()), "together": together()}
    if args.boutique:
        tables["boutique"] = boutique(args.boutique, args.out.absolute())
    if args.nezha:
        tables["nezha"] = nezha(args.nezha)
    for mark, text in tables.items():
        PAGE.write_text(between_marks(mark).sub(text, PAGE.read_text("utf-8")), "utf-8")
        print(text)
