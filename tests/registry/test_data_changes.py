"""What changed between two data versions is listed row by row."""

from dataclasses import replace

from rollwatch.core.records import FalseAlarm, Incident, Label
from rollwatch.lake import snapshots
from rollwatch.registry.describe import details
from rollwatch.registry.registry import Registry
from rollwatch.settings import Settings
from rollwatch.store import feedback, moderation
from rollwatch.store.database import open_database
from tests.support.console_pages import get, text_of
from tests.support.small_fleet import small_fleet


def test_the_command_lists_each_row_where_the_counts_cancel_out(rollwatch, tmp_path):
    settings, whole = Settings(home=tmp_path / "home"), small_fleet(("a",))
    first, *others = whole.deployments
    old = replace(whole, deployments=whole.deployments[:-1], labels=whole.labels[:4])
    old = replace(old, labels=(*old.labels, Label("a-1", "bo", 3)))
    swapped = Label("a-0", "labeler", 3, 1e9), *whole.labels[1:3], Label("a-3", "labeler", 0)
    new = replace(
        whole,
        deployments=(replace(first, outcome="failed"), *others),
        labels=swapped,
        incidents=(*whole.incidents[1:], Incident("a", 60, 120)),
        false_alarms=(FalseAlarm("a", 600, 660),),
    )
    with open_database(settings) as db:
        feedback.add_mark(db, "a", 60, 120, "incident", "ana", comment="disk full")
        moderation.set_withdrawn(db, "bo", True, "lead", "careless")
    versions = [snapshots.take(one, settings) for one in (old, new)]
    words = "data", "diff", versions[0][:8], "--home", settings.home
    found = rollwatch(*words, "--json").json
    assert [found["old"], found["new"]] == versions
    assert [(one["deployment_id"], one["text"]) for one in found["labels"]] == [
        ("a-0", "labeler says faulty in place of normal. It was normal, and is faulty"),
        ("a-1", "bo said faulty, and is withdrawn. It was disputed, and is normal"),
        ("a-3", "labeler says normal in place of faulty. It was faulty, and is normal"),
    ]
    assert found["labels"][0]["after"]["at"] == "2001-09-09T01:46:40Z"
    assert [(x["deployment_id"], x["after"]) for x in found["outcomes"]] == [
        ("a-0", {"outcome": "failed"})
    ]
    assert [one["change"] for one in found["incidents"]] == ["removed"]
    assert [(x["after"]["kind"], x["after"].get("by")) for x in found["marks"]] == [
        ("incident", "ana"),
        ("false_alarm", None),
    ]
    assert [(x["deployment_id"], x["change"]) for x in found["deployments"]] == [("a-39", "added")]
    assert "Labels: 2 changed, 1 removed" in (text := rollwatch(*words).out) and "disk full" in text
    assert "no data version 'zz'" in rollwatch("data", "diff", "zz", "--home", settings.home).err


def test_a_review_lists_them(home, add_challenger, replica, rollwatch):
    with Registry(home.settings) as registry:
        old = snapshots.open_snapshot(registry.champion().data_version, home.settings)
    id = old.deployments[0].id
    new = snapshots.take(replace(old, labels=(*old.labels, Label(id, "<zoe>", 2))), home.settings)
    version = add_challenger(home.settings, data_version=new)
    page = get(replica(home.settings), "review", kind="model", version=version.number)
    assert f"Labels: 1 added {id} Added <zoe> says likely faulty" in text_of(
        page.replace("<wbr>", "")
    )
    with Registry(home.settings) as registry:
        said = details(registry, version)["brief"]
    assert f"{id}: <zoe> says" in dict(said["changes"])["Single labels"]
    by_alias = rollwatch("data", "diff", "champion", "challenger", "--home", home.home, "--json")
    assert by_alias.json == said["data_changes"]
