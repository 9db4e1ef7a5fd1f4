"""MLflow: a run for each version, its registered model, and aliases that mirror the ledger."""

import hashlib
import json
import logging
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa
from filelock import FileLock

from rollwatch.core.addresses import public, without_secrets
from rollwatch.core.files import atomic_file
from rollwatch.errors import InputError, UnavailableError
from rollwatch.lake.object_store import ObjectStore
from rollwatch.registry.flavor import LOADER, add_flavor
from rollwatch.registry.kinds import Kind
from rollwatch.registry.records import BUILT_IN_NAME, BUNDLE, Version
from rollwatch.settings import Settings

if TYPE_CHECKING:
    from rollwatch.evaluation.results import Slate

EXPERIMENT = "rollwatch"
VERSIONS_FOLDER = "versions"
ALIASES = {"champion": "champion", "waiting": "challenger"}
LONGEST_VALUE = 5_000
DATASET = "rollwatch-data"
INCUMBENT, BESIDE = "incumbent_", "beside_incumbent_"
QUIET_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    # With a server, MLflow would print links to standard output, where results go.
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # MLflow's own retries would hold a person's promotion for minutes while it is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
}


def registered_name(kind: Kind) -> str:
    return f"rollwatch-{kind}"


def sqlite_file(address: str) -> Path | None:
    """The file behind a SQLite address."""
    is_sqlite = address.startswith("sqlite")
    return Path(str(sa.make_url(address).database)) if is_sqlite else None


def _client(address: str) -> Any:
    from mlflow import MlflowClient

    logging.getLogger("mlflow").setLevel(logging.ERROR)
    return MlflowClient(address, address)


def _create_whole(file: Path) -> None:
    """MLflow builds its tables in many transactions, and cannot open what a kill leaves."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(file.with_name(f".{file.name}.lock")):
        if not file.exists():
            with atomic_file(file) as scratch:
                _client(f"sqlite:///{scratch}").search_experiments(max_results=1)


class Tracking:
    """The calls that rollwatch makes of one MLflow store."""

    def __init__(self, client: Any, settings: Settings) -> None:
        self.client, self.settings = client, settings
        self.artifacts = f"{settings.artifacts_address.rstrip('/')}/{VERSIONS_FOLDER}"

    def _create_once(self, create: Any, *arguments: str) -> None:
        from mlflow.exceptions import MlflowException

        try:
            create(*arguments)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise

    def run_for(self, key: str, title: str, parent: str | None = None) -> str:
        """The MLflow run of a registration, which an attempt before this one may have begun."""
        self._create_once(self.client.create_experiment, EXPERIMENT, self.artifacts)
        experiment = self.client.get_experiment_by_name(EXPERIMENT).experiment_id
        found = self.client.search_runs([experiment], f"tags.registration = '{key}'")
        tags = {"registration": key} | ({"mlflow.parentRunId": parent} if parent else {})
        run = found[0] if found else self.client.create_run(experiment, tags=tags, run_name=title)
        return str(run.info.run_id)

    def log(self, run: str, params: Mapping[str, object], metrics: Mapping[str, float]) -> None:
        from mlflow.entities import Metric, Param

        now = int(time.time() * 1000)
        logged = self.client.get_run(run).data.params
        self.client.log_batch(
            run,
            metrics=[Metric(name, value, now, 0) for name, value in metrics.items()],
            params=[
                Param(name, str(value)[:LONGEST_VALUE])
                for name, value in params.items()
                if name not in logged
            ],
        )
        self.client.set_terminated(run)

    def log_data(self, run: str, data_version: str | None) -> None:
        """MLflow's pages then list the runs of each data version."""
        from mlflow.entities import Dataset, DatasetInput, InputTag

        if data_version:
            store = ObjectStore.at(self.settings.snapshots_address, self.settings)
            source = json.dumps({"uri": store.address_of(f"{data_version}.dvc")})
            dataset = Dataset(DATASET, data_version, "local" if store.local else "s3", source)
            context = InputTag("mlflow.data.context", "training")
            self.client.log_inputs(run, [DatasetInput(dataset, [context])])

    def log_slate(self, run: str, key: str, slate: "Slate", data_version: str | None) -> None:
        """A run for each candidate under the version's, and one for each trial under that."""
        for place, one in enumerate(slate.candidates):
            own = self.run_for(f"{key}-{place}", f"candidate {one.name}", run)
            facts = {"name": one.name, "chosen": one.name == slate.winner, "device": one.device}
            figures = {f"validation_{name}": value for name, value in one.figures.items()}
            self.log(own, facts | one.changes, figures | {"seconds": one.seconds})
            self.log_data(own, data_version)
            if one.problem:
                self.client.set_tag(own, "problem", one.problem[:LONGEST_VALUE])
                self.client.set_terminated(own, "FAILED")
            for number, trial in enumerate(one.trials):
                tried = self.run_for(f"{key}-{place}-{number}", f"{one.name} trial {number}", own)
                value = {} if trial.value is None else {f"validation_{slate.measure}": trial.value}
                self.log(tried, trial.changes, value | {"seconds": trial.seconds})
                self.log_data(tried, data_version)
                if trial.value is None:
                    self.client.set_terminated(tried, "FAILED")

    def location(self, run: str) -> str:
        """Where MLflow's pages look for a run's files, relative to the artifact store."""
        return f"{VERSIONS_FOLDER}/{run}/artifacts"

    def number_for(self, kind: Kind, run: str, tags: Mapping[str, object]) -> int:
        """Registers the run's bundle as a model version, unless that has been done."""
        name = registered_name(kind)
        self._create_once(self.client.create_registered_model, name)
        if found := self.client.search_model_versions(f"name = '{name}' and run_id = '{run}'"):
            return int(found[0].version)
        source = f"{self.client.get_run(run).info.artifact_uri}/{BUNDLE}"
        texts = {key: str(value) for key, value in tags.items()}
        return int(self.client.create_model_version(name, source, run, texts).version)

    def aliases(self, kind: Kind) -> dict[str, int]:
        found = self.client.search_registered_models(f"name = '{registered_name(kind)}'")
        model = self.client.get_registered_model(found[0].name) if found else None
        return {alias: int(number) for alias, number in model.aliases.items()} if model else {}

    def _log_incumbent(self, version: Version) -> None:
        """A metric cannot be deleted, so one that only an earlier review had becomes NaN."""
        from mlflow.entities import Metric

        run, (rival, figures) = version.lineage["mlflow_run"], _incumbent(version)
        experiment = self.client.get_experiment_by_name(EXPERIMENT).experiment_id
        if not (found := self.client.search_runs([experiment], f"attributes.run_id = '{run}'")):
            # Somebody has deleted it.
            return
        logged, now = found[0].data.metrics, int(time.time() * 1000)
        stale = {name: math.nan for name in logged if name.startswith((INCUMBENT, BESIDE))}
        metrics = [Metric(name, value, now, 0) for name, value in (stale | figures).items()]
        self.client.log_batch(run, metrics=metrics)
        self.client.set_tag(run, "incumbent", rival)

    def _update(self, version: Version, shown: Mapping[str, str]) -> None:
        """Each tag is set after the work that it stands for, so a failure is made up for later."""
        name, number = registered_name(version.kind), str(version.number)
        for key, text in _tags(version).items():
            if shown.get(key) != text:
                if key == "loader":
                    artifacts = ObjectStore.at(self.settings.artifacts_address, self.settings)
                    add_flavor(version, artifacts)
                elif key == "comparison":
                    self._log_incumbent(version)
                self.client.set_model_version_tag(name, number, key, text)

    def mirror(self, kind: Kind, versions: list[Version]) -> None:
        """Makes MLflow's aliases, tags and figures say what the ledger says."""
        name, shown = registered_name(kind), self.aliases(kind)
        wanted = aliases_of(versions)
        for alias in ALIASES.values():
            if alias in wanted and shown.get(alias) != wanted[alias]:
                self.client.set_registered_model_alias(name, alias, str(wanted[alias]))
            elif alias in shown and alias not in wanted:
                self.client.delete_registered_model_alias(name, alias)
        found = self.client.search_model_versions(f"name = '{name}'")
        tagged = {int(one.version): one.tags for one in found}
        for version in versions:
            if version.number in tagged:
                self._update(version, tagged[version.number])


def aliases_of(versions: list[Version]) -> dict[str, int]:
    return {ALIASES[one.status]: one.number for one in versions if one.status in ALIASES}


def _incumbent(version: Version) -> tuple[str, dict[str, float]]:
    """What served at its review. That one's figures, and its own on the same cases."""
    review = version.review
    if review and review.champion:
        rival = f"version {review.champion}"
        theirs, own = review.champion_metrics, review.challenger_metrics
    else:
        rival, theirs, own = BUILT_IN_NAME, version.lineage.get("built_in", {}), version.metrics
    figures = {f"{INCUMBENT}{name}": value for name, value in theirs.items()}
    return rival, figures | {f"{BESIDE}{name}": own[name] for name in theirs if name in own}


def _tags(version: Version) -> dict[str, str]:
    tags = {"status": version.status, "loader": LOADER}
    if version.review:
        for gate in version.review.gates:
            tags[f"gate.{gate.name}"] = f"{gate.result}: {gate.note}"[:LONGEST_VALUE]
        rival, figures = _incumbent(version)
        digest = hashlib.sha256(json.dumps(figures, sort_keys=True).encode()).hexdigest()
        tags["comparison"] = f"with {rival} ({digest[:8]})"
    return tags


@contextmanager
def tracking(settings: Settings) -> Iterator[Tracking]:
    """The installation's MLflow store. Its failures become one message."""
    address = settings.registry_address
    if not address.startswith(("sqlite", "postgresql", "http://", "https://")):
        raise InputError("stores.registry must be a sqlite, postgresql or http(s) address")
    for name, value in QUIET_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    from mlflow.exceptions import MlflowException

    try:
        if (file := sqlite_file(address)) is None and address.startswith("postgresql"):
            address = _reachable_postgresql(address)
        elif file and not file.exists():
            _create_whole(file)
        yield Tracking(_client(address), settings)
    except (MlflowException, sa.exc.SQLAlchemyError) as error:
        shown = public(settings.registry_address)
        cause = without_secrets(str(error).partition("\n")[0], settings.registry_address)
        # A traceback would show the library's own message, with the whole address.
        raise UnavailableError(f"the MLflow registry {shown} cannot be used: {cause}") from None


def _reachable_postgresql(address: str) -> str:
    """Connects once, since MLflow would retry a server that is down for two minutes."""
    url = sa.make_url(address).set(drivername="postgresql+psycopg")
    try:
        engine = sa.create_engine(url, poolclass=sa.NullPool, connect_args={"connect_timeout": 5})
    except ImportError as error:
        raise InputError("PostgreSQL needs: pip install 'rollwatch[postgres]'") from error
    engine.connect().close()
    return url.render_as_string(hide_password=False)
