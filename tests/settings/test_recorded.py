"""Recorded settings must read back as the settings that they were."""

import json

import pytest

from rollwatch.settings import Settings
from rollwatch.settings.recorded import LEFT_OUT, given_settings, public_settings, restored

RULES = {"z*": {"tolerance": 1}, "*": {"tolerance": 2}}
GIVEN = {
    "model": {"slate": ["rule", "lightgbm"]},
    "decision": {"min_steps": 7, "metrics": RULES, "services": {"cart": {"warmup_steps": 2}}},
}


def meaning(settings):
    cart = settings.decision.policy_for("cart")
    slates = settings.model.candidates, settings.detector.candidates
    return slates, cart.min_steps, cart.warmup_steps, cart.rule_for("zip").tolerance


@pytest.mark.parametrize("form", [given_settings, public_settings])
@pytest.mark.parametrize("detector", [{}, {"name": "default"}])
def test_a_record_keeps_the_slate_and_what_a_service_takes_from_the_fleet(form, detector):
    settings = Settings().changed(**GIVEN, detector=detector)
    again = Settings.model_validate(json.loads(json.dumps(form(settings))))
    assert meaning(again) == meaning(settings)
    assert len(again.detector.candidates) == (1 if detector else 2)


def test_the_defaults_of_the_time_are_restored():
    settings = Settings().changed(**GIVEN)
    then = public_settings(settings)
    then["melody"] |= {"steps": 11, "since_removed": 1}
    then["detector"]["slate"] = ["pca"]
    again = restored(given_settings(settings), then)
    assert given_settings(again) == given_settings(settings) | {
        "melody": {"steps": 11},
        "detector": {"slate": ["pca"]},
    }


def test_no_recorded_section_has_a_place_for_a_secret_or_an_address():
    for name in Settings.model_fields.keys() - LEFT_OUT:
        form = Settings.model_fields[name].annotation
        schema = json.dumps(form.model_json_schema()) if hasattr(form, "model_fields") else ""
        assert not [word for word in ('"password"', '"token', 'url":') if word in schema], name
