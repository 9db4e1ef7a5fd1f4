"""Runs one step in a Kubeflow pod, which keeps nothing once it ends."""

import html
import json
import logging
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Protocol

from rollwatch.errors import InputError
from rollwatch.registry.records import REPORT
from rollwatch.settings import Settings, load_settings
from rollwatch.steps import news
from rollwatch.steps.execute import cause_of, run_step
from rollwatch.steps.graph import step_named
from rollwatch.steps.operations import run_links
from rollwatch.steps.operations.request import Request

LASTING_STORES = ("lake", "snapshots", "artifacts", "database", "registry")
log = logging.getLogger(__name__)


class Artifact(Protocol):
    """The part of a Kubeflow artifact that a step uses."""

    path: str
    metadata: dict[str, Any]


def _require_addresses(settings: Settings) -> None:
    missing = [f"stores.{name}" for name in LASTING_STORES if not getattr(settings.stores, name)]
    if missing:
        raise InputError(
            f"{', '.join(missing)}: a step's home is lost with its pod, so these need an address"
        )


def _request_in(source: Artifact) -> Request:
    return Request(**json.loads(source.metadata["request"]))


@contextmanager
def _pod_settings(name: str) -> Iterator[Settings]:
    with tempfile.TemporaryDirectory(prefix="rollwatch-home-") as home:
        settings = load_settings(home=home)
        _require_addresses(settings)
        log.info("%s runs in the scratch home %s", name, home)
        yield settings


def candidates_in_pod(name: str, place: Any, source: Artifact) -> list[str]:
    from rollwatch.steps.operations import candidates

    return candidates.names(name, place, _request_in(source), load_settings())


def train_in_pod(name: str, candidate: str, source: Artifact) -> None:
    """A candidate's failure is left for the slate to show, or it would end the whole run."""
    from rollwatch.steps.operations import candidates

    request = replace(_request_in(source), data_version=source.metadata["data_version"])
    with _pod_settings(f"{name}/{candidate}") as settings:
        if problem := candidates.train(name, candidate, request, settings).problem:
            log.error("%s failed: %s", candidate, problem)


def _with_links(page: str, addresses: dict[str, str]) -> str:
    """Kubeflow shows a report in a frame, from which a link must open a new tab."""
    anchors = " · ".join(
        f'<a href="{html.escape(address)}" target="_blank">{title}</a>'
        for title, address in addresses.items()
    )
    return page.replace("<main>", f"<main><nav>{anchors}</nav>", 1) if anchors else page


def run_in_pod(
    name: str,
    source: Request | Artifact,
    output: Artifact,
    metrics: Artifact,
    report: Artifact | None = None,
    candidates_apart: bool = False,
) -> None:
    """Runs a step and fills in its artifacts.

    The first step is given the request. It travels on in each output's metadata, where the
    lineage view shows it.
    """
    if isinstance(source, Request):
        request, inputs = source, {}
    else:
        request = _request_in(source)
        inputs = dict.fromkeys(step_named(name).needs, source.path)
    options = replace(request.options, candidates_apart=candidates_apart)
    with _pod_settings(name) as settings:
        try:
            result = run_step(name, inputs, output.path, request.applied_to(settings), options)
        except Exception as error:
            news.failed(settings, request.run_id, name, cause_of(error))
            raise
    pages = run_links.addresses(settings, request.run_id, step_named(name).branch)
    for title, address in pages.items():
        log.info("%s: %s", title, address)
    shown = {key: result.details.get(key) for key in ("data_version", "version", "outcome")}
    output.metadata.update(
        {key: str(value) for key, value in shown.items() if value is not None},
        request=json.dumps(asdict(request)),
        status=result.status,
        summary=result.summary,
        **{title.lower().replace(" ", "_"): address for title, address in pages.items()},
    )
    figures = {**result.metrics, "seconds": result.seconds}
    metrics.metadata.update({key: value for key, value in figures.items() if math.isfinite(value)})
    if report is not None:
        written, page = Path(output.path) / REPORT, Path(report.path)
        page.parent.mkdir(parents=True, exist_ok=True)
        summary = f"<main><p>{html.escape(result.summary)}</p></main>\n"
        content = written.read_text(encoding="utf-8") if written.exists() else summary
        page.write_text(_with_links(content, pages), encoding="utf-8")
