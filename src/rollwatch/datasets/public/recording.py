"""What every public dataset is read into."""

from collections.abc import Callable
from dataclasses import dataclass

from rollwatch.core.records import Incident, ServiceFrame


@dataclass(frozen=True)
class Recording:
    """One service. Before the slot `labelled_from`, nobody looked for incidents."""

    frame: ServiceFrame
    incidents: tuple[Incident, ...]
    labelled_from: int


# By service. Files are only read for the services that are asked for.
Readers = dict[str, Callable[[], Recording]]
