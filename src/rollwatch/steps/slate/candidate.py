"""Trains one candidate, and writes down how that went. A network gets a process of its own.

So a crash in PyTorch or on the GPU ends only that candidate, and the GPU is free once it is done.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
import time
from pathlib import Path
from subprocess import PIPE, STDOUT

from rollwatch import errors
from rollwatch.core.files import read_json, write_json
from rollwatch.core.progress import log
from rollwatch.evaluation.results import Candidate
from rollwatch.steps.slate.branch import CANDIDATE, Job, branch_of
from rollwatch.steps.slate.tuning import tuned


def error_of(candidate: Candidate) -> Exception:
    kind = getattr(errors, candidate.error or "", errors.RollwatchError)
    return kind(candidate.problem)


def _fitted(job: Job, folder: Path) -> Candidate:
    branch, device = branch_of(job), None
    if job.method.trains_network:
        from rollwatch.numerics.training import device_name, training_device

        device = device_name(training_device(job.run_settings.model.device))
    if job.is_tuned and job.tuned_to is None:
        figures, best, trials = tuned(job, branch, folder)
        changes = best.changes
    else:
        changes, trials = dict(job.tuned_to or {}), []
        figures = branch.fit(job.settings(changes), folder, job.is_compared)
    branch.complete(job.settings(changes), folder)
    return Candidate(
        name=job.name, device=device, figures=figures, changes=changes, trials=tuple(trials)
    )


def _here(job: Job, folder: Path) -> Candidate:
    began = time.monotonic()
    try:
        done = _fitted(job, folder)
    except errors.RollwatchError as error:
        done = Candidate(name=job.name, problem=str(error), error=type(error).__name__)
    except OSError as error:
        problem = f"training {job.name} stopped: {error}. Put that right and run it again"
        done = Candidate(name=job.name, problem=problem, error=errors.UnavailableError.__name__)
    except Exception as error:
        log.exception("  Training %s failed", job.name)
        done = Candidate(name=job.name, problem=f"{type(error).__name__}: {error}")
    return done.model_copy(update={"seconds": round(time.monotonic() - began, 1)})


def _apart(job: Job, folder: Path, threads: str) -> Candidate:
    paths = os.pathsep.join(filter(None, sys.path))
    variables = {**os.environ, "OMP_NUM_THREADS": threads, "PYTHONPATH": paths}
    if job.run_settings.model.device == "cpu":
        # PyTorch's own code, and a plug-in's, then find no card to take memory on.
        variables["CUDA_VISIBLE_DEVICES"] = ""
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, env=variables, stdin=PIPE, stdout=PIPE, stderr=STDOUT) as child:
        assert child.stdin and child.stdout
        try:
            # The settings may hold passwords, so they go by pipe and not in a file.
            pickle.dump((job, folder), child.stdin)
            child.stdin.flush()
            for line in child.stdout:
                log.info("  %s: %s", job.name, line.decode(errors="replace").strip())
            code = child.wait()
        finally:
            child.kill()
    if (folder / CANDIDATE).exists():
        return Candidate.model_validate(read_json(folder / CANDIDATE))
    ending = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
    return Candidate(name=job.name, problem=f"the process that trained {job.name} {ending}")


def train_candidate(job: Job, folder: Path, threads: str) -> Candidate:
    """Only a store that cannot be reached is raised: that is no fault of the candidate."""
    folder.mkdir(parents=True, exist_ok=True)
    done = _apart(job, folder, threads) if job.method.trains_network else _here(job, folder)
    if done.error == errors.UnavailableError.__name__:
        raise error_of(done)
    write_json(folder / CANDIDATE, done.model_dump(mode="json"))
    return done


def _end_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


if __name__ == "__main__":
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    asked, place = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    write_json(place / CANDIDATE, _here(asked, place).model_dump(mode="json"))
