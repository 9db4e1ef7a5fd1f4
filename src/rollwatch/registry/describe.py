"""A review as tables and sentences, for whoever has to decide on it."""

import re
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

from rollwatch.core import links
from rollwatch.evaluation import slate
from rollwatch.evaluation.added import how_changed, link_to
from rollwatch.registry import figures, trial
from rollwatch.registry.brief import Brief, brief
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.records import REPORT, Change, Gate, Version
from rollwatch.registry.registry import Registry

ROWS_SHOWN = 20
# A command or a setting between backticks stays code, in which nothing is active.
MARKUP = re.compile(r"(?P<code>`[\w .=\"-]+`)|[\\`*_\[\]<>|&!~#{}$@]|:(?=//)")
LABELS = {True: "faulty", False: "healthy", None: None}
CHANGE_HEADER = ("deployment", "label", "champion", "score", "challenger", "score")


@dataclass(frozen=True)
class Table:
    title: str
    header: tuple[str, ...]
    rows: list[tuple[object, ...]]


class Address(str):
    """A cell that is a link."""


def headline(version: Version) -> str:
    provisional = ", provisional" if version.provisional else ""
    return f"{str(version).capitalize()} ({version.name}{provisional}): {version.status}"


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


def _gates(title: str, gates: Sequence[Gate]) -> Table:
    rows: list[tuple[object, ...]] = [(x.title, x.result, x.question, x.note) for x in gates]
    return Table(title, ("gate", "result", "what it asks", "what was found"), rows)


def opening(said: Brief) -> list[str]:
    """The paragraphs above the tables."""
    verdict = " ".join(filter(None, [said.recommendation, said.sentence]))
    return [*filter(None, [said.added]), verdict, *said.remarks]


def corrections_table(registry: Registry, version: Version) -> Table | None:
    changes = version.review.corrections if version.review else ()
    rows: list[tuple[object, ...]] = [
        (
            one.deployment_id,
            one.champion,
            one.challenger,
            how_changed(one.faulty, one.champion, one.challenger),
            Address(link_to(one.deployment_id, registry.settings)),
        )
        for one in changes[:ROWS_SHOWN]
    ]
    more = f": the first {ROWS_SHOWN} of {len(changes):,}, and all are in the report"
    title = f"Verdicts that training changed{more * (len(changes) > ROWS_SHOWN)}"
    header = ("deployment", "built-in judge", "this version", "changed", "link")
    return Table(title, header, rows) if rows else None


def trial_table(registry: Registry, version: Version) -> Table | None:
    header = ("judge", *(count.title for count in trial.COUNTS.values()), trial.PRECISION)
    rows: list[tuple[object, ...]] = [
        (*astuple(arm), figures.value_of("precision", arm.precision))
        for arm in trial.arms(registry, version) or ()
    ]
    return Table("The trial", header, rows) if rows else None


def tables(registry: Registry, version: Version, said: Brief) -> list[Table]:
    review = version.review
    found = [*filter(None, [corrections_table(registry, version)])]
    found.append(Table("What it is", ("what", "this version"), [*said.facts]))
    if said.changes:
        found.append(Table("What changed since the champion", ("what", "how"), [*said.changes]))
    found += filter(None, [trial_table(registry, version)])
    if review:
        found.append(_gates("Gates", review.gates))
    if review and review.champion_gates:
        found.append(_gates("The champion, held to the same gates", review.champion_gates))
    if not (review and review.champion_metrics):
        own = figures.rows(version.kind, version.metrics)
        found.append(Table("Figures on held-out data", ("figure", "value"), [*own.values()]))
    if candidates := registry.slate(version):
        header, rows = slate.table(candidates)
        found.append(Table(f"The slate. {candidates.basis}", header, [*rows]))
    if review is None:
        return found
    if review.champion_metrics:
        both = figures.rows(version.kind, review.champion_metrics, review.challenger_metrics)
        header = ("figure", "champion", "challenger")
        found.append(Table("On data that neither saw", header, [*both.values()]))
    if KINDS[version.kind].judges_rollouts and review.champion is not None:
        found.append(_changes("Verdicts that would change", review.changes))
        found.append(_changes("Disagreements in shadow", registry.shadow_disagreements(version)))
    if review.false_rollbacks:
        found.append(_changes("Confirmed false rollbacks, replayed", review.false_rollbacks))
    return found


def details(registry: Registry, version: Version) -> dict[str, Any]:
    """All that `models show` prints, as one state of the version."""
    version, seen = registry.view(version.number, version.kind)
    said, events = brief(registry, version), registry.events(version.kind)
    report = registry.artifacts.address_of(f"{version.location}/{REPORT}")
    return {
        **version.to_json(),
        "report": report,
        "shadow": [vars(change) for change in registry.shadow_disagreements(version)],
        "history": [event.to_json() for event in events if event.version == version.number],
        "brief": vars(said) | {"data_changes": said.data_changes and said.data_changes.to_json()},
        "seen": seen,
        "paragraphs": [headline(version), *opening(said), f"Report: {report}"],
        "tables": [vars(table) for table in tables(registry, version, said)],
    }


def _markdown(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, Address):
        return f"[open]({value})"
    if isinstance(value, float):
        return f"{value:.3f}"
    return MARKUP.sub(lambda found: found["code"] or f"\\{found[0]}", " ".join(str(value).split()))


def review_markdown(registry: Registry, version: Version) -> str:
    """The whole review as Markdown, in which users' names stay text."""
    said = brief(registry, version)
    blocks, verdict = [*map(_markdown, opening(said))], bool(said.added)
    blocks[verdict] = f"**{blocks[verdict]}**"
    if address := registry.settings.service.public_url:
        pages = {"Review in the console": links.review_path, "Full report": links.report_path}
        named = version.kind, version.number
        blocks.append(" · ".join(f"[{to}]({address}{path(*named)})" for to, path in pages.items()))
    blocks.append(f"### {_markdown(headline(version))}")
    for table in tables(registry, version, said):
        blocks.append(f"**{_markdown(table.title)}**")
        if table.rows:
            lines = [table.header, ("---",) * len(table.header), *table.rows]
            blocks.append("\n".join(f"| {' | '.join(map(_markdown, row))} |" for row in lines))
    return "\n\n".join(blocks) + "\n"
