"""Whether some input is what a model or a detector learned from."""

from collections.abc import Mapping


def find_mismatches(
    kind: str,
    learned_step: int,
    learned: Mapping[str, str],
    step_seconds: int,
    definitions: Mapping[str, str],
) -> list[str]:
    """Each changed definition, and a coarser step. Finer input can be resampled."""
    found = [
        f"metric {metric} is now defined as {text!r}, but the {kind} learned it as "
        f"{learned[metric]!r}"
        for metric, text in sorted(definitions.items())
        if learned.get(metric, text) != text
    ]
    if step_seconds > learned_step:
        found.append(
            f"the data has a step of {step_seconds} s, coarser than the {kind}'s {learned_step} s"
        )
    return found
