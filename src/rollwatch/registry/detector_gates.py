"""The floors that a detector must reach, and what "no worse than the champion" means for one."""

from collections.abc import Mapping

from rollwatch.core.wording import numbers
from rollwatch.evaluation.results import Figure
from rollwatch.registry.figures import TITLES, change_in, gap_in
from rollwatch.registry.records import Gate
from rollwatch.settings.gates import GateSettings

FINDS_MORE = "Mark more of its incidents in the console, or try another with `--detector NAME`."
ALARMS_LESS = "Mark its false alarms in the console, and run again."
KEEP = "Keep the champion, and run again when there is more data."
MAY_LOSE = "Approve it only if you accept that, or run again when there is more data."


def _floor(name: str, value: float, limit: float, source: str) -> Gate:
    measured = f"{TITLES['detector'][name]} is {value:.3f}"
    note = f"{measured}, where it takes {limit:.3f} ({source})"
    if value >= limit:
        return Gate(name, value, limit, "passed", note)
    return Gate(name, value, limit, "failed", note, FINDS_MORE)


def _alarm_ceiling(value: float, limit: float) -> Gate:
    own, most = numbers(value, limit, unit="share")
    note = f"it alarms {own} of the time, where gates.detector_max_alarm_rate allows {most}"
    note += "; there are no incidents to judge by"
    if value <= limit + 1e-12:
        return Gate("alarm_rate", value, limit, "passed", note)
    return Gate("alarm_rate", value, limit, "failed", note, ALARMS_LESS)


def _no_worse(
    name: str, differences: Mapping[str, Figure], margin: float, lower_is_better: bool
) -> Gate:
    """Passes when a loss beyond the margin is ruled out, and fails when such a loss is clear."""
    gate = f"{name}_against_champion"
    if (change := differences.get(name)) is None:
        return Gate(gate, None, None, "undecided", "it cannot be measured on what neither saw")
    worst, best = (-change.high, -change.low) if lower_is_better else (change.low, change.high)
    limit = margin if lower_is_better else -margin
    said = f"the difference is {change_in(name, change.value, change.low, change.high)}"
    loss = f"a loss of more than {gap_in(name, margin)}"
    if worst >= -margin:
        return Gate(gate, change.value, limit, "passed", f"{said}, which rules out {loss}")
    if best < 0 and abs(change.value) > margin:
        return Gate(gate, change.value, limit, "failed", f"{said}, which is {loss}", KEEP)
    return Gate(gate, change.value, limit, "undecided", f"{said}, which may be {loss}", MAY_LOSE)


def detector_gates(
    figures: Mapping[str, float], differences: Mapping[str, Figure] | None, gates: GateSettings
) -> list[Gate]:
    """By incidents where the held-out time has any, and else by the alarm rate alone.

    `differences` are from the champion's figures, if there is a champion.
    """
    if "range_f1" not in figures:
        found = [_alarm_ceiling(figures["alarm_rate"], gates.detector_max_alarm_rate)]
        if differences is not None:
            found.append(_no_worse("alarm_rate", differences, gates.false_rollback_margin, True))
        return found
    chance, least = figures["incident_rate"], gates.detector_min_range_f1
    skill = chance + gates.detector_min_skill * (1 - chance)
    meaning = f"gates.detector_min_skill above chance, {chance:.3f}"
    found = [
        _floor("range_f1", figures["range_f1"], least, "gates.detector_min_range_f1"),
        _floor("auprc", figures["auprc"], skill, meaning),
    ]
    if differences is not None:
        found += [
            _no_worse(name, differences, gates.margin, False) for name in ("range_f1", "auprc")
        ]
    return found
