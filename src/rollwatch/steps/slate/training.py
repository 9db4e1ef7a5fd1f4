"""The work of a training step: the candidates, side by side or in tasks of their own, then one."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Literal

from rollwatch.core.cores import cores
from rollwatch.core.files import read_json, write_json
from rollwatch.core.memory import Hindsight
from rollwatch.evaluation.examples import hindsight_in
from rollwatch.evaluation.results import Candidate, Slate
from rollwatch.evaluation.slate import summary
from rollwatch.lake.object_store import ObjectStore, safe_name
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.registry.lineage import Inputs, TrainingRecord
from rollwatch.settings import Settings
from rollwatch.steps.context import RESULT, Context, Outcome
from rollwatch.steps.execute import fetched, published
from rollwatch.steps.slate.branch import CANDIDATE, SLATE, Job, branch_of
from rollwatch.steps.slate.candidate import train_candidate
from rollwatch.steps.slate.selection import select
from rollwatch.store import answers

Place = Literal["any", "cpu", "gpu"]
Trained = dict[str, tuple[Candidate, Path]]


def candidates_for(kind: Kind, settings: Settings, place: Place = "any") -> list[str]:
    """The cheapest first. Only a network wants a GPU, and none does if the device is the CPU."""
    traits = KINDS[kind]
    networks = {name: traits.method(name).trains_network for name in traits.candidates(settings)}
    return [
        name
        for name in sorted(networks, key=networks.__getitem__)
        if place in ("any", "gpu" if networks[name] and settings.model.device != "cpu" else "cpu")
    ]


def candidate_location(kind: str, name: str, run_id: str, settings: Settings) -> str:
    artifacts = ObjectStore.at(settings.artifacts_address, settings)
    return artifacts.address_of(f"runs/{safe_name(run_id)}/{kind}-{safe_name(name)}")


def _location(job: Job, run_id: str) -> str:
    return candidate_location(job.kind, job.name, run_id, job.run_settings)


def _begin(jobs: list[Job]) -> TrainingRecord:
    """The record of training these side by side, before anything is known of how that went."""
    first, shared = jobs[0], not all(job.method.trains_network for job in jobs)
    return TrainingRecord(
        kind=first.kind,
        data_version=first.data_version,
        training=Inputs.of(first.kind, first.run_settings, first.hindsight),
        threads=os.environ.get("OMP_NUM_THREADS") or str(max(cores() // (1 + shared), 1)),
    )


def _hindsight(kind: Kind, settings: Settings, until: int | None) -> Hindsight:
    return hindsight_in(settings, until) if KINDS[kind].judges_rollouts else Hindsight()


def train_in_own_task(job: Job, run_id: str, until: int | None) -> Candidate:
    """Leaves the candidate in the artifact store, where the training step looks for it."""
    settings = answers.applied(job.run_settings)
    job = replace(job, run_settings=settings, hindsight=_hindsight(job.kind, settings, until))
    with published(_location(job, run_id), settings) as folder:
        record = _begin([job])
        done = train_candidate(job, folder, record.threads)
        record.write(folder)
        write_json(folder / RESULT, {"data_version": job.data_version})
    return done


def _gathered(jobs: list[Job], run_id: str, stack: ExitStack) -> Trained:
    found = {}
    for job in jobs:
        location, settings = _location(job, run_id), job.run_settings
        lost = Candidate(name=job.name, problem=f"the task that trains {job.name} did not finish")
        found[job.name] = lost, Path()
        if ObjectStore.at(location, settings).exists(RESULT):
            folder = stack.enter_context(fetched(location, settings))
            if read_json(folder / RESULT)["data_version"] == job.data_version:
                found[job.name] = Candidate.model_validate(read_json(folder / CANDIDATE)), folder
    return found


def _side_by_side(jobs: list[Job], scratch: Path, threads: str) -> Trained:
    """The networks take turns in one other process, as they would share one GPU."""
    folders = {job.name: scratch / str(place) for place, job in enumerate(jobs)}
    networks = [job for job in jobs if job.method.trains_network]
    pool = ThreadPoolExecutor(1)
    try:
        apart = [pool.submit(train_candidate, job, folders[job.name], threads) for job in networks]
        others = (job for job in jobs if job not in networks)
        done = [train_candidate(job, folders[job.name], threads) for job in others]
        done += [future.result() for future in apart]
    finally:
        pool.shutdown(cancel_futures=True)
    return {one.name: (one, folders[one.name]) for one in done}


def _jobs(kind: Kind, data_version: str, context: Context) -> list[Job]:
    """A repeat leaves out what failed the first time, and takes over what tuning chose."""
    settings, earlier, until = context.settings, context.repeats, context.options.until
    hindsight = earlier.training.hindsight if earlier else _hindsight(kind, settings, until)
    names = candidates_for(kind, settings)
    jobs = [Job(kind, name, data_version, settings, hindsight) for name in names]
    if earlier is None:
        return jobs
    kept = (job for job in jobs if job.name not in earlier.failed)
    return [replace(job, tuned_to=earlier.tuned.get(job.name, {})) for job in kept]


def _outcome_of(candidates: list[Candidate], winner: Candidate) -> dict[str, object]:
    """The fields of a record that are known after training."""
    devices = (one.device for one in (winner, *candidates) if one.device)
    return {
        "device": next(devices, None),
        "tuned": {one.name: one.changes for one in candidates if one.changes},
        "failed": {one.name: one.problem for one in candidates if one.problem},
    }


def train_slate(kind: Kind, data_version: str, context: Context) -> Outcome:
    settings, jobs = context.settings, _jobs(kind, data_version, context)
    branch, record = branch_of(jobs[0]), _begin(jobs)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=context.output)))
        if context.options.candidates_apart:
            found = _gathered(jobs, context.options.run_id, stack)
        else:
            found = _side_by_side(jobs, scratch, (context.repeats or record).threads)
        candidates = [one for one, _ in found.values()]
        folders = {name: folder for name, (one, folder) in found.items() if not one.problem}
        if further := branch.combined(folders, scratch / "combined", settings):
            candidates.append(further)
            folders[further.name] = scratch / "combined"
        slate = select(candidates, folders, branch, settings)
        [winner] = [one for one in candidates if one.name == slate.winner]
        # A task of its own had its own machine and image, and perhaps earlier settings.
        if apart := TrainingRecord.read(folders[winner.name]):
            record, settings = apart, apart.training.settings_in(settings)
        job = Job(kind, winner.name, data_version, settings)
        own = job.settings(winner.changes)
        said = branch.finish(folders[winner.name], context.output, own, job.is_compared)
    record.model_copy(update=_outcome_of(candidates, winner)).write(context.output)
    if job.is_compared:
        write_json(context.output / SLATE, slate.model_dump(mode="json"))
        said = f"{summary(slate)} {said}"
    figures = {
        f"{one.name}_{name}": value for one in candidates for name, value in one.figures.items()
    }
    return Outcome(said, {"data_version": data_version}, figures)


def slate_in(folder: Path) -> Slate | None:
    """What a training step left, if it had a choice to make."""
    return Slate.model_validate(read_json(folder / SLATE)) if (folder / SLATE).exists() else None


def hand_on_record(context: Context, hindsight: Hindsight | None = None) -> None:
    """For the step that evaluates: the record of training, with its own inputs if they differ."""
    if record := TrainingRecord.read(context.input):
        own = Inputs.of(record.kind, context.settings, hindsight or Hindsight())
        changes = {} if own == record.training else {"evaluation": own}
        record.model_copy(update=changes).write(context.output)
