"""Reads the instructions that make up one target of a Dockerfile."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass
class Stage:
    parent: str
    """Another stage, or an image."""
    instructions: list[tuple[str, str]] = field(default_factory=list)


def read_stages(text: str) -> dict[str, Stage]:
    """The stages by name, in the file's order."""
    lines = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
    stages: dict[str, Stage] = {}
    for line in filter(str.strip, "\n".join(lines).replace("\\\n", " ").splitlines()):
        word, rest = line.split(maxsplit=1)
        if word == "FROM":
            parent, _, name = rest.split()
            stages[name] = Stage(parent)
        else:
            stages[name].instructions.append((word, rest))
    return stages


def instructions_of(stages: Mapping[str, Stage], name: str) -> list[tuple[str, str]]:
    """A stage's instructions, after those of the stages that it extends."""
    stage = stages[name]
    inherited = instructions_of(stages, stage.parent) if stage.parent in stages else []
    return [*inherited, *stage.instructions]
