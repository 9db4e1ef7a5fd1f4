"""The contract that every metrics source keeps, built in or your own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Generic, Literal, NamedTuple, TypeVar

from rollwatch.core.closing import Closing
from rollwatch.core.records import Dependency, Floats, ServiceFrame
from rollwatch.core.time import DAY
from rollwatch.errors import InputError, RollwatchError
from rollwatch.settings.sources import SourceSettings

__all__ = ["NO_SCOPE", "Dependency", "MetricsSource", "Scope", "ServiceFrame", "SourceSettings"]

Options = TypeVar("Options", bound=SourceSettings)
Scope = Mapping[str, str]
"""Which pods a rollout means: `cluster`, `namespace`, `workload`, `revision`, `stable_revision`
and `controller`, as far as they are known. For `live`, `start` is when it began, in seconds."""
NO_SCOPE: Scope = MappingProxyType({})
PING_SECONDS = 3
# More would make an answer of a hundred megabytes, where services have many routes.
SERVICES_AT_ONCE = 10
# How long late samples are looked for. Prometheus itself takes none that are over an hour old.
LATE_SECONDS = 3600
# How the name of a revision begins if it is the stable copy that Flagger keeps.
PRIMARY = "primary-"


class Ask(NamedTuple):
    """A call of one of a source's three methods that read series."""

    part: Literal["whole_service", "live", "control"]
    service: str
    first: int
    end: int
    step_seconds: int
    scope: Scope = NO_SCOPE


Answer = ServiceFrame | RollwatchError | None
KindOf = Callable[[str], str]
"""Gives the kind of a metric, such as `backlog`, by the catalogue and by its name."""


def frames_in(answers: Sequence[Answer]) -> list[ServiceFrame]:
    """Raises the first error among them."""
    for answer in answers:
        if isinstance(answer, RollwatchError):
            raise answer
    return [one for one in answers if isinstance(one, ServiceFrame)]


class Query(NamedTuple):
    """A series' query, and the page of the source's own UI that shows it."""

    source: str
    text: str
    site: str
    """Such as `https://app.example.com`. It holds no credential."""
    page: str
    """The rest of the address, from its `/` on."""


class Proposal(NamedTuple):
    """A setting that `rollwatch init` writes, under a comment. With no key, only the comment."""

    why: str
    key: str | None = None
    value: object = None


class MetricsSource(Closing, ABC, Generic[Options]):
    """Threads share it. An outage is `UnavailableError`, and a wrong query `QueryError`.

    Ranges are in slots, steps counted from 1970, and exclude their end. A missing value is NaN.
    """

    settings_class: type[SourceSettings] = SourceSettings

    def __init__(self, settings: Options) -> None:
        self.settings = settings

    @property
    def definitions(self) -> dict[str, str]:
        """Each metric's query. A model notices when one changes."""
        return {}

    @property
    def identity(self) -> list[object]:
        """As JSON values, all that decides its answers beside the ask. Only a digest is stored."""
        return [self.definitions, self.settings.model_dump(mode="json")]

    @property
    def steps_per_request(self) -> int:
        """How many steps of a long past are asked for at once, and kept as one piece."""
        return 1440

    @property
    def lapses(self) -> int:
        """How often it has answered without a part that it could not read just then."""
        return 0

    @abstractmethod
    def whole_service(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        """The series of all of a service's pods together."""

    def live(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        """The new pods' series. Where the scope does not say which they are, the service's."""
        return self.whole_service(service, first, end, step_seconds, scope)

    def control(
        self, service: str, first: int, end: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame | None:
        """The stable pods' series, or None if they cannot be singled out."""
        return None

    def read(self, asks: Sequence[Ask]) -> list[Answer]:
        """Answers each, or says why not. A source that can ask for several at once replaces it."""
        answers: list[Answer] = []
        for part, *arguments in asks:
            try:
                answers.append(getattr(self, part)(*arguments))
            except RollwatchError as error:
                answers.append(error)
        return answers

    def query_of(self, ask: Ask, metric: str) -> Query | None:
        """For a verdict's links. It is called for each request, so it must not ask the server."""
        return None

    def log_sample(self, service: str, metric: str) -> str | None:
        """A masked line of a group of logged errors that `live` has given. It asks no server."""
        return None

    def left_out(self, service: str) -> list[str]:
        """The slices that a service is read without just now, and why. It asks no server."""
        return []

    def find_services(self, start: int, end: int) -> tuple[str, ...]:
        """The services that report between two times, in seconds."""
        raise InputError("this source cannot find services: list them under `services`")

    def revisions(self, service: str, first: int, end: int, step_seconds: int) -> dict[str, Floats]:
        """Each version of a service, with a value above zero in the slots where it ran."""
        return {}

    def revisions_of(
        self, services: Sequence[str], first: int, end: int, step_seconds: int
    ) -> dict[str, dict[str, Floats]]:
        """By service. A source that can ask for several at once replaces it."""
        return {one: self.revisions(one, first, end, step_seconds) for one in services}

    def dependencies(self, start: int, end: int) -> tuple[Dependency, ...]:
        """Which service called which between two times, in seconds."""
        return ()

    def proposals(self, start: int, end: int, kind_of: KindOf) -> list[Proposal]:
        """For `rollwatch init`: the settings that fit what the server held between two times."""
        return []

    def ping(self) -> None:
        """Raises unless the server answers, within about `PING_SECONDS`."""
        self.whole_service("any", 1, 2, self.settings.step_seconds)

    def check(self) -> str:
        """For `rollwatch doctor`: tries the source, and says in a line what it found."""
        self.ping()
        return "it answers"

    def services(self, start: int, end: int) -> tuple[str, ...]:
        return tuple(sorted(set(self.settings.services))) or self.find_services(start, end)

    def settled_slot(self, now: float, step_seconds: int) -> int:
        """The end of the slots whose samples have all had time to arrive."""
        return math.floor((now - self.settings.settle_seconds) / step_seconds)

    def provisional_seconds(self, step_seconds: int) -> float:
        """For how long after it has settled a step's values may still change, in the usual course.

        Each poll reads those steps again. Gaps are read again for longer, whatever this says.
        """
        return 2 * step_seconds

    def provisional_steps(self, step_seconds: int) -> int:
        return math.ceil(self.provisional_seconds(step_seconds) / step_seconds)

    def history(
        self, service: str, first_slot: int, step_seconds: int, scope: Scope = NO_SCOPE
    ) -> ServiceFrame:
        """The whole service over the `history_days` before a slot."""
        steps = math.ceil(self.settings.history_days * DAY / step_seconds)
        return self.whole_service(service, first_slot - steps, first_slot, step_seconds, scope)
