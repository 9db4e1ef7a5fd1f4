"""The fields of the Trigger form, as arguments for Airflow's `Param`."""

from collections.abc import Mapping
from typing import Any

from rollwatch.registry.kinds import KINDS
from rollwatch.registry.methods import LABEL_SETS, methods_of
from rollwatch.settings import Settings

DEVICES = {"auto": "a GPU if there is one", "cpu": "never a GPU", "cuda": "a GPU, or fail"}
BUDGETS = (0.005, 0.01, 0.02, 0.05, 0.1)


def _menu(title: str, meaning: str, usual: str, entries: Mapping[Any, str]) -> dict[str, Any]:
    """The first entry is None, which leaves the choice to the settings when the run starts."""
    kind = "string" if all(isinstance(value, str) for value in entries) else "number"
    return {
        "default": None,
        "title": title,
        "description": meaning,
        "type": ["null", kind],
        "enum": [None, *entries],
        "values_display": {"null": usual} | {str(value): text for value, text in entries.items()},
    }


def _explained(meanings: Mapping[str, str]) -> dict[str, str]:
    return {name: f"{name}: {meaning}" for name, meaning in meanings.items()}


def _share(budget: float | None) -> str:
    return f"at most {100 * budget:g} %" if budget else "no budget"


def retrain_form(settings: Settings) -> dict[str, dict[str, Any]]:
    usual = "As in the settings: {}".format
    kinds = {kind: f"Only a {kind}" for kind in KINDS}
    both = "A model judges a rollout. A detector watches a service at all times."
    form = {"only": _menu("What to train", both, "A model and a detector", kinds)}
    for kind, traits in KINDS.items():
        slate = " or ".join(traits.candidates(settings)) or "none"
        meaning = "Of several, the one that does best on validation data is kept."
        form[kind] = _menu(kind.capitalize(), meaning, usual(slate), _explained(methods_of(kind)))
    return form | {
        "label_set": _menu(
            "Label set",
            "How several people's scores become one label.",
            usual(settings.labels.set),
            _explained(LABEL_SETS),
        ),
        "budget": _menu(
            "False rollback budget",
            "The share of healthy releases that the model may stop. Less catches fewer faults.",
            usual(_share(settings.evaluation.false_rollback_budget)),
            {budget: _share(budget) for budget in BUDGETS},
        ),
        "device": _menu(
            "Device", "Where networks train.", usual(settings.model.device), _explained(DEVICES)
        ),
        "data_version": {
            "default": None,
            "title": "Data version",
            "description": "The first digits of one that the console lists. Empty is the latest.",
            "type": ["null", "string"],
        },
        "force": {
            "default": False,
            "title": "Force",
            "description": "Train even with nothing new to learn from.",
            "type": "boolean",
        },
    }
