"""The steps that register a model or detector, and decide whether it serves."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from rollwatch.core.files import read_json
from rollwatch.core.progress import log
from rollwatch.errors import ConflictError, InputError
from rollwatch.evaluation.results import Slate
from rollwatch.registry.brief import (
    brief,
    champion_warning,
    refusal,
    waivers,
    why_superseded,
)
from rollwatch.registry.describe import corrections_table
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.lineage import TrainingRecord
from rollwatch.registry.records import (
    BUNDLE,
    EVALUATION,
    ORIGINS,
    PIPELINE,
    RECORD,
    REPORT,
    VERDICTS,
    Version,
)
from rollwatch.registry.registry import Registry
from rollwatch.registry.review import review
from rollwatch.sources.catalog import SOURCES
from rollwatch.steps import data_versions, news
from rollwatch.steps.context import Context, Outcome
from rollwatch.steps.manifest import chosen_settings


def _parameters(settings: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Two levels of keys. Below them stand users' own names, which MLflow may refuse."""
    for section, values in settings.items():
        if isinstance(values, dict):
            yield from ((f"{section}.{key}", value) for key, value in values.items())
        else:
            yield section, values


def _lineage(record: TrainingRecord, context: Context) -> dict[str, Any]:
    """What lists and reviews show of a record. Today's settings may no longer be those in it."""
    kind, given, inputs = record.kind, context.given, record.training
    settings = inputs.settings_in(context.settings)
    measured = (record.evaluation or inputs).settings_in(context.settings)
    plugins = [*inputs.plugins, *SOURCES.plugins(context.settings.sources)]
    return {
        **data_versions.lineage(context.settings, given["data_version"], context.options.run_id),
        "threshold": given["threshold"],
        "seed": settings.seed,
        "label_set": settings.labels.set,
        "budget": measured.evaluation.false_rollback_budget,
        "settings": chosen_settings(kind, settings),
        "given_settings": inputs.settings,
        "code": inputs.code,
        "build": inputs.build,
        "plugins": list(map(vars, plugins)),
        "slate": list(KINDS[kind].candidates(settings)),
        **{key: given[key] for key in given.keys() & {"refitted", "built_in"}},
    }


def _register(kind: Kind, context: Context) -> Outcome:
    given, record = context.given, TrainingRecord.read(context.input)
    if record is None:
        raise InputError(f"this {kind} was trained by an earlier release. Start a new run")
    names = (RECORD, EVALUATION, REPORT, VERDICTS, ORIGINS)
    slate, inputs = read_json(context.input / EVALUATION).get("slate"), record.training
    params = {"code": inputs.code | inputs.build, "threshold": given["threshold"]}
    params |= {"plugins": "; ".join(map(str, inputs.plugins))} if inputs.plugins else {}
    with Registry(context.settings) as registry:
        version = registry.register(
            kind,
            context.input / BUNDLE,
            run_id=context.options.run_id,
            name=given["name"],
            data_version=given["data_version"],
            provisional=given["provisional"],
            metrics=given["figures"],
            params=dict(_parameters(inputs.with_defaults | params)),
            lineage=_lineage(record, context),
            files=[context.input / name for name in names if (context.input / name).exists()],
            slate=Slate.model_validate(slate) if slate else None,
        )
    return Outcome(f"Registered {version}.", {"kind": kind, "version": version.number})


def register(context: Context) -> Outcome:
    return _register("model", context)


def register_detector(context: Context) -> Outcome:
    return _register("detector", context)


def _standing(registry: Registry, version: Version) -> str:
    """Where a version stands after its gates, and what a person can do about it."""
    name = f"{str(version).capitalize()}{' (provisional)' if version.provisional else ''}"
    if version.status == "refused":
        return refusal(registry, version)
    sentence = " ".join(filter(None, [brief(registry, version).sentence, *waivers(version)]))
    if version.status == "champion":
        return f"{name} is the champion. {sentence}"
    if version.status == "waiting":
        why = registry.needs_a_person(version) or (version.review and version.review.reasons())
        return f"{name} waits for review ({why}): {version.command('show')}. {sentence}"
    if version.status == "superseded":
        return f"{name} was not refused, but is superseded: {why_superseded(registry, version)}."
    return f"{name} is {version.status}."


def _promoted_if_allowed(registry: Registry, version: Version, auto_promote: bool) -> Version:
    against = version.review.champion if version.review else None
    # After a revert to the built-in there is no champion either, but that was somebody's choice.
    first = not any(one.action == "promote" for one in registry.events(version.kind))
    if registry.needs_a_person(version) or not (auto_promote or first):
        return version
    why = "the first to pass the gates" if first else "passed the gates; auto-promote"
    return registry.promote(
        version.number, against=against, by=PIPELINE, why=why, kind=version.kind, automatic=True
    )


def _reviewed(registry: Registry, version: Version) -> Version:
    """A review that still holds is left alone, and with it any question that is open."""
    champion = registry.champion(version.kind)
    holds = version.review and version.review.champion == (champion and champion.number)
    return version if holds else review(registry, version, by=PIPELINE)


def gate(context: Context) -> Outcome:
    auto_promote = context.options.auto_promote or context.settings.gates.auto_promote
    with Registry(context.settings) as registry:
        version = registry.find(context.given["version"], context.given["kind"])
        # On a retry it may have been decided already, by the first attempt or by a person.
        if version.status != "registered":
            registry.mirror_if_possible(version.kind)
        while version.status in ("registered", "waiting"):
            reviewed = _reviewed(registry, version)
            try:
                version = _promoted_if_allowed(registry, reviewed, auto_promote)
                break
            except ConflictError as error:
                log.info("  Not promoted: %s", error)
                version = registry.find(version.number, version.kind)
        standing, warning = _standing(registry, version), champion_warning(registry, version)
        corrections = corrections_table(registry, version)
        news.champion_fails(registry, version)
        log.info("  Report: %s", registry.artifacts.address_of(f"{version.location}/{REPORT}"))
        if version.status == "refused":
            news.refused(registry, version)
        elif version.status == "waiting" and not context.options.leave_to_review:
            news.waiting(registry, version)
    found = version.review
    details = {
        **context.given,
        "status": version.status,
        "outcome": found.outcome if found else "undecided",
        "champion": found.champion if found else None,
        "gates": [asdict(one) for one in found.gates] if found else [],
        "added": found.added if found else "",
        "corrections": asdict(corrections) if corrections else None,
        "champion_warning": warning,
        "standing": standing.strip(),
    }
    values = {one["name"]: one["value"] for one in details["gates"] if one["value"] is not None}
    return Outcome(
        " ".join(filter(None, [details["added"], standing.strip(), warning])), details, values
    )


gate_detector = gate
