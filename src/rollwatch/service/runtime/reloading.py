"""Takes up changed tolerances, meanings and links while the service runs."""

import logging

from rollwatch.errors import InputError
from rollwatch.service.deployments.engine import Engine
from rollwatch.settings.following import SettingsFile
from rollwatch.store import deployments

log = logging.getLogger(__name__)


class Reloader:
    """One thread calls it."""

    def __init__(self, engine: Engine, file: SettingsFile) -> None:
        self._engine, self._file = engine, file
        self._owes_verdicts = False

    def _take_up(self) -> None:
        engine, state = self._engine, self._engine.settings_state
        try:
            reading = self._file.look(engine.settings)
        except InputError as error:
            if state.problem != str(error):
                log.error("The settings stay as they were: %s", error)
            engine.settings_state = state.model_copy(update={"problem": str(error)})
            return
        if reading is None:
            return
        if changed := reading.changed:
            self._owes_verdicts |= reading.settings.decision is not engine.settings.decision
            engine.use(reading.settings)
            log.info("Took up the changed settings: %s", ", ".join(changed))
        if reading.needs_restart:
            log.warning(
                "These settings apply after a restart: %s", ", ".join(reading.needs_restart)
            )
        engine.settings_state = state.model_copy(
            update={
                "problem": None,
                "needs_restart": reading.needs_restart,
                "reloads": state.reloads + bool(changed),
            }
        )

    def follow(self) -> None:
        self._take_up()
        # Owed until it is stored, since the database may be down just now.
        if self._owes_verdicts:
            deployments.reconsider_open(self._engine.database)
            self._owes_verdicts = False
