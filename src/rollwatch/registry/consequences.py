"""What a decision will do, in sentences for whoever is about to make it."""

from rollwatch.registry.kinds import KINDS
from rollwatch.registry.records import Version


def _other(challenger: Version | None, version: Version) -> Version | None:
    return challenger if challenger and challenger.number != version.number else None


def of_ending_trial(version: Version | None) -> list[str]:
    if not (version and version.on_trial):
        return []
    return [f"The trial of version {version.number} ends. It judges {version.trial} now."]


def _of_new_champion(challenger: Version | None) -> list[str]:
    if challenger is None:
        return []
    waits = f"Version {challenger.number} goes on waiting, and must be reviewed again."
    return [*of_ending_trial(challenger), waits]


def of_approving(version: Version, challenger: Version | None) -> list[str]:
    """Empty unless it reaches beyond the version and the champion."""
    beyond = _of_new_champion(_other(challenger, version))
    return beyond and [f"Version {version.number} serves within seconds.", *beyond]


def of_rejecting(version: Version) -> list[str]:
    ends = of_ending_trial(version)
    return ends and [*ends, "The open rollouts that it is judging move to the champion."]


def of_reverting(champion: Version, restored: Version, challenger: Version | None) -> list[str]:
    moves = ["The open rollouts that it is judging move over."]
    return [
        f"{str(restored).capitalize()} is in service within seconds.",
        f"Version {champion.number} stops serving, and is never promoted automatically again.",
        *moves * KINDS[champion.kind].judges_rollouts,
        *_of_new_champion(challenger),
    ]


def of_reviewing(version: Version, challenger: Version | None) -> list[str]:
    """Empty unless it can displace `challenger`, or end a trial."""
    if version.on_trial:
        return [f"If version {version.number} fails a gate now, it is refused and its trial ends."]
    if (other := _other(challenger, version)) is None:
        return []
    back = f"If version {version.number} is then rejected, version {other.number} waits again."
    return [
        f"Unless it fails a gate, version {version.number} becomes the challenger in place of "
        f"version {other.number}, whose question in Airflow closes.",
        *of_ending_trial(other),
        *[back] * version.is_older_than(other),
    ]
