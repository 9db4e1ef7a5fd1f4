"""Runs one step, from its parent's location to its own, wherever those are."""

import importlib
import json
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from rollwatch.core.addresses import store_address
from rollwatch.core.files import atomic_folder, write_json
from rollwatch.core.homes import check_whole
from rollwatch.core.scratch import scratch_folder
from rollwatch.errors import FormatError, InputError, RollwatchError, UnavailableError
from rollwatch.lake.object_store import ObjectStore, safe_name
from rollwatch.settings import Settings
from rollwatch.steps.context import RESULT, Context, Outcome, RunOptions, StepResult
from rollwatch.steps.graph import Step, step_named

RESULT_FORMAT = 1


def step_location(settings: Settings, run_id: str, name: str) -> str:
    """A place for a step's output that every machine with these settings can reach."""
    artifacts = ObjectStore.at(settings.artifacts_address, settings)
    return artifacts.address_of(f"runs/{safe_name(run_id)}/{step_named(name).name}")


def read_result(location: str | Path, settings: Settings | None = None) -> StepResult:
    """What the step at a location did. `settings` name the S3 server, if there is one."""
    store = ObjectStore.at(location, settings) if settings else ObjectStore(str(location))
    try:
        stored = json.loads(store.read(RESULT))
        if stored.pop("format_version") > RESULT_FORMAT:
            raise FormatError(f"{location} was written by a newer release. Upgrade rollwatch")
        return StepResult(**stored)
    except FileNotFoundError:
        raise InputError(f"{location} holds no finished step; run that step first") from None
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise FormatError(f"{store.address_of(RESULT)} is damaged: {error}") from error


def checked_location(location: str | Path) -> str:
    """Refuses one that holds a secret, before it reaches a message or a record."""
    try:
        return store_address(str(location))
    except ValueError as error:
        raise InputError(f"the data's address cannot be used: {error}") from None


@contextmanager
def fetched(location: str | Path, settings: Settings) -> Iterator[Path]:
    """The folder at a location, copied into the home for the while if it is on S3."""
    store = ObjectStore.at(checked_location(location), settings)
    if store.local:
        yield store.local
        return
    with scratch_folder(settings.home) as scratch:
        store.download("", scratch / "fetched")
        yield scratch / "fetched"


@contextmanager
def published(location: str | Path, settings: Settings) -> Iterator[Path]:
    """A folder to fill. On S3 its result goes up last, and marks the rest as whole."""
    store = ObjectStore.at(location, settings)
    if folder := store.local:
        if folder.is_dir() and any(folder.iterdir()) and not (folder / RESULT).exists():
            raise InputError(f"{folder} holds files that no step wrote; name an empty folder")
        with atomic_folder(folder) as scratch:
            yield scratch
        return
    with scratch_folder(settings.home) as scratch:
        yield scratch
        result = (scratch / RESULT).read_bytes()
        (scratch / RESULT).unlink()
        earlier = store.keys() if store.exists(RESULT) else []
        for key in sorted(earlier, key=lambda key: key != RESULT):
            store.delete(key)
        store.upload(scratch)
        store.write(RESULT, result)


def _parent(step: Step, inputs: Mapping[str, str | Path], settings: Settings) -> StepResult | None:
    if unknown := set(inputs) - set(step.needs):
        raise InputError(f"the step {step.name} does not read {', '.join(sorted(unknown))}")
    if not inputs:
        if step.needs not in ((), ("snapshot",)):
            raise InputError(f"the step {step.name} needs the output of {step.needs[0]}")
        return None
    [(name, location)] = inputs.items()
    result = read_result(location, settings)
    if result.step != name:
        raise InputError(f"{location} is the output of {result.step}, not of {name}")
    return result


def _outcome(step: Step, parent: StepResult | None, context: Context) -> Outcome:
    if step.stage == "ingest" and step.name != "snapshot" and context.options.data_version:
        return Outcome("The run was given a data version.", skipped=True)
    if step.stage == "retrain" and parent and parent.status == "skipped":
        return Outcome(parent.summary, skipped=True)
    module = importlib.import_module(f"rollwatch.steps.{step.module}")
    outcome: Outcome = getattr(module, step.name)(context)
    return outcome


def _run(
    step: Step,
    inputs: Mapping[str, str | Path],
    output: str | Path,
    settings: Settings,
    options: RunOptions,
) -> StepResult:
    from rollwatch.store import answers

    name, started, settings = step.name, time.monotonic(), answers.applied(settings)
    parent = _parent(step, inputs, settings)
    try:
        with ExitStack() as stack:
            folder = stack.enter_context(published(output, settings))
            sources = [stack.enter_context(fetched(one, settings)) for one in inputs.values()]
            given = parent.details if parent else {}
            source = sources[0] if sources else folder
            outcome = _outcome(step, parent, Context(settings, options, folder, source, given))
            result = StepResult(
                step=name,
                status="skipped" if outcome.skipped else "done",
                summary=outcome.summary,
                details=outcome.details,
                metrics=outcome.metrics,
                seconds=round(time.monotonic() - started, 3),
            )
            write_json(folder / RESULT, {"format_version": RESULT_FORMAT, **result.to_json()})
    except OSError as error:
        raise UnavailableError(
            f"the step {name} stopped: {error}. Put that right and run it again"
        ) from error
    return result


def cause_of(error: BaseException) -> str:
    """Only rollwatch's own messages are known to hold no secret."""
    own = isinstance(error, RollwatchError)
    return str(error) if own else f"It ended with {type(error).__name__}. Its log has the rest"


def run_step(
    name: str,
    inputs: Mapping[str, str | Path],
    output: str | Path,
    settings: Settings,
    options: RunOptions,
) -> StepResult:
    """Runs a step and writes all of its output or none. `inputs` maps its parent to a location.

    The first step of either branch may go without: it then trains on `options.data_version`,
    or on the latest snapshot.
    """
    from rollwatch.steps import journal

    check_whole(settings.home)
    step, note = step_named(name), partial(journal.note, settings, options.run_id, name)
    try:
        with journal.running(settings, options.run_id, name):
            result = _run(step, inputs, output, settings, options)
    except BaseException as error:
        note("failed", cause_of(error))
        raise
    refused = result.details.get("status") == "refused"
    note("refused" if refused else result.status, result.summary, details=result.details)
    return result
