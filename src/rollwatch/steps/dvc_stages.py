"""The graph as the stages of a `dvc.yaml`, and the work of each stage.

DVC takes a stage's outputs to follow from its dependencies alone. So the lake here is an output
that is made anew from the dataset, and not the installation's, which keeps all it was ever given.
"""

import hashlib
import json
import math
import shlex
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rollwatch import __version__
from rollwatch.core.files import read_json, write_json
from rollwatch.core.scratch import scratch_folder
from rollwatch.errors import InputError
from rollwatch.lake import revisions, snapshots
from rollwatch.registry.records import TIMINGS
from rollwatch.settings import Settings
from rollwatch.settings.recorded import given_settings
from rollwatch.steps import exports, news
from rollwatch.steps.context import RunOptions, StepResult
from rollwatch.steps.execute import cause_of, run_step
from rollwatch.steps.graph import STEPS, Step

SETTINGS = "settings"
"""The first stage. DVC cannot depend on a key that a file lacks, and would copy its secrets."""
# By branch, the tables of settings that cannot change what its steps make.
OF_MODELS = ("features", "model", "melody")
UNREAD = {
    None: (*OF_MODELS, "detector", "device", "seed", "tuning", "evaluation", "gates"),
    "model": ("detector",),
    "detector": OF_MODELS,
}


@dataclass(frozen=True)
class Layout:
    """Where the stages read and write, from the folder in which they run."""

    data: Path
    outputs: Path

    @property
    def params(self) -> Path:
        return self.outputs / "params.json"

    @property
    def lake(self) -> Path:
        return self.outputs / "lake"

    @property
    def data_version(self) -> Path:
        """Apart from the snapshot's result, so that the same data trains nothing again."""
        return self.outputs / "data-version.json"

    @property
    def began(self) -> Path:
        return self.folder("ingest") / "began.txt"

    @property
    def is_free(self) -> bool:
        """Whether DVC, which deletes a stage's outputs before it runs, would delete only ours."""
        if self.params.exists():
            return _group(None).encode() in self.params.read_bytes()
        return not any(self.outputs.glob("*"))

    def folder(self, step: str) -> Path:
        return self.outputs / step

    def metrics(self, step: Step) -> Path:
        return self.outputs / "metrics" / f"{step.name}.json"

    def roc(self, step: Step) -> Path:
        return self.outputs / "plots" / f"{step.name}.json"


def _group(branch: str | None) -> str:
    return f"{branch or 'data'}_steps"


def _starts_a_branch(step: Step) -> bool:
    return step.needs == ("snapshot",)


def _has_metrics(step: Step) -> bool:
    return step.reports or step.decides


def _stage(step: Step, layout: Layout, suites: Sequence[Path]) -> dict[str, Any]:
    deps = [layout.folder(name) for name in step.needs] or [layout.data]
    if _starts_a_branch(step):
        deps = [layout.data_version]
    elif step.stage == "ingest":
        deps += [layout.lake] * bool(step.needs) + [*suites] * (not step.needs or step.reports)
    outs: list[Any] = [layout.folder(step.name), *[layout.lake] * (not step.needs)]
    in_git = {"cache": False}
    stage = {
        "deps": deps,
        "params": [{layout.params: [_group(step.branch)]}],
        "outs": outs + [{layout.data_version: in_git}] * (step.name == "snapshot"),
    }
    if _has_metrics(step):
        stage["metrics"] = [{layout.metrics(step): in_git}]
    if step.evaluates:
        stage["plots"] = [{layout.roc(step): {"x": "fpr", "y": "recall"}}]
    return stage


def _as_text(found: Any) -> Any:
    """DVC would read `${` in a path as the start of a variable."""
    if isinstance(found, dict):
        return {_as_text(key): _as_text(one) for key, one in found.items()}
    if isinstance(found, list):
        return [*map(_as_text, found)]
    return str(found).replace("${", r"\${") if isinstance(found, str | Path) else found


def stages(
    layout: Layout, config: Path, settings: Settings, options: Sequence[str], wdir: str
) -> dict[str, Any]:
    """`options` end each command. `wdir` leads from `dvc.yaml` to where the commands run."""
    places = ["--data", str(layout.data), "--outputs", str(layout.outputs), *options]

    def head(name: str, summary: str) -> dict[str, Any]:
        command = shlex.join(["rollwatch", "dvc", "stage", name, *places])
        return {"desc": summary, "cmd": command, **({} if wdir == "." else {"wdir": wdir})}

    first = head(SETTINGS, "Write down the settings that each branch depends on")
    found = {SETTINGS: first | {"deps": [config], "outs": [{layout.params: {"cache": False}}]}}
    suites = [*dict.fromkeys(settings.data.suites.values())]
    found |= {one.name: head(one.name, one.summary) | _stage(one, layout, suites) for one in STEPS}
    return dict(_as_text(found))


def _digest(settings: Settings) -> str:
    content = json.dumps([__version__, given_settings(settings)], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:8]


def write_params(layout: Layout, settings: Settings) -> None:
    from rollwatch.models.catalog import MODELS

    models = map(MODELS.load, settings.model.candidates)
    stacked = settings.features.detector or any(one.reads_detector for one in models)
    given = given_settings(settings) | {"rollwatch": __version__, "device": settings.model.device}
    groups = {
        _group(branch): {key: value for key, value in given.items() if key not in unread}
        for branch, unread in (UNREAD | {"model": ()} if stacked else UNREAD).items()
    }
    write_json(layout.params, {**groups, "digest": _digest(settings)})


def _begin_lake(settings: Settings, own: Settings) -> None:
    """What the installation was told to forget stays out."""
    if kept := revisions.newest_manifest(settings):
        gone = {key: one for key, one in vars(kept).items() if key.startswith("forgotten")}
        revisions.revise(own, lambda empty, _: replace(empty.manifest, **gone))


def _began(step: Step, layout: Layout) -> str:
    """Stages that follow from one ingest, under the same settings, are one run in the console."""
    if step.needs and layout.began.exists():
        return layout.began.read_text(encoding="utf-8")
    return time.strftime("%Y%m%d-%H%M%S", time.gmtime())


def _restore_snapshot(layout: Layout, settings: Settings, options: RunOptions) -> None:
    """In a fresh clone, `dvc pull` has brought the lake, but the home has no data version."""
    version = read_json(layout.data_version)
    if snapshots.current(settings, version) not in snapshots.versions(settings):
        with scratch_folder(settings.home) as scratch:
            inputs = {"label": layout.folder("label")}
            run_step("snapshot", inputs, scratch / "snapshot", settings, options)


def _export(step: Step, result: StepResult, layout: Layout, settings: Settings) -> None:
    folder = layout.folder(step.name)
    figures: dict[str, Any] = {
        name: x for name, x in result.metrics.items() if math.isfinite(x) and name not in TIMINGS
    }
    if step.name == "snapshot":
        write_json(layout.data_version, result.details["data_version"])
    if step.decides:
        figures = exports.decision_of(result)._asdict()
        if result.status == "done":
            exports.write_review(result, settings, folder / exports.REVIEW)
    if _has_metrics(step):
        write_json(layout.metrics(step), figures)
    if step.evaluates:
        found = exports.classification_of(result, folder)
        write_json(layout.roc(step), [one.model_dump() for one in found.roc] if found else [])


def run_stage(step: Step, layout: Layout, settings: Settings) -> StepResult:
    digest, began = _digest(settings), _began(step, layout)
    if not layout.params.exists() or read_json(layout.params).get("digest") != digest:
        raise InputError(
            f"{layout.params} does not hold today's settings, as after an upgrade or with other "
            f"ROLLWATCH_ variables. Run `dvc repro --force {SETTINGS}`, then `dvc repro`"
        )
    own = settings.changed(stores={"lake": str(layout.lake.absolute())})
    options = RunOptions(f"dvc-{began}-{digest}", str(layout.data.absolute()), folder_only=True)
    inputs = {name: layout.folder(name) for name in step.needs}
    try:
        if not step.needs:
            _begin_lake(settings, own)
        elif step.stage == "retrain":
            _restore_snapshot(layout, own, options)
        if _starts_a_branch(step):
            options = replace(options, data=None, data_version=read_json(layout.data_version))
            inputs = {}
        result = run_step(step.name, inputs, layout.folder(step.name), own, options)
    except Exception as error:
        news.failed(settings, options.run_id, step.name, cause_of(error))
        raise
    if not step.needs:
        layout.began.write_text(began, encoding="utf-8")
    _export(step, result, layout, settings)
    return result
