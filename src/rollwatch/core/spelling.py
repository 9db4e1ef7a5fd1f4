"""Which service a mistyped name may stand for."""

from collections.abc import Collection
from difflib import get_close_matches

from rollwatch.errors import shown

MOST_ALIKE = 3


def _workload(name: str) -> str:
    return name.casefold().partition(".")[0]


def closest(name: str, known: Collection[str]) -> list[str]:
    """A workload without its namespace, or with one too many, comes before a typing error."""
    # By workload, or a long namespace would make all of its services look alike.
    workloads = {_workload(one) for one in known}
    near = get_close_matches(_workload(name), workloads, 1)
    alike = sorted(one for one in known if _workload(one) in near)
    return get_close_matches(name, alike, MOST_ALIKE, cutoff=0)


def unknown_service(name: str, known: Collection[str]) -> str:
    guesses = " or ".join(map(shown, closest(name, known)))
    return f"No service named {shown(name)} is known." + (guesses and f" Did you mean {guesses}?")
