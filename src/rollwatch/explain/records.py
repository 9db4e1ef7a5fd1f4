"""What an explanation holds, and its form in JSON."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, Self

from rollwatch.core.dates import parse_time
from rollwatch.core.time import iso

Direction = Literal["above", "below", "missing", "within"]


@dataclass(frozen=True)
class Evidence:
    """One series that drove a score. A figure that is not known is None."""

    service: str
    metric: str
    share: float
    usual_low: float | None
    usual_high: float | None
    observed: float | None
    since: int | None
    direction: Direction
    text: str
    unit: str | None = None
    """Of the three values, where it is known."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"since": None if self.since is None else iso(self.since)}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        known = {field.name: content[field.name] for field in fields(cls) if field.name in content}
        if known["since"] is not None:
            known["since"] = parse_time(known["since"])
        return cls(**known)


@dataclass(frozen=True)
class Explanation:
    """Why a score is what it is: the series behind it, strongest first, a rule and a sentence."""

    evidence: tuple[Evidence, ...] = ()
    rule: str = ""
    sentence: str = ""

    @property
    def top_metrics(self) -> list[str]:
        return list(dict.fromkeys(item.metric for item in self.evidence))

    def to_json(self) -> dict[str, Any]:
        evidence = [item.to_json() for item in self.evidence]
        return {"evidence": evidence, "rule": self.rule, "sentence": self.sentence}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        evidence = tuple(map(Evidence.from_json, content["evidence"]))
        return cls(evidence, content["rule"], content["sentence"])
