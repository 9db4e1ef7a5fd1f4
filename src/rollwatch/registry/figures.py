"""The figures that a review shows, by their plain names. The rest are left to the full report."""

from collections.abc import Mapping

from rollwatch.core.wording import amount, number
from rollwatch.registry.kinds import Kind

TITLES: dict[Kind, dict[str, str]] = {
    "model": {
        "recall": "Faults caught",
        "false_rollback_rate": "Healthy releases stopped",
        "precision": "Precision on held-out data",
        "f1": "F1",
        "auprc": "AUPRC",
        "steps_to_detection": "Steps to detection",
        "suspect_recall": "Likely harmful releases stopped",
        "alarm_rate": "Presumably healthy releases stopped",
        "window_alarm_rate": "Quiet windows stopped",
        "false_rollbacks_per_week": "False rollbacks a week",
        "alarms_per_week": "Presumably false rollbacks a week",
        "injected_recall": "Injected faults caught",
        "injected_auprc": "AUPRC on injected faults",
        "injected_steps_to_detection": "Steps to detect an injected fault",
        "launch_alarm_rate": "Injected harmless launches stopped",
    },
    # Precision and recall are by range, as in the recommendation, the gates and the chart.
    "detector": {
        "ad2_recall": "Incidents' time found (recall)",
        "ad2_precision": "Alarms that were right (precision)",
        "range_f1": "Range F1",
        "auprc": "AUPRC",
        "alarm_rate": "Time in alarm outside incidents",
        "incident_rate": "Time in incidents",
        "false_alarms_per_week": "False alarms a week",
        "delay_seconds": "Delay",
    },
}


def _is_share(name: str) -> bool:
    return name.endswith(("recall", "precision", "_rate"))


def value_of(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    if name.endswith(("f1", "auprc")):
        return f"{value:.3f}"
    return amount(value, "share" if _is_share(name) else "s" if "seconds" in name else None)


def gap_in(name: str, size: float) -> str:
    return f"{number(100 * size, 2)} points" if _is_share(name) else value_of(name, size)


def change_in(name: str, value: float, low: float, high: float) -> str:
    """A difference with its interval. That of two shares is in percentage points."""

    def signed(x: float) -> str:
        return f"{'-' if x < 0 else '+'}{gap_in(name, abs(x))}"

    ends = " to ".join(signed(x).removesuffix(" points") for x in (low, high))
    return f"{signed(value)} ({ends})"


def rows(kind: Kind, *versions: Mapping[str, float]) -> dict[str, tuple[str, ...]]:
    """A row for each figure that the last version has: its title, then each version's value."""
    return {
        name: (title, *(value_of(name, one.get(name)) for one in versions))
        for name, title in TITLES[kind].items()
        if name in versions[-1]
    }
