"""The Great Expectations suites for a dataset's tables, and their Data Docs."""

import html
import logging
import os
import re
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from rollwatch.core.dataset import Dataset
from rollwatch.core.files import atomic_folder
from rollwatch.core.records import FAULTY, LARGEST_VALUE, SPLITS, UNSURE
from rollwatch.lake.checks import Audit
from rollwatch.settings.root import Settings

MEASURED = ("steps", "history_steps", "steps_nearby")
LOGO = re.compile(r"https://great-expectations-web-assets[^\s\"')]*")


class Outcome(NamedTuple):
    """How one expectation fared."""

    table: str
    expectation: str
    rows: int
    unexpected: int
    passed: bool
    tolerant: bool
    """Whether the rows that fail it are set aside, rather than the whole dataset."""


def _tables(dataset: Dataset, found: Audit) -> dict[str, pd.DataFrame]:
    known = {deployment.id for deployment in dataset.deployments}
    rows = {
        "series": found.series,
        "deployments": [dict.fromkeys(MEASURED, 0) | row for row in found.deployments],
        "labels": [
            vars(label)
            | {"unknown_id": None if label.deployment_id in known else label.deployment_id}
            for label in dataset.labels
        ],
        "incidents": [
            {"service": each.service, "seconds": each.end - each.start}
            for each in dataset.incidents
        ],
    }

    def escaped(cell: Any) -> Any:
        return html.escape(cell).replace("$", "&#36;") if isinstance(cell, str) else cell

    # Data Docs put cells into their pages as they are.
    return {
        name: pd.DataFrame([{key: escaped(cell) for key, cell in row.items()} for row in table])
        for name, table in rows.items()
        if table
    }


def _suites(expect: Any, settings: Settings) -> dict[str, dict[str, Any]]:
    """By table, each expectation under a sentence that says what it asks."""
    between, data = expect.ExpectColumnValuesToBeBetween, settings.data
    mostly = 1 - data.max_set_aside_share

    def has(*columns: str) -> Any:
        return expect.ExpectTableColumnsToMatchSet(column_set=list(columns), exact_match=False)

    def unique(*columns: str) -> Any:
        return expect.ExpectCompoundColumnsToBeUnique(column_list=list(columns))

    return {
        "series": {
            "the columns are there": has("service", "metric", "start", "end", "points"),
            "each series is stored once": unique("service", "metric"),
            "each series has points": between(column="points", min_value=1),
            "no value is absurdly low": between(column="lowest", min_value=-LARGEST_VALUE),
            "no value is absurdly high": between(column="highest", max_value=LARGEST_VALUE),
        },
        "deployments": {
            "the columns are there": has("deployment_id", "services", "split"),
            "ids are unique": expect.ExpectColumnValuesToBeUnique(column="deployment_id"),
            "splits are known": expect.ExpectColumnValuesToBeInSet(
                column="split", value_set=list(SPLITS)
            ),
            "lengths are within the limit": between(
                column="days", min_value=0, max_value=data.limits.deployment_days, mostly=mostly
            ),
            "each holds a step": between(column="steps", min_value=1, mostly=mostly),
            "each meets its metrics": between(column="steps_nearby", min_value=1, mostly=mostly),
            "each has enough history": between(
                column="history_steps", min_value=data.min_history_steps, mostly=mostly
            ),
        },
        "labels": {
            "the columns are there": has("deployment_id", "labeler", "score"),
            "a labeler scores a deployment once": unique("deployment_id", "labeler"),
            "scores are from -1 to 3": between(column="score", min_value=UNSURE, max_value=FAULTY),
            "labels point at real deployments": expect.ExpectColumnValuesToBeNull(
                column="unknown_id", mostly=mostly
            ),
        },
        "incidents": {
            "each names its service": expect.ExpectColumnValuesToNotBeNull(column="service"),
            "none ends before it starts": between(column="seconds", min_value=0),
        },
    }


def _context(site: Path | None) -> Any:
    import great_expectations as gx
    from great_expectations.data_context.types import base

    context = gx.get_context(
        project_config=base.DataContextConfig(
            store_backend_defaults=base.InMemoryStoreBackendDefaults(),
            progress_bars=base.ProgressBarsConfig(globally=False),
            analytics_enabled=False,
        ),
        mode="ephemeral",
    )
    if site:
        backend = {"class_name": "TupleFilesystemStoreBackend", "base_directory": str(site)}
        context.add_data_docs_site(
            "rollwatch",
            {
                "class_name": "SiteBuilder",
                "show_how_to_buttons": False,
                "site_index_builder": {"class_name": "DefaultSiteIndexBuilder"},
                "store_backend": backend,
            },
        )
    return context


def _run(tables: dict[str, pd.DataFrame], settings: Settings, site: Path | None) -> list[Outcome]:
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    logging.getLogger("great_expectations").setLevel(logging.ERROR)
    import great_expectations as gx

    context, suites = _context(site), _suites(gx.expectations, settings)
    source, outcomes = context.data_sources.add_pandas("dataset"), []
    for name, table in tables.items():
        for sentence, expectation in suites[name].items():
            expectation.notes = sentence
        suite = gx.ExpectationSuite(name, expectations=list(suites[name].values()))
        batch = source.add_dataframe_asset(name).add_batch_definition_whole_dataframe(name)
        definition = gx.ValidationDefinition(name=name, data=batch, suite=context.suites.add(suite))
        results = context.validation_definitions.add(definition).run(
            batch_parameters={"dataframe": table}
        )
        by_sentence = {result.expectation_config.notes: result for result in results.results}
        for sentence in suites[name]:
            result = by_sentence[sentence]
            unexpected = int(result.result.get("unexpected_count", 0))
            passed, tolerant = (
                bool(result.success),
                result.expectation_config.kwargs.get("mostly", 1) < 1,
            )
            outcomes.append(Outcome(name, sentence, len(table), unexpected, passed, tolerant))
    if site:
        context.build_data_docs(site_names=["rollwatch"])
    return outcomes


def _slim(site: Path) -> None:
    """Removes the logos, which report each view to their maker, and megabytes of fonts."""
    for page in [*site.rglob("*.html"), *site.rglob("*.css")]:
        page.write_text(LOGO.sub("data:,", page.read_text(encoding="utf-8")), encoding="utf-8")
    for folder in ("fonts", "images"):
        shutil.rmtree(site / "static" / folder, ignore_errors=True)


def run_suites(
    dataset: Dataset, found: Audit, settings: Settings, docs: Path | None
) -> list[Outcome]:
    """Runs the suite of each table that has rows. `docs` is replaced by the Data Docs."""
    tables = _tables(dataset, found)
    if docs is None:
        return _run(tables, settings, None)
    with atomic_folder(docs.absolute()) as site:
        outcomes = _run(tables, settings, site)
        _slim(site)
    return outcomes
