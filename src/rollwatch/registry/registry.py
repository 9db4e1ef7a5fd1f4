"""Versions of models and detectors: reading them, registering them, and deciding on them.

The database decides who serves, because MLflow's aliases have no compare-and-swap. MLflow numbers
the versions, holds their runs, and is told of each decision afterwards.
"""

import hashlib
import html
import io
import json
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from rollwatch.core.bundles import AnyBundle
from rollwatch.core.closing import Closing
from rollwatch.core.files import read_json, sha256_of
from rollwatch.core.manifests import MANIFEST, check_files
from rollwatch.core.progress import log
from rollwatch.errors import FormatError, InputError, NotFoundError, RollwatchError
from rollwatch.lake.object_store import ObjectStore
from rollwatch.registry import ledger, promotion
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.ledger import Ledger
from rollwatch.registry.records import (
    BUILT_IN,
    BUNDLE,
    EVALUATION,
    RECORD,
    REPORT,
    VERDICTS,
    Change,
    Event,
    Review,
    Trial,
    Version,
)
from rollwatch.registry.tracking import tracking
from rollwatch.settings import Settings
from rollwatch.store import runs
from rollwatch.store.database import Database, open_database

if TYPE_CHECKING:
    import pandas as pd

    from rollwatch.detectors.bundle import DetectorBundle
    from rollwatch.evaluation.results import Slate
    from rollwatch.models.bundle import Bundle
    from rollwatch.registry.lineage import TrainingRecord

REPORT_OPENING = re.compile(r'<main>(<p id="version">[^<]*</p>)?')


def _signed(by: str, why: str) -> tuple[str, str]:
    if not by.strip():
        raise InputError("a decision needs the name of who made it")
    if "\0" in by + why:
        raise InputError("a name or reason cannot hold a NUL character")
    return by, why


class Registry(Closing):
    """One installation's registry. Reads are single queries, cheap enough to poll."""

    def __init__(self, settings: Settings, database: Database | None = None) -> None:
        self.settings = settings
        self.artifacts = ObjectStore.at(settings.artifacts_address, settings)
        self._owns_database = database is None
        self.database = database or open_database(settings)

    def close(self) -> None:
        if self._owns_database:
            self.database.close()

    @contextmanager
    def _reading(self, kind: Kind) -> Iterator[Ledger]:
        if kind not in KINDS:
            raise InputError(f"the kinds are {' and '.join(KINDS)}, not {kind!r}")
        with self.database.read() as connection:
            yield Ledger(connection, kind)

    @contextmanager
    def _deciding(self, kind: Kind) -> Iterator[Ledger]:
        with self.database.write(patient=True) as connection:
            self.database.lock(connection, f"registry:{kind}")
            yield Ledger(connection, kind)
        self.mirror_if_possible(kind)

    def mirror_if_possible(self, kind: Kind) -> None:
        try:
            self.mirror(kind)
        except (RollwatchError, OSError) as error:
            log.warning("The decision stands, but MLflow does not show it yet: %s", error)

    def versions(self, kind: Kind = "model") -> list[Version]:
        """Oldest first."""
        with self._reading(kind) as rows:
            return rows.versions()

    def champion(self, kind: Kind = "model") -> Version | None:
        with self._reading(kind) as rows:
            return rows.with_status("champion")

    def challenger(self, kind: Kind = "model") -> Version | None:
        with self._reading(kind) as rows:
            return rows.with_status("waiting")

    def predecessors(self, kind: Kind = "model") -> list[Version]:
        """What reverts would restore, in order, before they come to the built-in."""
        with self._reading(kind) as rows:
            return rows.predecessors()

    def withdrawn(self, kind: Kind = "model") -> set[int]:
        """The versions that were reverted, or rejected after a trial, and must judge no more."""
        with self._reading(kind) as rows:
            return rows.withdrawn()

    def history(self, number: int, kind: Kind = "model") -> list[Event]:
        """A version's own events, and every change of champion."""
        with self._reading(kind) as rows:
            return rows.bearing_on(number)

    def view(self, reference: str | int, kind: Kind = "model") -> tuple[Version, int]:
        """A version, and the state that a decision on it must name as `seen`.

        The state is read first, so that what is shown is never older than it.
        """
        number = BUILT_IN if reference == BUILT_IN else self.find(reference, kind).number
        seen = max((event.id for event in self.history(number, kind)), default=0)
        with self._reading(kind) as rows:
            return rows.built_in() if number == BUILT_IN else rows.version(number), seen

    def expect_seen(self, number: int, kind: Kind, seen: int | None) -> None:
        with self._reading(kind) as rows:
            promotion.expect_seen(rows, number, seen)

    def needs_a_person(self, version: Version) -> str | None:
        with self._reading(version.kind) as rows:
            return promotion.needs_a_person(rows, version)

    def find(self, reference: str | int, kind: Kind = "model") -> Version:
        """A version by its number or alias."""
        text = str(reference).strip().lower()
        if text in ("champion", "challenger"):
            found = self.champion(kind) if text == "champion" else self.challenger(kind)
            if found is None:
                advice = "Train one with `rollwatch run --data DIR`, or check --home"
                if self.versions(kind):
                    advice = f"`rollwatch models list --kind {kind}` shows what became of each"
                raise NotFoundError(f"there is no {text} {kind} in {self.database.name}. {advice}")
            return found
        digits = text.removeprefix("v")
        if not (digits.isascii() and digits.isdigit() and len(digits) < 20):
            raise InputError(f"{reference!r} is not a version number, champion or challenger")
        with self._reading(kind) as rows:
            return rows.version(int(digits))

    def events(self, kind: Kind | None = None) -> list[Event]:
        """The audit trail, oldest first."""
        with self.database.read() as connection:
            return [event for event in ledger.events(connection) if kind in (None, event.kind)]

    def bundle_folder(self, version: Version) -> Path:
        """The bundle on this machine, fetched into the home if it is kept on S3."""
        stored = self.artifacts.child(f"{version.location}/{BUNDLE}")
        folder = stored.local or self.settings.home / "bundles" / version.checksum
        try:
            if stored.local is None and not folder.exists():
                stored.download("", folder)
            checksum = sha256_of(folder / MANIFEST)
        except FileNotFoundError as error:
            raise FormatError(f"the bundle of {version} is missing: {stored.address}") from error
        if checksum != version.checksum:
            raise FormatError(f"{folder / MANIFEST} is damaged: its checksum is not {version}'s")
        return folder

    def verify(self, version: Version) -> Path:
        """The bundle's folder, with every file checked. It needs no plug-in."""
        folder = self.bundle_folder(version)
        check_files(folder, read_json(folder / MANIFEST))
        return folder

    def load(self, version: Version) -> AnyBundle:
        bundle: AnyBundle = KINDS[version.kind].load(self.bundle_folder(version))
        return bundle

    def model(self, version: Version) -> "Bundle":
        return cast("Bundle", self.load(version))

    def detector(self, version: Version) -> "DetectorBundle":
        return cast("DetectorBundle", self.load(version))

    def _file(self, version: Version, name: str) -> bytes | None:
        try:
            return self.artifacts.read(f"{version.location}/{name}")
        except FileNotFoundError:
            return None

    def report(self, version: Version) -> str | None:
        """The evaluation report, one self-contained page."""
        content = self._file(version, REPORT)
        return None if content is None else content.decode()

    def _name_report(self, version: Version) -> None:
        """A report is written before its version has a number, or a champion to face."""
        if (page := self.report(version)) is None:
            return
        against = version.review and version.review.champion
        rival = f", compared with version {against}, the champion then" if against else ""
        line = html.escape(f"{str(version).capitalize()} ({version.name}){rival}.")
        named = f'<main><p id="version">{line}</p>'
        page = REPORT_OPENING.sub(lambda _: named, page, count=1)
        self.artifacts.write(f"{version.location}/{REPORT}", page.encode())

    def document(self, version: Version, name: str) -> Any:
        """`EVALUATION` or `COMPARISON` as JSON values, or None if the version has no such file."""
        content = self._file(version, name)
        return None if content is None else json.loads(content)

    def record(self, version: Version) -> "TrainingRecord | None":
        """What its training read. Release 0.2.0 and earlier ones kept none."""
        from rollwatch.registry.lineage import TrainingRecord

        content = self._file(version, RECORD)
        return (
            None if content is None else TrainingRecord.parse(content, f"the record of {version}")
        )

    def slate(self, version: Version) -> "Slate | None":
        """The candidates that the version was chosen from, if there was a choice."""
        from rollwatch.evaluation.results import Slate

        stored = (self.document(version, EVALUATION) or {}).get("slate")
        return Slate.model_validate(stored) if stored else None

    def verdicts(self, version: Version) -> "pd.DataFrame | None":
        """What a model said of the deployments in its snapshot when it was registered."""
        import pandas as pd

        content = self._file(version, VERDICTS)
        return None if content is None else pd.read_parquet(io.BytesIO(content))

    def shadow_disagreements(self, version: Version) -> list[Change]:
        """Live rollouts on which this model, scoring in shadow, differed from the served one."""
        from rollwatch.store import shadow

        if not KINDS[version.kind].judges_rollouts:
            return []
        return [
            Change(
                one.deployment_id,
                one.served_verdict,
                one.shadow_verdict,
                one.served_score,
                one.shadow_score,
            )
            for one in shadow.comparison(self.database, str(version.number)).disagreements
        ]

    def register(
        self,
        kind: Kind,
        bundle: Path,
        *,
        run_id: str,
        name: str,
        data_version: str | None,
        provisional: bool = False,
        metrics: Mapping[str, float] = {},
        params: Mapping[str, object] = {},
        lineage: Mapping[str, Any] = {},
        files: Iterable[Path] = (),
        slate: "Slate | None" = None,
    ) -> Version:
        """Makes a bundle a new version. The same bundle from the same run is registered once.

        The ledger is written last, so a kill leaves no version without its files.
        """
        checksum = sha256_of(bundle / MANIFEST)
        with self._reading(kind) as rows:
            if done := rows.versions(run_id=run_id, checksum=checksum):
                return done[0]
        key = hashlib.sha256(f"{kind} {checksum} {run_id}".encode()).hexdigest()
        facts = {"name": name, "data_version": data_version, "provisional": provisional}
        with tracking(self.settings) as mlflow:
            run = mlflow.run_for(key, f"{kind} {run_id}")
            location = mlflow.location(run)
            self.artifacts.upload(bundle, f"{location}/{BUNDLE}")
            for file in files:
                if file.is_dir():
                    self.artifacts.upload(file, f"{location}/{file.name}")
                else:
                    self.artifacts.write(f"{location}/{file.name}", file.read_bytes())
            mlflow.log(run, {**params, **facts}, metrics)
            mlflow.log_data(run, data_version)
            if slate:
                mlflow.log_slate(run, key, slate, data_version)
            number = mlflow.number_for(kind, run, facts)
        begun_at, trained_at = runs.times_of(self.database, run_id, KINDS[kind].training_step)
        version = Version(
            kind=kind,
            number=number,
            name=name,
            status="registered",
            data_version=data_version,
            provisional=provisional,
            created_at=int(trained_at or time.time()),
            begun_at=begun_at or time.time(),
            metrics=dict(metrics),
            review=None,
            reverted=False,
            run_id=run_id,
            location=location,
            checksum=checksum,
            lineage={**lineage, "mlflow_run": run},
        )
        with self._deciding(kind) as rows:
            return promotion.enter(rows, version)

    def record_review(
        self,
        version: Version,
        review: Review,
        *,
        by: str,
        why: str = "",
        reopen: bool = False,
        displace: int | None = None,
    ) -> Version:
        """Stores a review, unless the champion has changed since it was made."""
        self._name_report(replace(version, review=review))
        with self._deciding(version.kind) as rows:
            return promotion.record_review(
                rows, version.number, review, *_signed(by, why), reopen=reopen, displace=displace
            )

    def promote(
        self,
        number: int,
        *,
        against: int | None,
        by: str,
        why: str,
        kind: Kind = "model",
        automatic: bool = False,
        force: bool = False,
        seen: int | None = None,
    ) -> Version:
        """Makes a version the champion, if its bundle loads and `against` still serves."""
        self.load(self.find(number, kind))
        with self._deciding(kind) as rows:
            promotion.expect_seen(rows, number, seen)
            return promotion.promote(
                rows, number, against, *_signed(by, why), automatic=automatic, force=force
            )

    def reject(
        self, number: int, *, by: str, why: str, kind: Kind = "model", seen: int | None = None
    ) -> Version:
        with self._deciding(kind) as rows:
            promotion.expect_seen(rows, number, seen)
            return promotion.reject(rows, number, *_signed(by, why))

    def _first_that_loads(self, versions: Iterable[Version]) -> int:
        """A damaged bundle must not keep a bad champion in service."""
        for version in versions:
            try:
                self.load(version)
            except (FormatError, InputError) as error:
                log.warning("Passing over %s: %s", version, error)
            else:
                return version.number
        return BUILT_IN

    def to_restore(self, kind: Kind, to_built_in: bool = False) -> Version:
        """What a revert would put in service."""
        earlier = [] if to_built_in else self.predecessors(kind)
        return self.view(self._first_that_loads(earlier), kind)[0]

    def revert(
        self,
        *,
        by: str,
        why: str,
        kind: Kind = "model",
        champion: int | None = None,
        seen: int | None = None,
        to_built_in: bool = False,
    ) -> Version:
        """Restores and returns what served before. Given `champion`, only while that serves."""
        with self._reading(kind) as rows:
            number = champion or promotion.to_revert(rows).number
            promotion.expect_seen(rows, number, seen)
        restored = self.to_restore(kind, to_built_in).number
        with self._deciding(kind) as rows:
            promotion.expect_seen(rows, number, seen)
            return promotion.revert(rows, number, restored, *_signed(by, why))

    def set_trial(
        self,
        number: int,
        share: float,
        services: Sequence[str] = (),
        *,
        by: str,
        why: str,
        seen: int | None = None,
    ) -> Version:
        """Has the challenger model judge a share of new rollouts. A share of 0 ends that."""
        if not 0 <= share <= 1:
            raise InputError("a trial's share lies between 0 and 1")
        trial = Trial(share, tuple(services), time.time()) if share else None
        if trial:
            self.load(self.find(number))
        with self._deciding("model") as rows:
            promotion.expect_seen(rows, number, seen)
            return promotion.set_trial(rows, number, trial, *_signed(by, why))

    def mirror(self, kind: Kind) -> None:
        """Brings MLflow up to date, again if another decision fell while it was being told."""
        told: list[Version] = []
        while (versions := self.versions(kind)) != told:
            with tracking(self.settings) as mlflow:
                mlflow.mirror(kind, versions)
            told = versions
