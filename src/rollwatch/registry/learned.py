"""What a model has learned from, by service and time, since other data has ids of its own."""

from collections import defaultdict

from rollwatch.core.memory import Span
from rollwatch.core.records import Deployment, is_window
from rollwatch.errors import InputError, RollwatchError
from rollwatch.lake.snapshots import open_snapshot
from rollwatch.models.bundle import Bundle
from rollwatch.settings import Settings


class Learned:
    """A bundle lists ids, and only its own data version says what those stood for."""

    def __init__(self, bundle: Bundle, settings: Settings) -> None:
        self._bundle, self._lost = bundle, None
        self._spans = defaultdict[str, list[Span]](list)
        try:
            deployments = open_snapshot(bundle.data_version or "", settings).deployments
        except RollwatchError as error:
            deployments, self._lost = (), error
        for one in deployments:
            for service in one.services if one.id in bundle.seen else ():
                self._spans[service].append(Span(service, one.start, one.end))

    @property
    def until(self) -> int:
        """When the last of it ended."""
        if self._bundle.known_until:
            return self._bundle.known_until
        if self._lost:
            raise InputError(f"it cannot be told what the model has learned from: {self._lost}")
        windows = (int(id.rpartition("/")[2]) for id in self._bundle.seen if is_window(id))
        return max([*windows, *(one.end for own in self._spans.values() for one in own)], default=0)

    def __contains__(self, one: Deployment) -> bool:
        bundle = self._bundle
        if is_window(one.id):
            # Its id is made of its service and its time.
            return one.id in bundle.seen
        if self._lost:
            return one.id in bundle.seen and one.end <= (bundle.known_until or one.end)
        spans = (Span(service, one.start, one.end) for service in one.services)
        return any(any(map(span.is_same, self._spans.get(span.service, ()))) for span in spans)
