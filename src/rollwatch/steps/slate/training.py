"""The work of a training step: the candidates, side by side or in tasks of their own, then one."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

from rollwatch.core.cores import cores
from rollwatch.core.files import read_json, write_json
from rollwatch.evaluation.results import Candidate, Slate
from rollwatch.evaluation.slate import summary
from rollwatch.lake.object_store import ObjectStore, safe_name
from rollwatch.registry.kinds import KINDS, Kind
from rollwatch.settings import Settings
from rollwatch.steps.context import RESULT, Context, Outcome
from rollwatch.steps.execute import fetched, published
from rollwatch.steps.slate.branch import CANDIDATE, SLATE, Job, branch_of
from rollwatch.steps.slate.candidate import train_candidate
from rollwatch.steps.slate.selection import select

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


def train_in_own_task(job: Job, run_id: str) -> Candidate:
    """Leaves the candidate in the artifact store, where the training step looks for it."""
    with published(_location(job, run_id), job.run_settings) as folder:
        done = train_candidate(job, folder)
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


def _side_by_side(jobs: list[Job], scratch: Path) -> Trained:
    """The networks take turns in one other process, as they would share one GPU."""
    folders = {job.name: scratch / str(place) for place, job in enumerate(jobs)}
    networks = [job for job in jobs if job.method.trains_network]
    threads = max(cores() // 2, 1) if len(networks) < len(jobs) else None
    pool = ThreadPoolExecutor(1)
    try:
        apart = [pool.submit(train_candidate, job, folders[job.name], threads) for job in networks]
        done = [train_candidate(job, folders[job.name]) for job in jobs if job not in networks]
        done += [future.result() for future in apart]
    finally:
        pool.shutdown(cancel_futures=True)
    return {one.name: (one, folders[one.name]) for one in done}


def train_slate(kind: Kind, data_version: str, context: Context) -> Outcome:
    settings, branch = context.settings, branch_of(kind, data_version)
    jobs = [Job(kind, name, data_version, settings) for name in candidates_for(kind, settings)]
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=context.output)))
        if context.options.candidates_apart:
            found = _gathered(jobs, context.options.run_id, stack)
        else:
            found = _side_by_side(jobs, scratch)
        candidates = [one for one, _ in found.values()]
        folders = {name: folder for name, (one, folder) in found.items() if not one.problem}
        if further := branch.combined(folders, scratch / "combined", settings):
            candidates.append(further)
            folders[further.name] = scratch / "combined"
        slate = select(candidates, folders, branch, settings)
        [winner] = [one for one in candidates if one.name == slate.winner]
        job = Job(kind, winner.name, data_version, settings)
        own = job.settings(winner.changes)
        said = branch.finish(folders[winner.name], context.output, own, job.is_compared)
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
