"""Builds the case for a registered version: its gates, and the champion's."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from rollwatch.core.agreement import with_agreement
from rollwatch.core.dataset import Dataset
from rollwatch.core.records import Rollout, Truth
from rollwatch.decision.judge import Judge
from rollwatch.decision.memory import PastMemory
from rollwatch.errors import ConflictError, FormatError, InputError
from rollwatch.evaluation import added
from rollwatch.evaluation.compare import Pairs, compare, with_built_in, with_champion
from rollwatch.evaluation.evaluate import evaluate_version
from rollwatch.evaluation.examples import examples
from rollwatch.evaluation.origins import Fits, load_fits
from rollwatch.evaluation.report import write_report
from rollwatch.evaluation.results import REAL, Comparison, Evaluation
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.models.bundle import Bundle
from rollwatch.registry import gates
from rollwatch.registry.champion import evaluate_champion
from rollwatch.registry.detector_gates import detector_gates
from rollwatch.registry.kinds import KINDS
from rollwatch.registry.records import (
    CHAMPION_EVALUATION,
    COMPARISON,
    EVALUATION,
    ORIGINS,
    REPORT,
    Change,
    Gate,
    Review,
    Version,
)
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.store import deployments, export

ATTEMPTS, DISPUTES_SHOWN = 3, 5
INCOMPARABLE = "comparable_with_champion"


def earlier_fits(registry: Registry, version: Version) -> Fits:
    """The same recipe, fitted on the time before each split."""
    with tempfile.TemporaryDirectory() as scratch:
        with suppress(FileNotFoundError):
            registry.artifacts.download(f"{version.location}/{ORIGINS}", Path(scratch, ORIGINS))
        return load_fits(Path(scratch, ORIGINS))


def _usable_champion(registry: Registry, champion: Version, dataset: Dataset) -> Bundle | str:
    """The champion's bundle, or why it cannot score this data."""
    try:
        bundle = registry.model(champion)
    except FormatError as error:
        return f"the champion cannot be loaded: {error}"
    mismatches = bundle.mismatches(dataset.step_seconds, dataset.definitions)
    if bundle.step_seconds > dataset.step_seconds:
        mismatches.append(f"it was trained on steps of {bundle.step_seconds} s")
    return f"the champion cannot score this data: {'; '.join(mismatches)}" if mismatches else bundle


def _changes(pairs: Pairs) -> tuple[Change, ...]:
    return tuple(
        Change(case.id, was.verdict, case.verdict, was.score, case.score, added.is_faulty(case))
        for case, was in pairs
        if case.kind in REAL and was.verdict != case.verdict
    )


def _kept_by_service(registry: Registry, name: str, step_seconds: int) -> Rollout | None:
    record = deployments.find(registry.database, name)
    if record is None or record.pruned_at is not None or record.step_seconds > step_seconds:
        return None
    try:
        return export.rollout_of(registry.database, record, step_seconds)
    except FormatError:
        return None


def _false_rollbacks(
    registry: Registry, dataset: Dataset, challenger: Judge, champion: Judge | None
) -> tuple[tuple[Change, ...], tuple[str, ...]]:
    """Both versions' verdicts on each rollback that people found wrong, and a note of any lost."""
    held = {one.id: one for one in dataset.deployments}
    obeyed = {name for name, one in held.items() if one.outcome == "rolled_back_by_rollwatch"}
    confirmed = obeyed & with_agreement(dataset.labels, "normal")
    confirmed.update(with_agreement(export.labels_on_rollbacks(registry.database), "normal"))
    memory, replayed = PastMemory(dataset, registry.settings), []
    for name in sorted(confirmed):
        rollout = (
            memory.rollout(dataset, held[name])
            if name in held
            else _kept_by_service(registry, name, dataset.step_seconds)
        )
        if rollout is not None:
            new, old = challenger.replay(rollout), champion.replay(rollout) if champion else None
            verdict, score = (old.verdict, old.score) if old else (None, None)
            replayed.append(Change(name, verdict, new.verdict, score, new.score, faulty=False))
    lost = len(confirmed) - len(replayed)
    note = f"{lost} confirmed false rollbacks have no series in this data version or the service."
    return tuple(replayed), (note,) if lost else ()


@contextmanager
def _new_report(registry: Registry, version: Version) -> Iterator[Path]:
    """Where to write a page that then replaces the version's report."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, REPORT)
        registry.artifacts.upload(Path(folder), version.location)


def _keep_comparison(
    registry: Registry, version: Version, new: Evaluation, old: Evaluation, comparison: Comparison
) -> None:
    files = registry.artifacts.child(version.location)
    files.write(CHAMPION_EVALUATION, old.model_dump_json().encode())
    files.write(COMPARISON, comparison.model_dump_json().encode())
    with _new_report(registry, version) as page:
        write_report(page, new, registry.settings, comparison)


def _one_sided(settings: Settings) -> Settings:
    """An interval of this coverage leaves `gates.confidence` on either side of each end."""
    return settings.changed(evaluation={"confidence": 2 * settings.gates.confidence - 1})


def _evaluation(
    registry: Registry,
    version: Version,
    bundle: Bundle,
    dataset: Dataset,
    truths: Mapping[str, Truth],
    anew: bool,
) -> Evaluation:
    stored = None if anew else registry.document(version, EVALUATION)
    # What an earlier release stored has met neither gross faults nor today's built-in judge.
    if stored and stored.get("gross"):
        return Evaluation.model_validate(stored)
    fits = earlier_fits(registry, version)
    found = evaluate_version(bundle, fits, dataset, truths, registry.settings)
    found = found.model_copy(update={"slate": registry.slate(version)})
    with _new_report(registry, version) as page:
        write_report(page, found, registry.settings)
    return found


def _disputes(dataset: Dataset, truths: Mapping[str, Truth]) -> tuple[str, ...]:
    if not (disputed := sorted(with_agreement(dataset.labels, "disputed") - truths.keys())):
        return ()
    shown = ", ".join(disputed[:DISPUTES_SHOWN])
    return (f"Left out, as their labels disagree: {len(disputed):,}, such as {shown}.",)


def review_model(
    registry: Registry, version: Version, champion: Version | None, anew: bool
) -> Review:
    settings = registry.settings
    dataset, truths = examples(str(version.data_version), settings)
    bundle = registry.model(version)
    new = _evaluation(registry, version, bundle, dataset, truths, anew)
    serving = _usable_champion(registry, champion, dataset) if champion else None
    more = []
    if isinstance(serving, str):
        more, serving = [Gate(INCOMPARABLE, None, None, "undecided", serving)], None
    rival = Judge(serving, settings.decision) if serving else None
    replayed, notes = _false_rollbacks(registry, dataset, Judge(bundle, settings.decision), rival)
    notes += _disputes(dataset, truths)
    if version.provisional:
        notes += ("Provisional: the figures named injected rest on synthetic faults.",)
    alone = Review(
        champion=champion.number if champion else None,
        gates=(*gates.model_gates(new, settings.gates), *more),
        challenger_metrics=new.values(),
        false_rollbacks=replayed,
        notes=notes,
        tallies=gates.tallies(with_built_in(new.every_case), settings.gates),
        added=added.in_words(new.every_case, settings),
        corrections=tuple(
            Change(one.id, one.built_in, one.verdict, None, one.score, added.is_faulty(one))
            for one in added.changed(new.every_case)
        ),
    )
    if champion is None or serving is None:
        return alone
    stored = registry.document(champion, EVALUATION)
    stored = Evaluation.model_validate(stored) if stored else None
    old = evaluate_champion(serving, stored, new, dataset, truths, settings)
    comparison = compare(with_champion(new.cases, old.cases), _one_sided(settings))
    _keep_comparison(registry, version, new, old, comparison)
    pairs = with_champion(new.every_case, old.every_case)
    more = [gates.false_rollbacks_gate(replayed)] if replayed else []
    return replace(
        alone,
        gates=(*gates.model_gates(new, settings.gates, pairs), *more),
        champion_metrics=comparison.champion,
        challenger_metrics=comparison.challenger,
        changes=_changes(pairs),
        tallies=gates.tallies(pairs, settings.gates),
        champion_gates=tuple(gates.model_gates(old, settings.gates)),
    )


def review_detector(
    registry: Registry, version: Version, champion: Version | None, anew: bool
) -> Review:
    from rollwatch.evaluation.detectors import report
    from rollwatch.evaluation.detectors.evaluate import evaluate_detector

    settings = registry.settings
    figures, theirs, gains, more = version.metrics, None, None, []
    notes = [(registry.document(version, EVALUATION) or {}).get("note", "")]
    if champion:
        dataset, bundle = (
            open_snapshot(str(version.data_version), settings),
            registry.detector(version),
        )
        try:
            both = evaluate_detector(
                bundle, dataset, _one_sided(settings), registry.detector(champion)
            )
            figures, theirs, notes = both.figures, both.champion, [both.note]
            gains = both.differences if theirs else None
            why = "the champion cannot score the held-out time"
            with _new_report(registry, version) as page:
                report.write_report(
                    both.model_copy(update={"slate": registry.slate(version)}), page
                )
        except (FormatError, InputError) as error:
            why = str(error)
        more = [] if theirs else [Gate(INCOMPARABLE, None, None, "undecided", why)]
    return Review(
        champion=champion.number if champion else None,
        gates=(*detector_gates(figures, gains, settings.gates), *more),
        champion_metrics=theirs or {},
        challenger_metrics=figures,
        notes=tuple(filter(None, notes)),
        champion_gates=tuple(detector_gates(theirs, None, settings.gates)) if theirs else (),
    )


def review(
    registry: Registry,
    version: Version,
    *,
    by: str,
    why: str = "",
    anew: bool = False,
    reopen: bool = False,
    displace: int | None = None,
) -> Version:
    """Holds a version to the gates against whoever is champion now, and records the result.

    `anew` measures it again under today's settings, in place of its stored evaluation. `reopen`
    lets a version that was rejected or reverted wait for a decision again. `displace` names the
    challenger whose place it may take.
    """
    for _ in range(ATTEMPTS):
        champion = registry.champion(version.kind)
        if champion and champion.number == version.number:
            raise ConflictError(f"{version} is the champion, and has nothing to be compared with")
        found = KINDS[version.kind].review(registry, version, champion, anew)
        # Whatever was decided while it was measured stands.
        same = registry.find(version.number, version.kind).status == version.status
        reopen, displace = reopen and same, displace if same else None
        try:
            return registry.record_review(
                version, found, by=by, why=why, reopen=reopen, displace=displace
            )
        except ConflictError:
            continue
    raise ConflictError(f"the champion kept changing while {version} was reviewed; try again")
