"""The files beside a bundle that make it an MLflow model. They name a loader, and hold no code."""

import json
from contextlib import suppress

from rollwatch import __version__
from rollwatch.lake.object_store import ObjectStore
from rollwatch.registry.kinds import Kind
from rollwatch.registry.records import BUNDLE, RECORD, Version

# Stored models name it, so it can never move.
LOADER = "rollwatch.api.pyfunc"
INPUT = {"path": "string", "content": "binary"}
OUTPUTS: dict[Kind, dict[str, str]] = {
    "model": {
        "deployment_id": "string",
        "score": "double",
        "verdict": "string",
        "decided_at": "datetime",
        "top_metrics": "string",
    },
    "detector": {"service": "string", "timestamp": "datetime", "score": "double", "alarm": "long"},
}
PARAMETERS: dict[Kind, str] = {"model": "split", "detector": "start"}


def _description(version: Version) -> str:
    from mlflow.models import Model, ModelSignature
    from mlflow.pyfunc import add_to_model
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    inputs, outputs = (
        Schema([ColSpec(form, name, name != "decided_at") for name, form in columns.items()])
        for columns in (INPUT, OUTPUTS[version.kind])
    )
    parameters = ParamSchema([ParamSpec(PARAMETERS[version.kind], "string", "")])
    model = Model(
        artifact_path=BUNDLE,
        run_id=version.lineage.get("mlflow_run"),
        signature=ModelSignature(inputs, outputs, parameters),
        metadata={"method": version.name, "data_version": version.data_version},
    )
    add_to_model(model, LOADER)
    return str(model.to_yaml())


def add_flavor(version: Version, artifacts: ObjectStore) -> None:
    """The bundle's manifest does not list them, so its checksum stays as it is."""
    files, needed = artifacts.child(version.location), {f"rollwatch>={__version__}"}
    with suppress(FileNotFoundError):
        # MLflow hands a loader only the bundle's folder.
        files.write(f"{BUNDLE}/{RECORD}", files.read(RECORD))
    with suppress(FileNotFoundError, ValueError):
        plugins = json.loads(files.read(f"{BUNDLE}/manifest.json"))["details"].get("plugins", ())
        needed |= {"{package}=={version}".format(**one) for one in plugins}
    files.write(f"{BUNDLE}/requirements.txt", "".join(f"{x}\n" for x in sorted(needed)).encode())
    files.write(f"{BUNDLE}/MLmodel", _description(version).encode())
