"""Tells a workload's pods apart by their names, which every exporter reports.

A Deployment or Rollout names a pod `workload-hash-suffix`. Flagger keeps the stable version in a
second Deployment, `workload-primary`.
"""

from collections.abc import Mapping

from rollwatch.settings.promql import literal_pattern
from rollwatch.sources.base import PRIMARY

# Kubernetes writes hashes without vowels, so `api` does not match the pods of a job `api-migrate`.
HASH_LETTER = "[bcdfghjklmnpqrstvwxz2456789]"
HASH = f"{HASH_LETTER}{{5,10}}"
SUFFIX = "[a-z0-9]{5}"
# What comes before the suffix is cut to this length.
LONGEST_PREFIX = 58

# Captures the workload, then the revision.
ANY_REPLICA_SET = f"(.+?)-((?:{PRIMARY})?{HASH})"
ANY_POD = f"{ANY_REPLICA_SET}-{SUFFIX}"


def may_be_cut(workload: str) -> bool:
    """Whether its pods' names may lack some of their revision."""
    return len(f"{workload}-{PRIMARY}0123456789-") > LONGEST_PREFIX


def replica_sets(workload: str, part: str, scope: Mapping[str, str]) -> str:
    """The owners of a part's pods. Their names are never cut."""
    revision = scope.get("revision") or None
    new, stable = revision, scope.get("stable_revision") if revision else None
    hashes = f"(?:{PRIMARY})?{HASH}"
    if named := {"live": new, "control": stable}.get(part):
        hashes = literal_pattern(named)
    elif part != "whole_service" and scope.get("controller") == "flagger":
        hashes = PRIMARY * (part == "control") + HASH
    return f"{literal_pattern(workload)}-{hashes}"


def _of_revision(workload: str, revision: str) -> str:
    return literal_pattern(f"{workload}-{revision}-"[:LONGEST_PREFIX]) + SUFFIX


def _of_deployment(prefix: str) -> str:
    if len(prefix) + len("0123456789-") <= LONGEST_PREFIX:
        return f"{literal_pattern(prefix)}{HASH}-{SUFFIX}"
    return f"{literal_pattern(prefix[:LONGEST_PREFIX])}{HASH_LETTER}*-?{SUFFIX}"


def all_pods(workload: str) -> str:
    return f"{_of_deployment(f'{workload}-')}|{_of_deployment(f'{workload}-{PRIMARY}')}"


def new_pods(workload: str, scope: Mapping[str, str]) -> str:
    """The pods that a rollout brings, or all if the scope does not say which those are."""
    if scope.get("revision"):
        return _of_revision(workload, scope["revision"])
    if scope.get("controller") == "flagger":
        return _of_deployment(f"{workload}-")
    return all_pods(workload)


def stable_pods(workload: str, scope: Mapping[str, str]) -> str | None:
    """The pods that run beside the new ones, if the scope tells the two apart."""
    new, stable = scope.get("revision"), scope.get("stable_revision")
    if new and stable and new != stable:
        return _of_revision(workload, stable)
    if scope.get("controller") == "flagger":
        return _of_deployment(f"{workload}-{PRIMARY}")
    return None


def of_part(workload: str, part: str, scope: Mapping[str, str]) -> str | None:
    if part == "control":
        return stable_pods(workload, scope)
    return new_pods(workload, scope) if part == "live" else all_pods(workload)


def look_alike(workload: str, scope: Mapping[str, str]) -> bool:
    """Whether so little is left of the revision in a name that new and stable pods share it."""
    if scope.get("revision"):
        return new_pods(workload, scope) == stable_pods(workload, scope)
    # One vowel of `primary` is enough, since no hash has one.
    return len(f"{workload}-pri") > LONGEST_PREFIX
