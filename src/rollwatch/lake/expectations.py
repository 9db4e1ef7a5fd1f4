"""The Great Expectations suites for a dataset's tables, and their Data Docs."""

import html
import logging
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from rollwatch.core.dataset import Dataset
from rollwatch.core.files import atomic_folder
from rollwatch.core.records import FAULTY, LARGEST_VALUE, SPLITS, UNSURE
from rollwatch.lake import suites
from rollwatch.lake.checked_tables import NAMED_BY, TRENDS, names_of, points_table, tables_of
from rollwatch.lake.checks import Audit, some
from rollwatch.settings.root import Settings

LOGO = re.compile(r"https://great-expectations-web-assets[^\s\"')]*")


class Outcome(NamedTuple):
    """How one expectation fared."""

    table: str
    expectation: str
    rows: int
    unexpected: int
    passed: bool
    tolerant: bool
    """Whether the run may go on although it failed."""
    finding: str | None = None
    """What to tell of one that failed. The audit has its own words for those that it tolerates."""


def _built_in(expect: Any, settings: Settings) -> dict[str, dict[str, Any]]:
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
            "no unit has changed": between(column="scale_change", max_value=1, severity="warning"),
            "no share passes its ceiling": expect.ExpectColumnValuesToBeInSet(
                column="over_ceiling", value_set=[False], severity="warning"
            ),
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
        "trends": {
            sentence: between(column=column, min_value=1, severity="warning")
            for column, sentence in TRENDS.items()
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


def _results(
    context: Any, name: str, table: pd.DataFrame, expectations: Sequence[Any], **options: Any
) -> list[Any]:
    """In the order of the expectations, which is not that in which GX returns them."""
    import great_expectations as gx

    suite = context.suites.add(gx.ExpectationSuite(name, expectations=expectations))
    asset = context.data_sources.add_pandas(name).add_dataframe_asset(name)
    batch = asset.add_batch_definition_whole_dataframe(name)
    definition = gx.ValidationDefinition(name=name, data=batch, suite=suite)
    found = context.validation_definitions.add(definition).run(
        batch_parameters={"dataframe": table}, **options
    )
    places = {one.id: place for place, one in enumerate(suite.expectations)}
    return sorted(found.results, key=lambda result: places[result.expectation_config.id])


def _is_critical(result: Any) -> bool:
    return bool(result.expectation_config.severity.value == "critical")


def _run_built_in(
    context: Any, name: str, table: pd.DataFrame, suite: dict[str, Any]
) -> list[Outcome]:
    for sentence, expectation in suite.items():
        expectation.notes = sentence
    outcomes = []
    for result in _results(context, name, table, [*suite.values()]):
        asked, passed = result.expectation_config, bool(result.success)
        unexpected = int(result.result.get("unexpected_count", 0))
        # The audit has weighed the failures of deployments, of which a few are always allowed.
        tolerant = asked.kwargs.get("mostly", 1) < 1 or not _is_critical(result)
        failure = f"{name}: it is not so that {asked.notes} ({unexpected:,} rows)"
        finding = None if passed or tolerant else failure
        outcomes.append(
            Outcome(name, asked.notes, len(table), unexpected, passed, tolerant, finding)
        )
    return outcomes


def _how_it_failed(result: Any, name: str, table: pd.DataFrame) -> str:
    if cause := suites.why_not_run(result):
        return f"could not be checked: {cause}"
    found = result.result
    if "element_count" not in found:
        return f"fails: found {suites.brief(found.get('observed_value'))}"
    rows = found.get("partial_unexpected_index_list") or []
    such = (
        f", such as {some(names_of(name, table.loc[rows[:3]]))}"
        if rows and name in NAMED_BY
        else ""
    )
    return f"fails in {found['unexpected_count']:,} of {found['element_count']:,} rows{such}"


def _run_own(
    context: Any, name: str, table: pd.DataFrame, suite: suites.Suite, is_part: bool
) -> list[Outcome]:
    """What is asked of a whole table says nothing of a part. With no rows, no row can fail."""
    chosen = [
        one
        for one in suite.expectations
        if (len(table) if suites.is_about_each_row(one) and name != "trends" else not is_part)
    ]
    if not chosen:
        return []
    options = {"expectation_parameters": suite.parameters}
    outcomes = []
    for result in _results(context, f"your_{name}", table, chosen, **options):
        asked, passed = suites.asked(result.expectation_config), bool(result.success)
        finding = None if passed else f"{suite.path}: {asked} {_how_it_failed(result, name, table)}"
        counts = len(table), int(result.result.get("unexpected_count") or 0)
        outcomes.append(Outcome(name, asked, *counts, passed, not _is_critical(result), finding))
    return outcomes


def _escaped(found: Any) -> Any:
    if isinstance(found, dict):
        return {key: _escaped(one) for key, one in found.items()}
    if isinstance(found, list):
        return [*map(_escaped, found)]
    return html.escape(found).replace("$", "&#36;") if isinstance(found, str) else found


def _build_docs(context: Any) -> None:
    """Data Docs put the cells that a result holds into their pages as they are."""
    store = context.validation_results_store
    for key in store.list_keys():
        stored = store.get(key)
        for one in stored.results:
            one.result, one.exception_info = _escaped(one.result), _escaped(one.exception_info)
        store.set(key, stored)
    context.build_data_docs(site_names=["rollwatch"])


def _run(
    dataset: Dataset, found: Audit, settings: Settings, site: Path | None, is_part: bool
) -> list[Outcome]:
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    logging.getLogger("great_expectations").setLevel(logging.ERROR)
    import great_expectations as gx

    context, outcomes = _context(site), []
    tables = tables_of(dataset, found, with_metadata="deployments" in settings.data.suites)
    for name, built_in in _built_in(gx.expectations, settings).items():
        if len(tables[name]):
            outcomes += _run_built_in(context, name, tables[name], built_in)
    for name, path in settings.data.suites.items():
        suite = suites.Suite.read(path)
        table = points_table(dataset, suite.names) if name == "metrics" else tables[name]
        outcomes += _run_own(context, name, table, suite, is_part)
    if site:
        _build_docs(context)
    return outcomes


def _slim(site: Path) -> None:
    """Removes the logos, which report each view to their maker, and megabytes of fonts."""
    for page in [*site.rglob("*.html"), *site.rglob("*.css")]:
        page.write_text(LOGO.sub("data:,", page.read_text(encoding="utf-8")), encoding="utf-8")
    for folder in ("fonts", "images"):
        shutil.rmtree(site / "static" / folder, ignore_errors=True)


def run_suites(
    dataset: Dataset, found: Audit, settings: Settings, docs: Path | None, is_part: bool
) -> list[Outcome]:
    """Runs the built-in suites and the team's. `docs` is replaced by the Data Docs."""
    if docs is None:
        return _run(dataset, found, settings, None, is_part)
    with atomic_folder(docs.absolute()) as site:
        outcomes = _run(dataset, found, settings, site, is_part)
        _slim(site)
    return outcomes
