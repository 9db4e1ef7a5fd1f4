"""What was read of a source's past, kept so that nothing is asked for twice."""

import hashlib
import io
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from zipfile import BadZipFile

import numpy as np

from rollwatch import __version__
from rollwatch.core.grid import clipped, overlaid
from rollwatch.core.records import ServiceFrame
from rollwatch.core.time import DAY
from rollwatch.errors import RollwatchError
from rollwatch.lake.object_store import ObjectStore
from rollwatch.settings import Settings
from rollwatch.sources.base import LATE_SECONDS, Answer, Ask, MetricsSource

FOLDER, KEPT_SECONDS = "readings", 3 * DAY
# These change no answer, and are what someone changes before trying again.
OF_THE_CONNECTION = ("timeout_seconds", "retries", "retry_seconds")
Read = Callable[[Sequence[Ask]], Sequence[Answer]]


def sweep(settings: Settings, now: float) -> ObjectStore:
    """Deletes the old readings, and returns where they are kept."""
    store = ObjectStore.at(settings.cache_address, settings).child(FOLDER)
    for key, written in store.modified().items():
        if written < now - KEPT_SECONDS:
            store.delete(key)
    return store


def _deciding(identity: object) -> object:
    if isinstance(identity, dict):
        return {key: one for key, one in identity.items() if key not in OF_THE_CONNECTION}
    return list(map(_deciding, identity)) if isinstance(identity, list) else identity


def _packed(frame: ServiceFrame) -> bytes:
    place, file = [frame.first_slot, frame.phase_seconds], io.BytesIO()
    np.savez_compressed(
        file, metrics=np.array(frame.metrics, str), values=frame.values, place=place
    )
    return file.getvalue()


def _unpacked(content: bytes, ask: Ask) -> ServiceFrame:
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        metrics, (first, phase) = tuple(file["metrics"].tolist()), file["place"].tolist()
        return ServiceFrame(ask.service, metrics, first, ask.step_seconds, file["values"], phase)


class Readings:
    """An ask is of one rollout, or lies within one piece: `steps_per_request`, counted from 1970.

    Steps that may still change stay in memory, so a later run asks for them again.
    """

    def __init__(
        self,
        source: MetricsSource[Any],
        read: Read,
        what: str,
        now: float,
        store: ObjectStore | None,
        afresh: bool = False,
    ) -> None:
        self._source, self._read, self._store, self._afresh = source, read, store, afresh
        self._about = json.dumps([__version__, what, _deciding(source.identity)], sort_keys=True)
        self._piece, step = source.steps_per_request, source.settings.step_seconds
        self._final = source.settled_slot(now - LATE_SECONDS, step) - source.provisional_steps(step)
        self._unsettled: dict[str, ServiceFrame | None] = {}
        self._spans: dict[str, range] = {}
        """Of what this run has looked at or read."""
        self._has_values = False

    def _key(self, ask: Ask) -> str:
        piece = None if ask.scope else ask.first // self._piece
        about = [self._about, ask.part, ask.service, ask.step_seconds, dict(ask.scope), piece]
        return hashlib.sha256(json.dumps(about, sort_keys=True).encode()).hexdigest() + ".npz"

    def _held(self, ask: Ask) -> ServiceFrame | None:
        if (key := self._key(ask)) in self._unsettled:
            return self._unsettled[key]
        if self._store is None or (self._afresh and key not in self._spans):
            return None
        try:
            return _unpacked(self._store.read(key), ask)
        except (FileNotFoundError, BadZipFile, ValueError, KeyError, EOFError):
            return None

    def _rest(self, ask: Ask) -> Ask | None:
        if (key := self._key(ask)) not in self._spans:
            held = self._held(ask)
            self._spans[key] = range(held.first_slot, held.end_slot) if held else range(0)
            self._has_values |= bool(held and held.reported.any())
        if ask.first not in (span := self._spans[key]):
            return ask
        # A rollout's busiest slices are chosen for all of its steps at once.
        return None if ask.end <= span.stop else ask if ask.scope else ask._replace(first=span.stop)

    def missing(self, asks: Sequence[Ask]) -> list[Ask]:
        return [ask for ask in asks if self._rest(ask)]

    def _keep(self, ask: Ask, rest: Ask, frame: ServiceFrame | None, is_whole: bool) -> None:
        key = self._key(ask)
        if frame is not None:
            values = frame.between(rest.first, rest.end)
            frame = replace(frame, first_slot=rest.first, values=values)
            if rest != ask and (held := self._held(ask)):
                frame = overlaid(held, frame)
            self._has_values |= bool(frame.reported.any())
        self._unsettled[key], self._spans[key] = frame, range(ask.first, ask.end)
        # A source that has had nothing at all is more likely set up wrongly than empty.
        lasts = is_whole and self._has_values
        if self._store and frame and lasts and frame.first_slot < self._final:
            self._store.write(key, _packed(clipped(frame, frame.first_slot, self._final)))
            if frame.end_slot <= self._final:
                del self._unsettled[key]

    def fetch(self, asks: Sequence[Ask]) -> None:
        """Asks for what is missing, all together. What was answered is kept before it raises."""
        wanted = [(ask, rest) for ask in asks if (rest := self._rest(ask))]
        lapses = self._source.lapses
        answers = self._read([rest for _, rest in wanted]) if wanted else []
        for (ask, rest), answer in zip(wanted, answers, strict=True):
            if not isinstance(answer, RollwatchError):
                self._keep(ask, rest, answer, self._source.lapses == lapses)
        for answer in answers:
            if isinstance(answer, RollwatchError):
                raise answer

    def frame(self, ask: Ask) -> ServiceFrame | None:
        self.fetch([ask])
        held, key = self._held(ask), self._key(ask)
        is_whole = held and held.first_slot <= ask.first and ask.end <= held.end_slot
        if not is_whole and key not in self._unsettled:
            # Another run has deleted or replaced the file.
            self._spans[key] = range(0)
            self.fetch([ask])
            held = self._held(ask)
        return held and clipped(held, ask.first, ask.end)

    def discard(self) -> None:
        if self._store:
            for key in self._spans:
                self._store.delete(key, with_folder=True)
