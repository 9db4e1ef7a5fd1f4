"""What a stored model and a stored detector have in common."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

from rollwatch.core.definitions import corrected
from rollwatch.errors import InputError

if TYPE_CHECKING:
    from rollwatch.core.dataset import Dataset


class AnyBundle(Protocol):
    """All that the registry, the gates and the service need of either kind."""

    @property
    def name(self) -> str: ...
    @property
    def step_seconds(self) -> int: ...
    @property
    def definitions(self) -> Mapping[str, str]: ...

    def mismatches(self, step_seconds: int, definitions: Mapping[str, str]) -> list[str]:
        """Each changed definition, and a coarser step. Finer input can be resampled."""


def find_mismatches(
    kind: str, bundle: AnyBundle, step_seconds: int, definitions: Mapping[str, str]
) -> list[str]:
    learned, learned_step = bundle.definitions, bundle.step_seconds
    found = [
        f"metric {metric} is now defined as {text!r}, but the {kind} learned it as "
        f"{learned[metric]!r}"
        for metric, text in sorted(definitions.items())
        if corrected(learned.get(metric, text)) != corrected(text)
    ]
    if step_seconds > learned_step:
        found.append(
            f"the data has a step of {step_seconds} s, coarser than the {kind}'s {learned_step} s"
        )
    return found


def check_fit(kind: str, bundle: AnyBundle, dataset: "Dataset") -> None:
    if mismatches := bundle.mismatches(dataset.step_seconds, dataset.definitions):
        raise InputError(f"the {kind} cannot score this data: {'; '.join(mismatches)}")
