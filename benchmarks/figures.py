"""Measures the verdicts on real releases, and writes those tables into the docs and the README.

`--boutique` and `--nezha` name what `rollwatch import` wrote.
"""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from scipy.stats import binomtest

from benchmarks import contests
from benchmarks.contests import Calls, Contest
from benchmarks.releases import blame
from benchmarks.releases.report import RECORDINGS
from rollwatch.settings import Settings
from rollwatch.sources.files.reader import read_dataset

README = Path(__file__).parents[1] / "README.md"
PAGE = README.with_name("docs") / "methods.md"
COLUMNS = ("Harmful releases stopped", "Harmless ones stopped", "Harmless ones left waiting")
HEADLINE = {
    "mesh": "Our stack with a mesh",
    "habits": "The same, with launch habits",
    "plain": "Our stack with no mesh",
    "boutique": "Public rollouts (`boutique`)",
}
TRAINED, REFUSED = "After training", ", whose model does not serve"


def share(count: int, total: int) -> str:
    low, high = binomtest(count, total).proportion_ci()
    return f"{count} of {total} ({low * 100:.0f} to {high * 100:.0f} %)"


def row(name: str, calls: Calls) -> list[str]:
    harmful, harmless = ([said for bad, said in calls if bad == kind] for kind in (True, False))
    counted = (harmful, "rollback"), (harmless, "rollback"), (harmless, "waiting")
    return [name, *(share(said.count(verdict), len(said)) for said, verdict in counted)]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(one)} |\n" for one in (header, ["---"] * len(header), *rows))


def of_judges(calls: dict[str, Calls]) -> str:
    return table(("Judge", *COLUMNS), [row(*one) for one in calls.items()])


def all_judges(contest: Contest, home: Path) -> str:
    bundle, rows = contest.champion(home), list(contest.untrained().items())
    rows.insert(2, (TRAINED + ("" if bundle else REFUSED), contest.judged(bundle)))
    return of_judges(dict(rows))


def headline(page: str) -> str:
    """The README's table, made of the page's."""
    counts = re.compile(r"\| (.+?) \| (\d+) of (\d+) .*?\| (\d+) of (\d+) ")
    columns = [counts.findall(between_marks(mark).findall(page)[0]) for mark in HEADLINE]
    totals = ["*Releases*", *(f"*{own[0][2]}, {own[0][4]}*" for own in columns)]
    rows = (
        [cells[0][0].removesuffix(REFUSED), *(f"{one[1]}, {one[3]}" for one in cells)]
        for cells in zip(*columns, strict=True)
    )
    return table(("Stopped: harmful, harmless", *HEADLINE.values()), [totals, *rows])


def together() -> str:
    found = blame.verdicts(RECORDINGS / "together-held-out")
    parts = {"bystander": "Harmless callers", "culprit": "Harmful callees"}
    rows = (
        [name, *(share(one[part]["rollback"], one[part].total()) for one in found.values())]
        for part, name in (parts | {"faulty as well": "Harmful callers"}).items()
    )
    return table(("Releases", "Stopped, each judged alone", "Stopped, with the call graph"), rows)


def nezha(folder: Path) -> str:
    whole = read_dataset(folder, Settings())
    calls = Contest(whole, contests.by_labels(whole), whole).judged()
    return of_judges({"rollwatch, untrained": calls})


def between_marks(name: str) -> re.Pattern[str]:
    return re.compile(rf"(?<=<!-- {name} -->\n\n).+?(?=\n<!-- end -->)", re.DOTALL)


def write(file: Path, mark: str, text: str) -> None:
    file.write_text(between_marks(mark).sub(text, file.read_text("utf-8")), "utf-8")
    print(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boutique", type=Path, metavar="DIR", help="without it, its tables stay")
    parser.add_argument("--nezha", type=Path, metavar="DIR", help="likewise")
    parser.add_argument("--out", type=Path, default=Path("build/figures"))
    args = parser.parse_args()
    out = args.out.absolute()
    own = {"mesh": contests.mesh(), "habits": contests.habits(), "plain": contests.plain(out)}
    if args.boutique:
        early, own["boutique"] = contests.boutique(args.boutique)
        write(PAGE, "boutique-design", of_judges({"With its memory": early.judged()}))
    for mark, contest in own.items():
        write(PAGE, mark, all_judges(contest, out / mark))
    write(PAGE, "together", together())
    if args.nezha:
        write(PAGE, "nezha", nezha(args.nezha))
    write(README, "headline", headline(PAGE.read_text("utf-8")))
