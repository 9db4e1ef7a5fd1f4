"""The record of one run: what was asked, of which code, and what each step read and wrote."""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from rollwatch.core.files import read_json, sha256_of, write_json
from rollwatch.core.time import iso
from rollwatch.core.version import build, code_version
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.settings import Settings
from rollwatch.settings.recorded import flat, public_settings
from rollwatch.steps.context import RESULT, RunOptions, StepResult

MANIFEST = "manifest.json"
MANIFEST_FORMAT = 1
# The slate is chosen by the first, and the default model's threshold by the second.
GATES_IN_TRAINING: dict[Kind, tuple[str, ...]] = {
    "model": ("gates.confidence", "gates.missed_fault_cost"),
    "detector": ("gates.confidence",),
}


def chosen_settings(kind: Kind, settings: Settings) -> dict[str, Any]:
    """The settings that bear on this kind and are not at their defaults."""
    usual = dict(flat(public_settings(Settings())))
    read = {kind, "detector"} if settings.features.detector else {kind}
    others = ("gates.", *(f"{other}." for other in KINDS if other not in read))
    return {
        key: value
        for key, value in flat(public_settings(settings))
        if value != usual.get(key)
        and (key in GATES_IN_TRAINING[kind] or not key.startswith(others))
    }


def folder_hash(folder: Path) -> str:
    """A hash of all that a step hands on, and so not of its timing."""
    result = read_json(folder / RESULT)
    files = {
        path.relative_to(folder).as_posix(): sha256_of(path)
        for path in folder.rglob("*")
        if path.is_file() and path != folder / RESULT
    }
    content = [result["status"], result["details"], files]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Manifest:
    """Written whole after every step."""

    def __init__(self, folder: Path, content: dict[str, Any]) -> None:
        self.folder = folder
        self.content = content
        self.run_id: str = content["run_id"]

    @classmethod
    def new(cls, folder: Path, request: str, settings: Settings, options: RunOptions) -> Self:
        manifest = cls(folder, {"format_version": MANIFEST_FORMAT, **vars(options)})
        manifest._write(
            status="running",
            started_at=iso(time.time()),
            request=request,
            seed=settings.seed,
            code=code_version(),
            build=build(),
            settings=public_settings(settings),
            steps={},
        )
        return manifest

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """None if the file is damaged: a new run is always safe."""
        try:
            return cls(path.parent, read_json(path))
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _write(self, **changes: Any) -> None:
        self.content.update(changes)
        write_json(self.folder / MANIFEST, self.content)

    def resumes(self, request: str) -> bool:
        return self.content.get("request") == request and self.content["status"] != "finished"

    def holds(self, name: str, input_hash: str | None) -> bool:
        """Whether a step was finished on this input, and its output is as it was left."""
        entry = self.content["steps"].get(name)
        try:
            return bool(
                entry
                and entry["input_hash"] == input_hash
                and entry["output_hash"] == folder_hash(self.folder / name)
            )
        except (OSError, ValueError, KeyError):
            return False

    def add(self, result: StepResult, input_hash: str | None, cpu_seconds: float) -> None:
        entry = {
            **result.to_json(),
            "cpu_seconds": round(cpu_seconds, 3),
            "input_hash": input_hash,
            "output_hash": folder_hash(self.folder / result.step),
        }
        self.content.pop("error", None)
        if result.step == "snapshot":
            self.content["data_version"] = result.details["data_version"]
        self._write(status="running", steps={**self.content["steps"], result.step: entry})

    def fail(self, name: str, message: str) -> None:
        # The cause may be a full disk, and the user must hear of that rather than of this.
        with suppress(OSError):
            self._write(status="failed", error={"step": name, "message": message})

    def finish(self) -> None:
        self._write(status="finished", finished_at=iso(time.time()))
