"""What the generalist learns from: quiet time, false alarms, incidents and injected faults."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rollwatch.core.progress import track
from rollwatch.detectors import viewing
from rollwatch.detectors.base import Array, Fleet, Trace
from rollwatch.detectors.methods.generalist.faults import with_faults
from rollwatch.detectors.methods.generalist.tokens import METRICS, PER_METRIC, tokens
from rollwatch.detectors.views import Sight, Usual, window_for
from rollwatch.errors import TooLittleDataError
from rollwatch.numerics.training import held_out_piece
from rollwatch.settings.root import Settings

QUIET, CLEARED, INCIDENT, INJECTED = range(4)
CLEARED_SHARE, CLEARED_ROWS = 0.1, 200
INJECTED_STEPS = 4000
# Real incidents are half of the faults drawn once there are this many.
HALF_TRUST_INCIDENTS = 2
SMALLEST_SPREAD = 0.1


class Examples(NamedTuple):
    rows: Array
    domains: Array
    kinds: Array
    weights: Array
    held: Array
    incidents: int

    def scaling(self) -> tuple[Array, Array]:
        """Each column's centre and spread. All metrics share theirs."""
        own, shared = np.split(self.rows[self.kinds == QUIET], [METRICS * PER_METRIC], axis=1)
        own = own.reshape(-1, PER_METRIC)
        centre, spread = (
            np.concatenate([np.tile(of(own, axis=0), METRICS), of(shared, axis=0)])
            for of in (np.mean, np.std)
        )
        return centre, spread + SMALLEST_SPREAD

    def lots(self, faulty: bool, held: bool) -> tuple[Array, Array]:
        """The rows of one side and class, and how often each is to be drawn."""
        trust = self.incidents / (self.incidents + HALF_TRUST_INCIDENTS)
        shares = {QUIET: 1 - CLEARED_SHARE, CLEARED: CLEARED_SHARE}
        if faulty:
            shares = {INCIDENT: trust, INJECTED: 1 - trust}
        rows, weights = [], []
        for kind, share in shares.items():
            own = self.kinds == kind
            side = own & (self.held == held)
            rows.append(np.flatnonzero(side if side.any() else own))
            weights.append(share * self.weights[rows[-1]] / (self.weights[rows[-1]].sum() or 1))
        return np.concatenate(rows), np.concatenate(weights)


Part = tuple[int, Array, Array, Array]
"""A kind, and the rows of it with their weights, and whether each is held out."""


def _real(trace: Trace, sight: Sight, piece: slice, rng: np.random.Generator) -> Iterator[Part]:
    rows, normal = tokens(sight), trace.normal[piece]
    held = held_out_piece(len(rows), rng)
    samples = {QUIET: rng.permutation(np.flatnonzero(normal))[: viewing.NORMAL_ROWS]}
    if trace.cleared is not None:
        # Of what people called normal, only the steps that look strange have anything to teach.
        cleared = np.flatnonzero(normal & trace.cleared[piece])
        samples[CLEARED] = cleared[np.argsort(-sight.log_distance[cleared])[:CLEARED_ROWS]]
    for kind, chosen in samples.items():
        yield kind, rows[chosen], np.ones(len(chosen)) / max(len(chosen), 1), held[chosen]
    chosen, weights = viewing.incident_sample((trace.anomalous & trace.steps.observed)[piece], rng)
    yield INCIDENT, rows[chosen], weights, held[chosen]


def _injected(trace: Trace, usual: Usual, piece: slice, rng: np.random.Generator) -> Part:
    window = window_for(trace.steps.step_seconds)
    first = piece.start + int(trace.steps.observed[piece].argmax())
    steps = trace.steps.between(first - window, min(first + INJECTED_STEPS, piece.stop))
    steps, faulty = with_faults(steps, window, usual.spreads["day"], rng)
    rows = tokens(Sight.of(usual, steps, len(faulty)))[faulty]
    return INJECTED, rows, np.ones(len(rows)), held_out_piece(len(rows), rng)


def examples_of(fleet: Fleet, settings: Settings) -> Examples:
    rng, parts = np.random.default_rng(settings.seed), []
    for trace in track(fleet.traces, "services", len(fleet.traces)):
        for sight, piece in viewing.stretches(trace, settings):
            own = [*_real(trace, sight, piece, rng), _injected(trace, sight.usual, piece, rng)]
            parts += [
                (rows, np.full(len(rows), trace.domain), np.full(len(rows), kind), *rest)
                for kind, rows, *rest in own
            ]
    if not any((kinds == QUIET).any() for _, _, kinds, *_ in parts):
        raise TooLittleDataError("no service has normal steps after a past to adapt to")
    rows, domains, kinds, weights, held = map(np.concatenate, zip(*parts, strict=True))
    incidents = viewing.incidents_to_learn_from(fleet.traces)
    return Examples(rows, domains, kinds, weights, held, incidents)
