"""A team's own Great Expectations suites, as `data.suites` names them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from rollwatch.errors import InputError
from rollwatch.settings.loading import text_of

NOT_SHOWN = ("batch_id", "column", "row_condition", "condition_parser", "result_format")
LONGEST = 200


def brief(text: object) -> str:
    line = " ".join(str(text).split())
    return line if len(line) <= LONGEST else f"{line[:LONGEST]}…"


@dataclass(frozen=True)
class Suite:
    path: Path
    text: str
    expectations: Sequence[Any]
    parameters: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> Self:
        """GX's own loader would drop an expectation that it cannot build, and pass without it."""
        from great_expectations.expectations.expectation_configuration import (
            ExpectationConfigurationSchema,
        )

        try:
            content = json.loads(text_of(path))
            listed, parameters = [*content["expectations"]], content.get("suite_parameters") or {}
        except (ValueError, KeyError, TypeError) as error:
            cause = error if isinstance(error, ValueError) else "it has no list of expectations"
            raise InputError(f"{path}: not a suite of Great Expectations: {cause}") from error
        built = []
        for number, one in enumerate(listed, start=1):
            try:
                built.append(ExpectationConfigurationSchema().load(one).to_domain_obj())
            # GX, marshmallow and pydantic each raise errors of their own.
            except Exception as error:
                raise InputError(
                    f"{path}: expectation {number} is not one of Great Expectations 1: "
                    f"{brief(error)}"
                ) from error
            built[-1].id = None
        return cls(path, json.dumps(listed, ensure_ascii=False), built, parameters)

    def names(self, column: str) -> bool:
        return json.dumps(column, ensure_ascii=False)[1:-1] in self.text


def is_about_each_row(expectation: Any) -> bool:
    return hasattr(expectation, "map_metric")


def asked(configuration: Any) -> str:
    """What an expectation asks, in its author's words if there are any."""
    if configuration.description:
        return brief(configuration.description)
    given = configuration.kwargs
    words = [given["column"]] if "column" in given else []
    words += [f"{key}={value}" for key, value in given.items() if key not in NOT_SHOWN]
    return brief(f"{configuration.type}({', '.join(words)})")


def why_not_run(result: Any) -> str | None:
    """GX reports an error, such as a missing column, once or for each of its metrics."""
    found = result.exception_info or {}
    for one in [found] if "raised_exception" in found else found.values():
        if one["raised_exception"]:
            return brief(one["exception_message"])
    return None
