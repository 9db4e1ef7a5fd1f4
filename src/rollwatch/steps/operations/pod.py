"""Runs one step in a Kubeflow pod, which keeps nothing once it ends.

The run's request travels on in each output's metadata, where the lineage view shows it.
"""

import json
import logging
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rollwatch.core.dates import parse_time
from rollwatch.core.files import write_json
from rollwatch.errors import InputError
from rollwatch.registry.records import REPORT
from rollwatch.settings import Settings, load_settings
from rollwatch.steps import exports, news
from rollwatch.steps.context import RESULT, StepResult
from rollwatch.steps.execute import cause_of, fetched, run_step
from rollwatch.steps.exports import Decision
from rollwatch.steps.graph import Step, step_named
from rollwatch.steps.operations import artifacts, run_links
from rollwatch.steps.operations.artifacts import Artifact, ClassificationMetrics
from rollwatch.steps.operations.request import Request

LASTING_STORES = ("lake", "snapshots", "artifacts", "database", "registry")
HANDED_ON = ("left_out", "data_version")
log = logging.getLogger(__name__)


def _require_addresses(settings: Settings) -> None:
    missing = [f"stores.{name}" for name in LASTING_STORES if not getattr(settings.stores, name)]
    if missing:
        raise InputError(
            f"{', '.join(missing)}: a step's home is lost with its pod, so these need an address"
        )


def _request_in(source: Artifact) -> Request:
    return Request(**json.loads(source.metadata["request"]))


def _is_left_out(name: str, source: Artifact) -> bool:
    return step_named(name).branch in source.metadata.get("left_out", "").split()


@contextmanager
def _pod_settings(name: str) -> Iterator[Settings]:
    with tempfile.TemporaryDirectory(prefix="rollwatch-home-") as home:
        settings = load_settings(home=home)
        _require_addresses(settings)
        log.info("%s runs in the scratch home %s", name, home)
        yield settings


def request_of(run_id: str, until: str, seed: int, **others: Any) -> Request:
    """From the pipeline's parameters. A time such as `now-7d` is fixed here, for the whole run."""
    zone, now = load_settings().data.timezone, int(time.time())
    return Request(
        run_id=run_id or f"kubeflow-{uuid.uuid4()}",
        until=parse_time(until, zone, "until", now) if until.strip() else None,
        seed=None if seed < 0 else int(seed),
        **others,
    )


def candidates_in_pod(name: str, place: Any, source: Artifact) -> list[str]:
    if _is_left_out(name, source):
        return []
    from rollwatch.steps.operations import candidates

    return candidates.names(name, place, _request_in(source), load_settings())


def train_in_pod(
    name: str,
    candidate: str,
    source: Artifact,
    model: Artifact | None = None,
    metrics: Artifact | None = None,
) -> None:
    """A candidate's failure is left for the slate to show, or it would end the whole run."""
    from rollwatch.steps.operations import candidates
    from rollwatch.steps.slate.training import candidate_location

    request = replace(_request_in(source), data_version=source.metadata["data_version"])
    with _pod_settings(f"{name}/{candidate}") as settings:
        done = candidates.train(name, candidate, request, settings)
        if done.problem:
            log.error("%s failed: %s", candidate, done.problem)
        if model is None or metrics is None:
            return
        kind = str(step_named(name).branch)
        location = candidate_location(kind, candidate, request.run_id, settings)
        with fetched(location, settings) as folder:
            shutil.copytree(folder, model.path, dirs_exist_ok=True)
    shown = {"data_version": request.data_version, "device": done.device, "problem": done.problem}
    model.metadata.update({key: value for key, value in shown.items() if value})
    model.metadata.update(name=candidate, status="failed" if done.problem else "done")
    artifacts.log_figures(metrics, {**done.figures, "seconds": done.seconds})


def _leave_out(step: Step, output: Artifact) -> StepResult:
    """The pod still runs: the pipeline's outputs need a gate that has answered."""
    result = StepResult(step.name, "skipped", f"with_{step.branch} is false.", {}, {}, 0.0)
    write_json(Path(output.path) / RESULT, result.to_json())
    return result


def _run(
    step: Step, inputs: dict[str, str], output: Artifact, request: Request, apart: bool
) -> tuple[StepResult, dict[str, str]]:
    """Also gives the run's pages in the console, by title."""
    options = replace(request.options, candidates_apart=apart)
    with _pod_settings(step.name) as settings:
        try:
            result = run_step(step.name, inputs, output.path, request.applied_to(settings), options)
            if request.data_version and not inputs:
                from rollwatch.steps.ingestion import resolved

                output.metadata["data_version"] = resolved(request.data_version, settings)
        except Exception as error:
            news.failed(settings, request.run_id, step.name, cause_of(error))
            raise
        shown = {key: result.details.get(key) for key in ("data_version", "version", "outcome")}
        output.metadata.update({key: str(one) for key, one in shown.items() if one is not None})
        if not step.handles_model:
            artifacts.point_to_data(output, result, settings)
        elif "version" in result.details:
            artifacts.add_version(output, result, settings)
            if step.decides:
                exports.write_review(result, settings, Path(output.path) / exports.REVIEW)
    return result, run_links.addresses(settings, request.run_id, step.branch)


def run_in_pod(
    name: str,
    source: Request | Artifact,
    output: Artifact,
    metrics: Artifact,
    report: Artifact | None = None,
    candidates_apart: bool = False,
    classification: ClassificationMetrics | None = None,
) -> Decision:
    """Runs a step and fills in its artifacts. The first step is given the request.

    Any step but a gate decides nothing, and says `skipped`.
    """
    step, folder = step_named(name), Path(output.path)
    if isinstance(source, Request):
        request, inputs, is_left_out = source, {}, False
    else:
        request, is_left_out = _request_in(source), _is_left_out(name, source)
        inputs = dict.fromkeys(step.needs, source.path)
        output.metadata.update({key: x for key in HANDED_ON if (x := source.metadata.get(key))})
    if is_left_out:
        result, pages = _leave_out(step, output), dict[str, str]()
    else:
        result, pages = _run(step, inputs, output, request, candidates_apart)
    for title, address in pages.items():
        log.info("%s: %s", title, address)
    output.metadata.update(
        request=json.dumps(asdict(request)),
        status=result.status,
        summary=result.summary,
        **{title.lower().replace(" ", "_"): address for title, address in pages.items()},
    )
    artifacts.log_figures(metrics, {**result.metrics, "seconds": result.seconds})
    if report is not None:
        page = folder / (exports.REVIEW if step.decides else REPORT)
        artifacts.write_report(report, page, result.summary, pages)
    if classification is not None and (found := exports.classification_of(result, folder)):
        artifacts.log_classification(classification, found)
    return exports.decision_of(result) if step.decides else Decision()
