"""Rules that hold whatever a model has learned: hard limits, gross faults and silence."""

import numpy as np

from rollwatch.core.records import SeriesKey
from rollwatch.decision.assessment import Finding
from rollwatch.decision.breaches import SILENT_STEPS, WINDOW, Breach, find_breaches
from rollwatch.features.baseline import HIGH, LAST_GAP, LONGEST_GAP, LOW
from rollwatch.features.extractor import Extractor
from rollwatch.features.roles import Kind

NEVER = np.iinfo(np.int32).max


class SafetyRules:
    """Applies the rules to one rollout, and puts what they find into words."""

    def __init__(self, extractor: Extractor) -> None:
        self._extractor = extractor
        roles, table = extractor.roles, extractor.baseline.table
        self._limits = np.array([roles.lowest, roles.highest])
        self._in_a_row = roles.per_service("steps_in_a_row", np.int64)[roles.service]
        vanished = roles.per_service("vanished", object)[roles.service]
        # Only a series that was reporting steadily up to the start can be missed.
        expected = (table[:, LAST_GAP] < SILENT_STEPS) & (vanished != "judge")
        expected &= roles.bad_up | roles.bad_down | (roles.kind == Kind.TRAFFIC)
        patience = np.maximum(np.nan_to_num(table[:, LONGEST_GAP]) * 2 + 1, SILENT_STEPS)
        self._silent_after = np.where(expected, patience, NEVER).astype(np.int64)
        self._silence_is_fault_after = np.where(vanished == "rollback", self._silent_after, NEVER)
        self._thin_is_fault = np.zeros(len(table), bool)
        for policy, row in zip(roles.policies, extractor.conditioner.traffic, strict=True):
            if row >= 0:
                self._thin_is_fault[row] = policy.no_traffic == "rollback"
        self.breaches = np.zeros((len(table), 0), np.int8)
        self._silences = np.zeros(len(table), np.int64)

    def update(self, horizon_end: int) -> None:
        roles, now = self._extractor.roles, self._extractor.conditioned
        self.breaches, self._silences = find_breaches(
            now.measured,
            now.values,
            now.states,
            self._extractor.baseline.table,
            roles.service,
            roles.kind,
            roles.bad_up,
            roles.bad_down,
            roles.on_requests,
            self._limits,
            self._in_a_row,
            self._silence_is_fault_after,
            self._thin_is_fault,
            horizon_end,
        )

    def fired_at(self, step: int) -> list[Finding]:
        return [self._finding(int(row), step) for row in np.flatnonzero(self.breaches[:, step])]

    def vanished(self) -> list[Finding]:
        """Series that are silent now, while others go on."""
        last = self.breaches.shape[1] - 1
        rows = np.flatnonzero(self._silences >= self._silent_after)
        return [self._silence(int(row), last) for row in rows]

    def _name(self, row: int) -> str:
        key: SeriesKey = self._extractor.signals.series[row]
        return f"{key.service} {key.metric}"

    def _silence(self, row: int, step: int) -> Finding:
        heard = np.flatnonzero(np.isfinite(self._extractor.conditioned.measured[row, : step + 1]))
        since = int(heard[-1]) + 1 if len(heard) else 0
        text = f"{self._name(row)} has sent nothing for {step + 1 - since} steps"
        return Finding(row, "vanished", since, f"{text}, while other series go on")

    def _finding(self, row: int, step: int) -> Finding:
        breach, name = Breach(self.breaches[row, step]), self._name(row)
        values = self._extractor.conditioned.measured[row]
        base, value = self._extractor.baseline.table[row], values[step]
        if breach == Breach.SILENCE:
            return self._silence(row, step)
        if breach == Breach.NO_TRAFFIC:
            text = f"{name} is {value:.4g}: too little traffic for {SILENT_STEPS} steps"
            return Finding(row, "no_traffic", step + 1 - SILENT_STEPS, text)
        if breach == Breach.LIMIT:
            lowest, highest = self._limits[:, row]
            side, limit = ("above", highest) if value > highest else ("below", lowest)
            text = f"{name} is {value:.4g}, {side} its hard limit of {limit:.4g}"
            return Finding(row, "limit", step + 1 - int(self._in_a_row[row]), text)
        oldest = max(step + 1 - WINDOW, 0)
        window = values[oldest : step + 1]
        since = oldest + int(np.argmax((window < base[LOW]) | (window > base[HIGH])))
        if breach == Breach.SWINGS:
            text = f"{name} swings between {np.nanmin(window):.4g} and {np.nanmax(window):.4g}"
        else:
            text = f"{name} is {value:.4g}, far outside its history again and again"
        return Finding(row, "gross", since, f"{text} (usually {base[LOW]:.4g} to {base[HIGH]:.4g})")
