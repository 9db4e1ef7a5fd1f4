"""The steps from the sources to a data version."""

import html
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rollwatch.core import links
from rollwatch.core.dataset import Dataset
from rollwatch.core.files import write_csv
from rollwatch.core.progress import log
from rollwatch.core.records import SERVICE, Deployment
from rollwatch.core.wording import some_of
from rollwatch.errors import InputError, UnavailableError
from rollwatch.labels import current, truth
from rollwatch.lake import revisions, snapshots, splits, validation
from rollwatch.lake.admission import emptied
from rollwatch.lake.memo import Memo
from rollwatch.lake.object_store import S3
from rollwatch.lake.parquet import Stored, stored_of
from rollwatch.meaning.shares import ceilings
from rollwatch.registry.records import REPORT
from rollwatch.settings import Settings
from rollwatch.sources.files import layout
from rollwatch.sources.files.ingest import ingest_folder
from rollwatch.steps import data_versions, findings, inputs, journal, news, remembering
from rollwatch.steps.context import LATEST, Context, Outcome
from rollwatch.steps.findings import Findings

REASONS_SHOWN = 3
ADDITIONS = {
    "points_added": "new points",
    "points_revised": "revised points",
    "deployments_added": "new deployments",
    "labels_changed": "new or changed labels",
    "incidents_changed": "new or changed incidents",
}


def _docs(context: Context) -> Path:
    return context.output / "docs"


def _keep(context: Context, checked: validation.Validation) -> Findings:
    """With their Data Docs, in the artifacts: a step that fails leaves no output."""
    found = findings.keep(context.settings, Findings(context.options.run_id, **vars(checked)))
    findings.docs_store(context.settings, found.key).upload(_docs(context))
    shutil.rmtree(_docs(context))
    return found


def _docs_address(settings: Settings, found: Findings) -> str:
    served = links.public(settings.service.public_url, links.path("data-docs", id=found.key))
    return served or findings.docs_store(settings, found.key).address_of("index.html")


@contextmanager
def _keeping_refusals(context: Context) -> Iterator[None]:
    try:
        yield
    except validation.UnfitDataError as error:
        found = _keep(context, error.found)
        # Not in the error, which people read on other machines.
        log.warning("  Data Docs: %s", _docs_address(context.settings, found))
        raise InputError(found.fault) from error


def _from_folder(
    context: Context, data: str, aside: dict[str, str], ignored: dict[str, str]
) -> dict[str, Any]:
    """A folder that a person names is taken whole or not at all. A schedule's goes on in part."""
    settings, original = context.settings, data.rstrip("/") if data.startswith(S3) else None
    bad: dict[Path, str] = {}
    with inputs.dataset_folder(data, settings) as folder, _keeping_refusals(context):
        taken = ingest_folder(
            folder, settings, _docs(context), original, None if context.options.data else bad
        )
        place = original or str(folder)
        strays = layout.ignored(folder)
    ignored |= {f"{place}/{name}": advice for name, advice in strays.items()}
    # Whoever names a folder reads of these in the run's output.
    faults = [] if context.options.data else news.ignored(context.options.run_id, place, strays)
    for path, cause in bad.items():
        file = str(path).replace(str(folder), place, 1)
        aside[file] = cause.replace(str(folder), place)
        log.warning("  Set aside: %s", aside[file])
        faults.append(news.set_aside(context.options.run_id, file, aside[file]))
    for table, cause in taken.set_aside.items():
        file = f"{place}/{table}"
        aside[file] = text = (
            f"{file}: {cause}, as after a failed export, and the lake keeps them. If that is "
            "meant, ingest once with data.max_withdrawn_share = 1"
        )
        log.warning("  Set aside: %s", text)
        faults.append(news.withdrawal(context.options.run_id, file, text))
    news.standing(settings, f"{'named' if context.options.data else 'scheduled'} {data}", faults)
    return asdict(taken)


def _some(what: str, files: dict[str, str]) -> str:
    return f" {what}: {some_of(list(files), REASONS_SHOWN)}." if files else ""


def ingest(context: Context) -> Outcome:
    settings, options, began = context.settings, context.options, time.time()
    journal.begin_anew(settings, options.run_id)
    aside: dict[str, str] = {}
    ignored: dict[str, str] = {}
    found = {
        f"files at {data}": _from_folder(context, data, aside, ignored)
        for data in ([options.data] if options.data else settings.orchestration.sources)
    }
    outage = None
    if settings.source_name and not options.folder_only:
        try:
            found[settings.source_name] = inputs.from_source(settings, options.until)
        except UnavailableError as error:
            outage = str(error).rstrip(".")
    if not options.folder_only:
        found["service"] = inputs.from_service(settings)
    if outage and not options.data:
        raise UnavailableError(
            f"{outage}. Try again, name a dataset with --data, or train on stored data with "
            "--data-version latest"
        )
    if outage:
        log.warning("  %s. Going on without its newest points; the next run catches up", outage)
    if revisions.lake_step(settings) is None:
        raise InputError(
            "there is no data yet: name a dataset with --data, or run `rollwatch init`"
        )
    revision = revisions.revision(settings)
    lake = revisions.open_lake(settings, options.until, revision)
    measured = 0 if options.folder_only else remembering.remember_lake(lake, settings)
    totals = {name: sum(one.get(name, 0) for one in found.values()) for name in ADDITIONS}
    added = [f"{count:,} {ADDITIONS[name]}" for name, count in totals.items() if count]
    details = {
        "revision": revision,
        "horizon": min(options.until or began, began),
        "sources": found,
        "releases_measured": measured,
        "files_set_aside": aside,
        "files_ignored": ignored,
    }
    files = _some("Set aside", aside) + _some("Ignored", ignored)
    return Outcome(f"{', '.join(added) or 'Nothing new'}.{files}", details, totals)


def _lake(context: Context) -> Dataset:
    """The lake as this run's ingest left it, with the labels that count."""
    settings, given = context.settings, context.given
    whole = revisions.open_lake(settings, context.options.until, given["revision"])
    now = given.get("horizon") or time.time()
    return splits.recent(current.moderated(whole, settings), settings.retention.training_days, now)


def _stored(dataset: Dataset) -> Stored:
    stored = stored_of(dataset)
    assert stored is not None
    return stored


def _validated(context: Context) -> Dataset:
    return validation.without(_lake(context), context.given["validation"]["set_aside"])


def _write_page(path: Path, summary: str, docs: str, lines: list[str]) -> None:
    items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
    path.write_text(
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>Validation</title>'
        f"<main><h1>Validation</h1><p>{html.escape(summary)}</p><ul>{items}</ul>"
        f"<p>Every expectation is in the Data Docs: <code>{html.escape(docs)}</code></p>"
        "</main></html>\n",
        encoding="utf-8",
    )


def validate(context: Context) -> Outcome:
    dataset, settings = _lake(context), context.settings
    rows = revisions.rows(settings, context.given["revision"], Deployment)
    served = {one.id for one, source in rows if source == SERVICE}
    served |= emptied(_stored(dataset).manifest, dataset.deployments)
    with _keeping_refusals(context), Memo(_stored(dataset), settings, "checks") as memo:
        checked = validation.validate(
            dataset, settings, _docs(context), memo, served, ceilings=ceilings
        )
    found = _keep(context, replace(checked, warnings=(*dataset.notes, *checked.warnings)))
    aside, warnings, docs = found.set_aside, list(found.warnings), _docs_address(settings, found)
    reasons = [f"{name!r} is set aside: {reason}" for name, reason in aside.items()]
    for line in (*warnings, *reasons[:REASONS_SHOWN]):
        log.warning("  %s", line)
    write_csv(context.output / "set_aside.csv", ("deployment_id", "reason"), aside.items())
    counts = {"services": found.services, "deployments": found.deployments}
    summary = (
        f"{counts['services']:,} services on a step of {dataset.step_seconds} s, and "
        f"{counts['deployments']:,} deployments, of which {len(aside):,} are set aside."
    )
    if older := sum(one.end <= (context.options.until or one.end) for one, _ in rows) - len(
        dataset.deployments
    ):
        summary += f" {older:,} more are older than retention.training_days, and have no label."
    _write_page(context.output / REPORT, summary, docs, [*warnings, *reasons])
    details = {
        "revision": context.given["revision"],
        "horizon": context.given.get("horizon"),
        "validation": {**counts, "set_aside": aside, "warnings": warnings},
        "data_docs": found.data_docs,
    }
    return Outcome(summary, details, {**counts, "set_aside": len(aside)})


def label(context: Context) -> Outcome:
    settings = context.settings
    late = current.late_faults_in(settings, context.options.until)
    dataset = replace(_validated(context), late_faults=late)
    rules = settings.model_dump(mode="json", include={"labels", "decision"}, exclude_unset=True)
    with Memo(_stored(dataset), settings, "bot", [rules, dataset.definitions]) as memo:
        truths = truth.assign(dataset, settings, memo)
    write_csv(
        context.output / "truths.csv",
        ("deployment_id", "split", "faulty", "by", "basis", "weight"),
        (
            (one.id, one.split, int(said.faulty), said.by, said.basis or "", said.weight)
            for one in dataset.deployments
            if (said := truths.get(one.id))
        ),
    )
    by_split = truth.summary(dataset, truths)
    totals = {kind: sum(one[kind] for one in by_split.values()) for kind in by_split["train"]}
    return Outcome(truth.in_words(totals), {**context.given, "labels": by_split}, dict(totals))


def resolved(version: str | None, settings: Settings) -> str:
    """The whole name of a snapshot, from its first digits, `latest` or None."""
    name = snapshots.latest(settings) if version in (None, LATEST) else version
    if name is None:
        raise InputError("there is no data version yet: ingest with `rollwatch run --data DIR`")
    return str(snapshots.open_snapshot(name, settings).version)


def snapshot(context: Context) -> Outcome:
    settings, given = context.settings, context.given
    if context.options.data_version:
        if not_ingested := context.options.data or context.options.until:
            raise InputError(f"a data version is fixed, so {not_ingested} cannot be applied to it")
        version = resolved(context.options.data_version, settings)
        return Outcome(f"Data version {version}.", {"data_version": version, "changed": False})
    before = snapshots.latest(settings)
    horizon = given.get("horizon") or min(context.options.until or time.time(), time.time())
    # One folder alone must not become what a scheduled retrain takes for the latest.
    horizon = 0 if context.options.folder_only else horizon
    version = snapshots.take(_validated(context), settings, horizon, given["revision"])
    checked = given["validation"]
    facts = {
        "validation": {**checked, "set_aside": len(checked["set_aside"])},
        "data_docs": given["data_docs"],
        "labels": given["labels"],
    }
    data_versions.keep(settings, version, facts, context.options.run_id)
    summary, latest = f"Data version {version}", snapshots.latest(settings)
    if version != latest:
        summary += f". The latest is still {latest}, whose data is newer"
    elif version == before:
        summary += ", as before"
    return Outcome(f"{summary}.", {"data_version": version, "changed": latest != before})
