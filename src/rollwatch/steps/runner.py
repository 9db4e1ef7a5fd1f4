"""The local runner: the graph's steps one after another, with a manifest to resume from."""

import hashlib
import json
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from filelock import FileLock, Timeout

from rollwatch.core.homes import check_whole
from rollwatch.core.openmp import load_lightgbm
from rollwatch.core.progress import log
from rollwatch.core.scratch import sweep_home
from rollwatch.core.version import code_version
from rollwatch.registry.kinds import KINDS
from rollwatch.settings import Settings
from rollwatch.settings.recorded import public_settings
from rollwatch.steps.context import RunOptions, StepResult
from rollwatch.steps.execute import cause_of, checked_location, read_result, run_step
from rollwatch.steps.graph import STEPS, Step
from rollwatch.steps.manifest import MANIFEST, Manifest, folder_hash

RUNS = "runs"
LOCK = ".run.lock"


@dataclass(frozen=True)
class Run:
    """A finished run. Its folder holds the manifest and each step's output."""

    id: str
    folder: Path
    results: dict[str, StepResult]


@contextmanager
def only_run(home: Path) -> Iterator[None]:
    """Waits until no other run is using the home. A killed run's lock dies with it."""
    check_whole(home)
    home.mkdir(parents=True, exist_ok=True)
    lock = FileLock(home / LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        log.info("Another run is using %s; waiting for it to end", home)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _request(settings: Settings, options: RunOptions) -> str:
    """Equal for two commands that ask the same of the same code."""
    from rollwatch.registry.lineage import plugins_for

    asked = [public_settings(settings), vars(replace(options, run_id="")), code_version()]
    asked += [vars(one) for kind in KINDS for one in plugins_for(kind, settings)]
    return hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()


def _sweep(home: Path) -> None:
    """Removes what killed runs left."""
    sweep_home(home)
    for leftover in home.glob(f"{RUNS}/*/.*.partial"):
        if leftover.is_dir():
            shutil.rmtree(leftover, ignore_errors=True)
        else:
            leftover.unlink(missing_ok=True)


def _begin(settings: Settings, options: RunOptions) -> Manifest:
    """The last run's manifest if it asked the same and was cut short, or else a new one."""
    runs, request = settings.home / RUNS, _request(settings, options)
    paths = sorted(runs.glob(f"*/{MANIFEST}"), key=lambda path: path.stat().st_mtime_ns)
    last = Manifest.read(paths[-1]) if paths else None
    if last and last.resumes(request):
        log.info("Resuming run %s", last.run_id)
        return last
    run_id = f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:6]}"
    log.info("Run %s", run_id)
    return Manifest.new(runs / run_id, request, settings, replace(options, run_id=run_id))


def _input_hash(step: Step, folder: Path, results: dict[str, StepResult]) -> str | None:
    if step.needs == ("snapshot",):
        return str(results["snapshot"].details["data_version"])
    return folder_hash(folder / step.needs[0]) if step.needs else None


def _take_step(
    step: Step,
    manifest: Manifest,
    results: dict[str, StepResult],
    settings: Settings,
    options: RunOptions,
) -> StepResult:
    folder, given = manifest.folder, _input_hash(step, manifest.folder, results)
    # The sources may have changed since a kill, so the ingest stage is always taken again.
    if step.stage == "retrain" and manifest.holds(step.name, given):
        log.info("  Kept from before the interruption")
        return read_result(folder / step.name)
    inputs = {name: folder / name for name in step.needs}
    shutil.rmtree(folder / step.name, ignore_errors=True)
    started = time.process_time()
    result = run_step(step.name, inputs, folder / step.name, settings, options)
    manifest.add(result, given, time.process_time() - started)
    return result


def run_pipeline(
    settings: Settings,
    data: str | Path | None = None,
    until: int | None = None,
    data_version: str | None = None,
    auto_promote: bool = False,
) -> Run:
    """Runs every step. Asked the same again after a kill or a failure, it carries on."""
    if sys.platform == "darwin":
        # Or its absence would only show minutes into the run.
        load_lightgbm()
    if data is not None and "://" not in checked_location(data):
        data = Path(data).expanduser().absolute()
    asked = RunOptions("", str(data) if data else None, until, data_version, auto_promote)
    results: dict[str, StepResult] = {}
    with only_run(settings.home):
        _sweep(settings.home)
        manifest = _begin(settings, asked)
        options = replace(asked, run_id=manifest.run_id)
        for number, step in enumerate(STEPS, start=1):
            log.info("[%d/%d] %s: %s", number, len(STEPS), step.name, step.summary)
            try:
                result = _take_step(step, manifest, results, settings, options)
            except Exception as error:
                from rollwatch.steps import news

                manifest.fail(step.name, cause_of(error))
                news.failed(settings, manifest.run_id, step.name, cause_of(error))
                raise
            results[step.name] = result
            skipped = "Skipped. " if result.status == "skipped" else ""
            log.info("  %s%s (%.1f s)", skipped, result.summary, result.seconds)
        manifest.finish()
    return Run(manifest.run_id, manifest.folder, results)
