"""The watch after a release, on real processes' faults that began after the rollout."""

from benchmarks.releases import late
from benchmarks.releases.changes import LATE_FAULTS, plan_late
from benchmarks.releases.fleet import ROLLOUT_STEPS
from benchmarks.releases.report import RECORDINGS


def test_every_planned_fault_begins_after_its_rollout():
    faults = [one for own in plan_late(8, 1).values() for one in own if one.change in LATE_FAULTS]
    assert {one.change for one in faults} == set(LATE_FAULTS)
    assert min(one.onset for one in faults) > ROLLOUT_STEPS


def test_most_late_faults_name_their_release_and_harmless_releases_stay_quiet():
    found = late.summary(late.replayed(RECORDINGS / "late-design", at_once=32))
    assert found["caught"] >= 0.8 * found["late_faults"] > 0
    assert found["false_alarms"] <= 0.03 * found["harmless"]
