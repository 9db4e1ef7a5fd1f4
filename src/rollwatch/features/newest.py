"""Conditions only the newest steps, so that an old rollout costs no more than a young one."""

import numpy as np

from rollwatch.core.records import Flags, Floats
from rollwatch.features.conditioning import CONTROL_STEPS, Conditioner, State
from rollwatch.meaning.roles import Roles


class NewestSteps:
    """It gives the conditioner as many earlier steps as the newest depend on."""

    def __init__(self, conditioner: Conditioner, roles: Roles) -> None:
        self._conditioner, self._roles = conditioner, roles
        # The conditioner takes the first steps that it is given for the warm-up.
        warm_up = int(roles.per_service("warmup_steps", int).max(initial=0))
        self._context = warm_up + 2 * CONTROL_STEPS
        # These depend on their last value, however long ago that was.
        self._carrying = np.union1d(
            np.flatnonzero(roles.counter), conditioner.traffic[conditioner.traffic >= 0]
        )

    def _lacks_last_value(self, read: Floats, given: Floats, context: int) -> bool:
        edge, rows = context + 1 - CONTROL_STEPS, self._carrying
        if not len(rows) or (known := np.isfinite(read[rows, :edge]).any(axis=1)).all():
            return False
        # A series that is absent now needs no earlier value.
        present = np.isfinite(np.fmax(read[rows, edge:], given[rows, edge:])).any(axis=1)
        return bool((present & ~known).any())

    def conditioned(self, live: Floats, control: Floats | None, since: int) -> tuple[Floats, Flags]:
        """From `since` on: the values, and the steps at which some service is judged."""
        context = min(self._context, since)
        while True:
            own = live[:, since - context :]
            stable = None if control is None else control[:, since - context :]
            found = self._conditioner.apply(own, stable)
            if context == since or not (
                self._lacks_last_value(found.measured, own, context)
                or (stable is not None and self._lacks_last_value(stable, stable, context))
            ):
                judged = found.states[:, context:] == State.JUDGED.value
                return found.values[:, context:], judged.any(axis=0)
            context = min(8 * context, since)
