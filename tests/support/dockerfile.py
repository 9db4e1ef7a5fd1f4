"""Reads the instructions that make up one target of a Dockerfile."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass
class Stage:
    parent: str
    """Another stage, or an image."""
    instructions: list[tuple[str, str]] = field(default_factory=list)


def substitute(text: str, values: Mapping[str, str]) -> str:
    """Fills in `$NAME` and `${NAME}`."""
    return re.sub(r"\$\{(\w+)\}|\$(\w+)", lambda found: values[found[1] or found[2]], text)


def read_stages(text: str, arguments: Mapping[str, str]) -> dict[str, Stage]:
    """The stages by name, in the file's order. `arguments` are as for `--build-arg`."""
    lines = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
    stages: dict[str, Stage] = {}
    early: dict[str, str] = {}
    for line in filter(str.strip, "\n".join(lines).replace("\\\n", " ").splitlines()):
        word, rest = line.split(maxsplit=1)
        if word == "FROM":
            parent, _, name = substitute(rest, early).split()
            stages[name] = Stage(parent)
        elif stages:
            stages[name].instructions.append((word, rest))
        else:
            key, _, default = rest.partition("=")
            early[key] = arguments.get(key, default)
    return stages


def instructions_of(stages: Mapping[str, Stage], name: str) -> list[tuple[str, str]]:
    """A stage's instructions, after those of the stages that it extends."""
    stage = stages[name]
    inherited = instructions_of(stages, stage.parent) if stage.parent in stages else []
    return [*inherited, *stage.instructions]
