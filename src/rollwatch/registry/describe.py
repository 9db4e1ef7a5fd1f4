"""A review as tables and sentences, for whoever has to decide on it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rollwatch.evaluation import slate
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.records import Change, Version
from rollwatch.registry.registry import Registry

ROWS_SHOWN = 20
# A detector has four levels of five range figures, and timings. They would bury the gates.
LEFT_TO_THE_REPORT = re.compile(r"ad\d_.*|score_seconds")
LABELS = {True: "faulty", False: "healthy", None: None}
CHANGE_HEADER = ("deployment", "label", "champion", "score", "challenger", "score")


@dataclass(frozen=True)
class Table:
    title: str
    header: tuple[str, ...]
    rows: list[tuple[object, ...]]


def headline(version: Version) -> str:
    provisional = ", provisional" if version.provisional else ""
    return f"{str(version).capitalize()} ({version.name}{provisional}): {version.status}"


def sentences(version: Version) -> list[str]:
    said = [f"Trained on data version {version.data_version} by run {version.run_id}."]
    if version.reverted:
        said.append("This bundle was reverted once, so only a person can promote it.")
    if review := version.review:
        against = "no champion" if review.champion is None else f"version {review.champion}"
        said += [f"Reviewed against {against}: {review.outcome}.", *review.notes]
    return said


def _changes(title: str, changes: Sequence[Change]) -> Table:
    count = len(changes)
    counted = f"the first {ROWS_SHOWN} of {count:,}" if count > ROWS_SHOWN else count or "none"
    rows: list[tuple[object, ...]] = [
        (
            one.deployment_id,
            LABELS[one.faulty],
            one.champion,
            one.champion_score,
            one.challenger,
            one.challenger_score,
        )
        for one in changes[:ROWS_SHOWN]
    ]
    return Table(f"{title}: {counted}", CHANGE_HEADER, rows)


def _main(figures: Mapping[str, float]) -> list[tuple[str, float]]:
    return [(name, x) for name, x in figures.items() if not LEFT_TO_THE_REPORT.fullmatch(name)]


def tables(registry: Registry, version: Version) -> list[Table]:
    review = version.review
    found = [Table("Figures on held-out data", ("figure", "value"), [*_main(version.metrics)])]
    if candidates := registry.slate(version):
        header, rows = slate.table(candidates)
        found.append(Table(f"The slate. {candidates.basis}", header, [*rows]))
    if review is None:
        return found
    gates: list[tuple[object, ...]] = [
        (gate.name, gate.value, gate.limit, gate.result, gate.note) for gate in review.gates
    ]
    found.append(Table("Gates", ("gate", "value", "limit", "result", "meaning"), gates))
    if review.champion_metrics:
        both: list[tuple[object, ...]] = [
            (name, review.champion_metrics.get(name), value)
            for name, value in _main(review.challenger_metrics)
        ]
        found.append(Table("On data that neither saw", ("figure", "champion", "challenger"), both))
    if KINDS[version.kind].judges_rollouts and review.champion is not None:
        found.append(_changes("Verdicts that would change", review.changes))
        found.append(_changes("Disagreements in shadow", registry.shadow_disagreements(version)))
    if review.false_rollbacks:
        found.append(_changes("Confirmed false rollbacks, replayed", review.false_rollbacks))
    return found


def _markdown(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.3f}"
    return re.sub(r"[\\`*_\[\]<>|&!~#{}$@]|:(?=//)", r"\\\g<0>", " ".join(str(value).split()))


def review_markdown(registry: Registry, version: Version) -> str:
    """The whole review as Markdown, in which users' names stay text."""
    blocks = [f"### {_markdown(headline(version))}", *map(_markdown, sentences(version))]
    for table in tables(registry, version):
        blocks.append(f"**{_markdown(table.title)}**")
        if table.rows:
            lines = [table.header, ("---",) * len(table.header), *table.rows]
            blocks.append("\n".join(f"| {' | '.join(map(_markdown, row))} |" for row in lines))
    return "\n\n".join(blocks) + "\n"
