"""Finds past rollouts, and how they ended, in the record of which versions ran when."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rollwatch.core.records import Floats
from rollwatch.sources.base import PRIMARY

# A version that is missing for this long was only not scraped, and pods take as long to stop.
SLACK_STEPS = 2


@dataclass(frozen=True)
class PastRollout:
    """`first` and `end` count steps from the beginning of the record."""

    revision: str
    stable_revision: str
    first: int
    end: int
    outcome: str


@dataclass(frozen=True, order=True)
class _Run:
    first: int
    end: int
    revision: str

    def covers(self, step: int) -> bool:
        return self.first <= step < self.end


def _runs(revision: str, running: Floats) -> list[_Run]:
    steps = np.flatnonzero(running > 0)
    pieces = np.split(steps, np.flatnonzero(np.diff(steps) > SLACK_STEPS + 1) + 1)
    return [_Run(int(piece[0]), int(piece[-1]) + 1, revision) for piece in pieces if len(piece)]


def _outcome(new: _Run, stable: _Run, runs: list[_Run], steps: int) -> str:
    if new.end == steps:
        return "succeeded" if stable.end < steps else "unknown"
    afterwards = [run for run in runs if run.covers(min(new.end + SLACK_STEPS, steps - 1))]
    if all(run.revision != stable.revision for run in afterwards):
        return (
            "succeeded"
            if stable.end + SLACK_STEPS < new.end or _promoted(afterwards)
            else "unknown"
        )
    # With a third version in its place, it was superseded, which says nothing of its health.
    return "rolled_back" if len(afterwards) == 1 else "unknown"


def _promoted(afterwards: list[_Run]) -> bool:
    """Flagger promotes by giving the primary new pods, and then stops the canary."""
    return any(run.revision.startswith(PRIMARY) for run in afterwards)


def find_rollouts(revisions: Mapping[str, Floats], longest: int) -> list[PastRollout]:
    """A rollout begins where a version appears beside, or straight after, another."""
    if not revisions:
        return []
    # Steps in which nothing was reported say nothing about what ran, so they are skipped.
    reported = np.flatnonzero((np.vstack(list(revisions.values())) > 0).any(axis=0))
    runs = sorted(
        run for name, values in revisions.items() for run in _runs(name, values[reported])
    )
    arrivals = [run for run in runs if not run.revision.startswith(PRIMARY)]
    found = []
    for new in arrivals:
        stable = next((run for run in runs if run.covers(new.first - 1)), None)
        if stable is None:
            continue
        # Once it is the only version, the next arrival is its successor. Before, it is a rival.
        successors = (run.first for run in arrivals if run.first > max(new.first, stable.end - 1))
        last = min([new.end, *successors]) - 1
        first = int(reported[new.first])
        end = min(int(reported[last]) + 1, first + longest)
        outcome = _outcome(new, stable, runs, len(reported))
        found.append(PastRollout(new.revision, stable.revision, first, end, outcome))
    return found
